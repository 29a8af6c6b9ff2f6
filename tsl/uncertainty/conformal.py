"""Prediction intervals by adaptive conformal inference (Gibbs and Candès 2021).

Each step has quantiles of held-out scores above and below the forecast. The coverage that is asked
of them rises after a miss and falls after a hit, within bounds, towards the intended share of
misses. A model's own quantiles widen and narrow in the same proportion.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.quantiles import Offsets
from tsl.uncertainty.spread import Spread
from tsl.uncertainty.stretch import Stretch

LEARNING_RATE = 0.01
# The share of misses that is asked stays within these multiples of the one intended. A lasting
# change of size is the running spread's to follow.
MISSES = (0.1, 3.0)
COVERAGE_STEP = 0.001
# Past 1 the theory's interval is infinite; ours keeps widening.
COVERAGES = np.linspace(0, 1.5, 1501)
MOST_NUMBERS = 4_000_000  # followed at once, to bound the memory

Widths = TypeVar("Widths", Array, IntArray)


@dataclass(frozen=True)
class ConformalState:
    """A series' spread, the coverage asked of it, and its intervals that are still open."""

    spread: Spread
    asked: Array  # (horizon, levels)
    open_points: Array  # (horizon - 1, horizon): from the latest origins
    open_widths: Array  # (2, horizon - 1, horizon, levels): below and above those

    @classmethod
    def start(cls, spread: Spread, horizon: int, levels: Sequence[float]) -> "ConformalState":
        asked = np.full((horizon, len(levels)), np.array(levels) / 100)
        no_widths = np.broadcast_to(np.nan, (2, horizon - 1, horizon, len(levels)))
        return cls(spread, asked, no_widths[0, ..., 0], no_widths)


@dataclass(frozen=True)
class Issued:
    """One series' new rows, and the point forecasts from all their origins."""

    state: ConformalState
    points: Array  # (n + 1, horizon)
    y: Array  # (n,)
    offsets: Offsets | None = None


@dataclass(frozen=True)
class Calibration:
    levels: tuple[float, ...]  # whose coverage is tracked
    table: Array  # (2, horizon, coverages): the scores that an interval reaches, below and above
    power: float  # the spread follows the forecast's size to this power
    skill: float  # one-step errors against the naive forecast's, which starts a new series
    learning_rate: float = LEARNING_RATE
    coverage_step: float = COVERAGE_STEP
    stretch: Stretch | None = None  # of the model's own quantiles, if it has any
    # Step h hears of a miss h rows late, and its misses come in runs, so it must learn h times
    # slower. A run from before format 3 keeps its one rate, and its unbounded coverage.
    steady: bool = False

    @property
    def horizon(self) -> int:
        return self.table.shape[1]

    def beside(self, pretrained: float) -> "Calibration":
        """Return the calibration once a pretrained model has joined, with this share."""
        if not pretrained:
            return self
        stretch = self.stretch or Stretch(np.ones(self.horizon), 0.0)
        return replace(self, stretch=stretch.beside(pretrained))

    def places_of(self, coverages: Array) -> IntArray:
        nearest = coverages / self.coverage_step + 0.5
        return np.minimum(np.maximum(nearest, 0), self.table.shape[-1] - 1).astype(int)

    def lookup(self, asked: Array, order: IntArray) -> Array:
        """Return the scores (2, ..., horizon, levels) for coverages (..., horizon, levels).

        `order` sorts the levels, whose intervals must not cross.
        """
        places = nested(self.places_of(asked), order)
        places += self.table.shape[-1] * np.arange(self.horizon)[:, None]
        return self.table.reshape(2, -1).take(places, axis=1)

    def scores_at(self, levels: Sequence[float]) -> Array:
        """Return (2, horizon, levels), before anything has been learnt of the coverage."""
        places = self.places_of(np.array(levels) / 100)
        return self.table[..., places].astype(float)

    def first_widths(
        self, spreads: Array, offsets: Offsets | None, levels: Sequence[float]
    ) -> Array:
        """Return (2, origins, horizon, levels) for the last origins, as `scores_at` would have it.

        A width is negative where both ends of an interval lie on one side of the point.
        """
        widths = spreads[..., None] * (self.scores_at(levels) * (np.array(levels) > 0))[:, None]
        if self.stretch is None or offsets is None:
            return widths
        tails = (1 - np.array(levels) / 100) / 2
        both = self.stretch.applied(offsets.values, np.append(tails, 1 - tails))
        low, high = both[..., : len(tails)], both[..., len(tails) :]
        places = offsets.places_among(len(spreads))
        running = widths[:, places]
        mixed = running + self.stretch.share * (np.array([-low, high]) - running)
        widths[:, places] = np.where(np.isfinite(mixed), mixed, running)
        return widths

    def widths(self, issued: Issued, levels: Sequence[float]) -> Array:
        """Return (2, horizon, levels) for the last origin. A new level follows the nearest one."""
        state = issued.state
        course = state.spread.course(issued.points, issued.y)
        spreads = course.spreads(issued.points, np.array([-1]), self.power)
        offsets = issued.offsets.within(1) if issued.offsets else None
        widths = self.first_widths(spreads, offsets, levels)[:, 0]
        tracked = np.array(self.levels)
        wanted = np.array(levels)
        nearest = np.abs(tracked[:, None] - wanted).argmin(axis=0)
        if self.steady:
            growth = self.lookup(state.asked, tracked.argsort()) / self.scores_at(self.levels)
            return nested(widths * growth[..., nearest], wanted.argsort())
        misses = (1 - state.asked[:, nearest]) * (100 - wanted) / (100 - tracked[nearest])
        return spreads[-1, :, None] * self.lookup(1 - misses, wanted.argsort()) * (wanted > 0)

    def learnt(self, asked: Array, surprise: Array) -> Array:
        """Return the coverage (..., horizon, levels) to ask after a row."""
        if not self.steady:
            return asked + self.learning_rate * surprise
        most, least = self.coverage_range
        return np.minimum(np.maximum(asked + self.rates_by_step * surprise, least), most)

    @cached_property
    def coverage_range(self) -> Array:
        return 1 - np.outer(MISSES, 1 - np.array(self.levels) / 100)

    @cached_property
    def rates_by_step(self) -> Array:
        return self.learning_rate / np.arange(1, self.horizon + 1)[:, None]

    def follow(self, panel: Sequence[Issued]) -> list[tuple[Array, ConformalState]]:
        """Return the widths (2, n, horizon, levels) issued before each row, and the new state."""
        results: dict[int, tuple[Array, ConformalState]] = {}
        for group in self.groups_of(panel):
            together = Lockstep(self, [panel[index] for index in group])
            results.update(zip(group, together.run(), strict=True))
        return [results[index] for index in range(len(panel))]

    def groups_of(self, panel: Sequence[Issued]) -> Iterator[list[int]]:
        """Yield bounded groups of series that have about one length."""
        by_length = defaultdict(list)
        for index, issued in enumerate(panel):
            by_length[len(issued.y).bit_length()].append(index)
        for bits, group in by_length.items():
            size = 1 + MOST_NUMBERS // (self.horizon * (2**bits + self.horizon))
            yield from (group[at : at + size] for at in range(0, len(group), size))


def nested(widths: Widths, order: IntArray) -> Widths:
    """Widen each interval in place, to hold those of lower levels. `order` sorts the levels."""
    if len(order) > 1:
        widths[..., order] = np.maximum.accumulate(widths[..., order], axis=-1)
    return widths


class Lockstep:
    """Several series, taken through their rows together. The open origins come first."""

    def __init__(self, calibration: Calibration, panel: Sequence[Issued]) -> None:
        self.calibration = calibration
        self.lengths = [len(issued.y) for issued in panel]
        self.open = calibration.horizon - 1
        rows = max(self.lengths)
        self.y = np.full((rows, len(panel)), np.nan)
        self.first_scores = calibration.scores_at(calibration.levels)[:, None]
        self.points = np.full((self.open + rows, len(panel), calibration.horizon), np.nan)
        self.widths = np.full((2, *self.points.shape, len(calibration.levels)), np.nan)
        self.asked = np.stack([issued.state.asked for issued in panel])
        self.spreads_after = [self.enter(column, issued) for column, issued in enumerate(panel)]

    def enter(self, column: int, issued: Issued) -> Spread:
        rows = len(issued.y)
        course = issued.state.spread.course(issued.points, issued.y)
        spreads = course.spreads(issued.points, np.arange(rows + 1), self.calibration.power)
        self.y[:rows, column] = issued.y
        widths = self.calibration.first_widths(spreads, issued.offsets, self.calibration.levels)
        self.widths[:, self.open : self.open + rows, column] = widths[:, :-1]
        self.points[: self.open, column] = issued.state.open_points
        self.points[self.open : self.open + rows, column] = issued.points[:-1]
        self.widths[:, : self.open, column] = issued.state.open_widths
        return course.after

    def run(self) -> list[tuple[Array, ConformalState]]:
        calibration = self.calibration
        intended = np.array(calibration.levels) / 100
        order = intended.argsort()
        steps = np.arange(calibration.horizon)
        below, above = self.widths
        for row, actual in enumerate(self.y):
            growth = calibration.lookup(self.asked, order) / self.first_scores
            issued = self.widths[:, self.open + row]
            issued[:] = nested(np.maximum(issued * growth, 0), order)
            origins = self.open + row - steps  # where each step's forecast of this row was made
            errors = (actual - self.points[origins, :, steps])[..., None]
            excess = np.maximum(
                -errors - below[origins, :, steps], errors - above[origins, :, steps]
            )
            surprise = np.where(np.isnan(excess), 0, intended - (excess <= 0))
            self.asked = calibration.learnt(self.asked, surprise.swapaxes(0, 1))
        return [self.result(column) for column in range(len(self.lengths))]

    def result(self, column: int) -> tuple[Array, ConformalState]:
        rows = self.lengths[column]
        still_open = slice(rows, rows + self.open)
        state = ConformalState(
            self.spreads_after[column],
            self.asked[column],
            self.points[still_open, column].copy(),
            self.widths[:, still_open, column].copy(),
        )
        return self.widths[:, self.open : self.open + rows, column], state
