"""Simulated panels whose series "a" changes after the fit, on any clock, with their true values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

NOISE = 0.04  # of the true value, in standard deviation
FLAGGED = 4  # one in so many days has the flag, or in so many rows if those are longer


@dataclass(frozen=True)
class Pace:
    frequency: str
    season: int  # rows of the pattern
    horizon: int  # and rows in an update
    fitted: int  # rows
    settling: int  # rows after a change that are not scored
    scored: int  # horizons after those


PACES = {
    "hourly": Pace("h", 24, 24, 24 * 42, 24 * 21, 8),
    "daily": Pace("D", 7, 7, 400, 42, 8),
    "weekly": Pace("W", 1, 2, 130, 26, 16),
}


@dataclass(frozen=True)
class Course:
    """A series without its noise is level × pattern × (1 + effect × flag), row by row."""

    level: np.ndarray
    pattern: np.ndarray
    effect: np.ndarray
    start: int  # of the change
    spell: int  # the rows of one that passes
    random: np.random.Generator

    def scale(self, low: float, high: float, rows: int | None = None) -> None:
        self.level[self.start :][:rows] *= self.random.uniform(low, high)


def grow(course: Course) -> None:
    later = course.level[course.start :]
    later *= np.linspace(1, course.random.uniform(1.3, 1.6), len(later))


def move_pattern(course: Course) -> None:
    course.pattern[course.start :] = np.roll(course.pattern, 3)[course.start :]


def launch(course: Course) -> None:
    course.level[: course.start] = 0


def set_effect(course: Course, effect: float) -> None:
    course.effect[course.start :] = effect


@dataclass(frozen=True)
class Change:
    apply: Callable[[Course], None]
    passes: int = 0  # after so many spells
    effect: float = 0.0  # of the flag, at first


CHANGES = {
    "none": Change(lambda course: None),
    "falls": Change(lambda course: course.scale(0.3, 0.6)),
    "leaps": Change(lambda course: course.scale(5, 20)),
    "grows": Change(grow),
    "rush": Change(lambda course: course.scale(3, 6, course.spell), passes=1),
    "wrong-unit": Change(lambda course: course.scale(100, 1000, course.spell), passes=1),
    "near-closure": Change(lambda course: course.scale(0.02, 0.1, course.spell), passes=1),
    "long-stock-out": Change(lambda course: course.scale(0, 0, 4 * course.spell), passes=4),
    "new-week": Change(move_pattern),
    "launch": Change(launch),
    "planned-offers": Change(lambda course: None, effect=0.6),
    "offers-wear-off": Change(lambda course: set_effect(course, 0), effect=0.6),
    "offers-grow": Change(lambda course: set_effect(course, 0.8), effect=0.3),
    "opens-on-flag": Change(lambda course: set_effect(course, 0), effect=-1),
}


@dataclass(frozen=True)
class Life:
    frame: pd.DataFrame  # unique_id, ds, y, truth, and any flag
    settings: dict[str, Any]
    fit_until: pd.Timestamp
    scored_from: pd.Timestamp


def simulated(kind: str, pace: Pace, seed: int, series: int = 3) -> Life:
    """The change comes up to `pace.settling` rows after the fit."""
    change = CHANGES[kind]
    random = np.random.default_rng(seed)
    start = pace.fitted + int(random.integers(pace.horizon, pace.settling))
    spell = int(random.uniform(0.7, 1.5) * max(pace.season, 4))
    settled = start + change.passes * spell + pace.settling
    rows = pace.fitted + (-(-(settled - pace.fitted) // pace.horizon) + pace.scored) * pace.horizon
    times = pd.date_range("2021-01-04", periods=rows, freq=pace.frequency)
    day = 24 if pace.frequency == "h" else 1
    frames = []
    for name in ["a", *(f"s{number}" for number in range(1, series))]:
        phases = 2 * np.pi * np.arange(pace.season) / pace.season + random.uniform(0, 7)
        shape = 1 + 0.3 * np.sin(phases) + random.uniform(-0.1, 0.1, pace.season)
        level = np.full(rows, 10 ** random.uniform(2, 4))
        course = Course(
            level, np.resize(shape, rows), np.full(rows, float(change.effect)), start, spell, random
        )
        if name == "a":
            change.apply(course)
        flagged_days = np.eye(FLAGGED, dtype=int)[random.integers(FLAGGED, size=rows)]
        flag = np.repeat(flagged_days, day)[:rows]
        truth = course.level * course.pattern * (1 + course.effect * flag)
        y = truth * (1 + NOISE * random.normal(size=rows))
        columns = {"unique_id": name, "ds": times, "y": y, "truth": truth}
        frames.append(pd.DataFrame(columns | ({"flag": flag} if change.effect else {})))
    settings: dict[str, Any] = {
        "horizon": pace.horizon,
        "future": "flag" if change.effect else None,
    }
    return Life(pd.concat(frames), settings, times[pace.fitted - 1], times[settled])
