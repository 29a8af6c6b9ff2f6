"""Calibrate the intervals on held-out errors, pooled over series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from datamodules.numerics.arrays import Array, IntArray, at_most, observed
from datamodules.series.series import Series
from tsl.uncertainty.conformal import COVERAGES, Calibration, ConformalState
from tsl.uncertainty.quantiles import PROBABILITIES, Offsets
from tsl.uncertainty.scores import reaches, score_quantiles
from tsl.uncertainty.spread import Spread, SpreadCourse
from tsl.uncertainty.stretch import MOST_ERRORS, TRAINED, Cases, Prior, fit_stretch

POWERS = (0.0, 0.5, 0.75)  # of the forecast's size that the spread may follow; counts have 0.5
MOST_SERIES = 1_000
MANY_ORIGINS = 1_000  # with fewer, the steps lend each other their scores
LARGEST_SCORE = 50
PRIOR_SCORES = 15  # a Student's t counts as this many independent scores
PRIOR_FREEDOM = 5
PRIOR_SCALE = 1.08  # gives that t a mean absolute value of about 1, as the scores have
PRIOR_GROWTH_WEIGHT = 3
SYMMETRY_SCORES = 50  # and a symmetric interval as this many
MOST_LEAN = 0.75  # part of the held-out errors' bias belongs to their period alone
SMALLEST_TAIL = 5e-4
OVERREACH = 30  # how fast an interval widens once more than full coverage is asked of it


@dataclass(frozen=True)
class HeldOut:
    """Forecasts from the last origins of a series, by a model that had not learnt those rows."""

    series: Series
    points: Array  # (origins, horizon); NaN at an origin that a costly model skipped
    offsets: Offsets | None = None

    @property
    def start(self) -> int:
        return len(self.series) + 1 - len(self.points)

    @property
    def y(self) -> Array:
        return self.series.y[self.start :]

    def errors(self) -> Array:
        """Return (origins - 1, horizon): the last origin has no row to be scored on."""
        return (self.series.targets()[self.start :] - self.points)[:-1]

    def first_spread(self, period: int, skill: float) -> Spread:
        return Spread.start(self.series.y[: self.start], period, skill, self.series.horizon)


@dataclass(frozen=True)
class Scored:
    """Those held-out origins of a series that have an error, which under a stride are few."""

    held: HeldOut
    course: SpreadCourse
    origins: IntArray
    errors: Array  # (origins, horizon)

    @classmethod
    def of(cls, held: HeldOut, course: SpreadCourse) -> "Scored":
        errors = held.errors()
        origins = np.flatnonzero(~np.isnan(errors).all(axis=1))
        return cls(held, course, origins, errors[origins])

    def spreads(self, power: float) -> Array:
        return self.course.spreads(self.held.points, self.origins, power)


def calibrate(
    panel: Sequence[HeldOut],
    period: int,
    levels: tuple[float, ...],
    horizon: int,
    prior: Prior = TRAINED,
) -> tuple[Calibration, list[ConformalState]]:
    """Return the calibration, and each series' state after its rows."""
    sample = at_most(panel, MOST_SERIES)
    skill = skill_of(sample, period)
    courses = [held.first_spread(period, skill).course(held.points, held.y) for held in panel]
    scored = list(map(Scored.of, sample, at_most(courses, MOST_SERIES)))
    errors = stacked([series.errors for series in scored], horizon)
    spreads = {
        power: stacked([series.spreads(power) for series in scored], horizon) for power in POWERS
    }
    origins = sum(len(held.y) for held in sample)
    # Following the size at all has a small price.
    power = min(
        POWERS, key=lambda power: deviance(errors, spreads[power]) + power / max(origins, 1)
    )
    growth = float(np.mean([series.course.after.growth for series in scored] or [0]))
    scores = errors / spreads[power]
    calibration = Calibration(levels, score_table(scores, growth), power, skill, steady=True)
    if any(held.offsets for held in sample):
        independent = np.count_nonzero(~np.isnan(scores)) / horizon**1.5  # as in `score_table`
        cases = cases_of(scored, calibration)
        calibration = replace(calibration, stretch=fit_stretch(cases, horizon, independent, prior))
    return calibration, [ConformalState.start(course.after, horizon, levels) for course in courses]


def cases_of(sample: Sequence[Scored], calibration: Calibration) -> Cases:
    """Return some of the errors that have quantiles, in units of each series' spread."""
    sides = np.sign(PROBABILITIES - 0.5)
    below, above = calibration.scores_at((100 * np.abs(2 * PROBABILITIES - 1)).tolist())
    running = sides * np.where(sides < 0, below, above)
    random = np.random.default_rng(0)
    parts = []
    for series in sample:
        held = series.held
        if held.offsets is None:
            continue
        offsets = held.offsets.within(len(held.points))
        places = offsets.places_among(len(held.points))
        errors = (held.series.targets()[held.start :] - held.points)[places]
        known = np.argwhere(np.isfinite(errors + offsets.values.sum(axis=-1)))
        rows, steps = random.permutation(known)[: 1 + MOST_ERRORS // len(sample)].T
        spreads = series.course.spreads(held.points, places, calibration.power)
        unit = observed(spreads[:, 0]).mean() if len(rows) else 1.0
        offered = spreads[rows, steps, None] * running[steps]
        parts.append(
            (errors[rows, steps] / unit, steps, offsets.values[rows, steps] / unit, offered / unit)
        )
    return Cases(*map(np.concatenate, zip(*parts, strict=True)))


def stacked(parts: list[Array], horizon: int) -> Array:
    return np.concatenate([np.empty((0, horizon)), *parts])


def skill_of(sample: Sequence[HeldOut], period: int) -> float:
    """Return the usual one-step error against the naive forecast's."""
    ratios = []
    for held in sample:
        errors = observed(held.y - held.points[:-1, 0])
        if len(errors):
            ratios.append(np.abs(errors).mean() / held.first_spread(period, 1.0).scale)
    rows = sum(np.count_nonzero(~np.isnan(held.points[:-1, 0])) for held in sample)
    prior = 1 / (1 + rows)  # a little weight on no skill keeps a few lucky errors in check
    return float((rows * np.median(ratios or [1]) + prior) / (rows + prior))


def deviance(errors: Array, spreads: Array) -> float:
    """Return that of a Laplace distribution, for each error."""
    known = ~np.isnan(errors)
    if not known.any():
        return 0.0
    mean_score = np.abs(errors / spreads)[known].mean()
    return np.log(mean_score + 1e-12) + np.log(spreads[known]).mean()


def step_sizes(scores: Array, growth: float) -> Array:
    """Return each step's mean absolute score, or a power of the step where scores are few."""
    steps = np.arange(1, scores.shape[1] + 1)
    counts = np.count_nonzero(~np.isnan(scores), axis=0)
    totals = np.nansum(np.abs(scores).clip(max=LARGEST_SCORE), axis=0)
    log_sizes = np.log((totals + 1) / (counts + 1))
    log_steps = np.log(steps)
    independent = counts / np.sqrt(steps)
    # The line starts at 1, the scale of a one-step error, and leans to the series' own growth.
    weighted = independent * log_steps
    slope = (weighted @ log_sizes + PRIOR_GROWTH_WEIGHT * growth) / (
        weighted @ log_steps + PRIOR_GROWTH_WEIGHT
    )
    share = independent / (independent + PRIOR_SCORES)
    return np.exp(share * log_sizes + (1 - share) * max(slope, 0) * log_steps)


def score_table(scores: Array, growth: float) -> Array:
    """Return (2, horizon, coverages): how far below and above the forecast an interval reaches."""
    horizon = scores.shape[1]
    sizes = step_sizes(scores, growth)
    tails = np.clip((1 - COVERAGES) / 2, SMALLEST_TAIL, None)
    student = PRIOR_SCALE * stdtrit(PRIOR_FREEDOM, 1 - tails)
    overreach = 1 + OVERREACH * np.maximum(COVERAGES - 1, 0)
    table = np.empty((2, horizon, len(COVERAGES)), np.float32)
    lending = len(scores) < MANY_ORIGINS
    empirical = Empirical.of(observed(scores / sizes), tails) if lending else None
    for step in range(horizon):
        own = empirical if lending else Empirical.of(observed(scores[:, step]) / sizes[step], tails)
        independent = np.count_nonzero(~np.isnan(scores[:, step])) / np.sqrt(step + 1)
        sides = blended_reaches(own, independent, student)
        growing = np.maximum.accumulate(np.maximum(sides, 0.02 * COVERAGES), axis=1)
        table[:, step] = sizes[step] * growing * overreach
    return table


class Empirical(NamedTuple):
    """How far some scores reach, at each tail."""

    sides: Array  # (2, tails): below and above
    symmetric: Array

    @classmethod
    def of(cls, scores: Array, tails: Array) -> "Empirical | None":
        if not len(scores):
            return None
        return cls(reaches(scores, tails), score_quantiles(np.abs(scores), 1 - 2 * tails))


def blended_reaches(scores: Empirical | None, independent: float, student: Array) -> Array:
    """Return (2, tails). As scores grow many: a Student's t, their sizes, then each side's own."""
    unknown_scale = np.sqrt(1 + 2 / (independent + 2))
    prior = np.tile(student * unknown_scale, (2, 1))
    if scores is None:
        return prior
    lean = MOST_LEAN * independent / (independent + SYMMETRY_SCORES)
    empirical = lean * scores.sides + (1 - lean) * scores.symmetric
    return prior + independent / (independent + PRIOR_SCORES) * (empirical - prior)
