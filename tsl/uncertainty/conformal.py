"""Prediction intervals by adaptive conformal inference (Gibbs and Candès 2021).

Each step has quantiles of held-out scores above and below the forecast. The coverage that is asked
of them rises after a miss and falls after a hit, within bounds, towards the intended share of
misses. A model's own quantiles widen and narrow in the same proportion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.rows import Origins, Rows
from tsl.uncertainty.circumstances import Circumstances
from tsl.uncertainty.stretch import Stretch

LEARNING_RATE = 0.01
# The share of misses that is asked stays within these multiples of the one intended. A lasting
# change of size is the running spread's to follow.
MISSES = (0.1, 3.0)
COVERAGE_STEP = 0.001
# Past 1 the theory's interval is infinite; ours keeps widening.
COVERAGES = np.linspace(0, 1.5, 1501)

Widths = TypeVar("Widths", Array, IntArray)


@dataclass(frozen=True)
class Calibration:
    levels: tuple[float, ...]  # whose coverage is tracked
    table: Array  # (2, horizon, coverages): the scores that an interval reaches, below and above
    power: float  # the spread follows the forecast's size to this power
    skill: float  # one-step errors against the naive forecast's, which starts a new series
    learning_rate: float = LEARNING_RATE
    coverage_step: float = COVERAGE_STEP
    stretch: Stretch | None = None  # of the model's own quantiles, if it has any
    circumstances: Circumstances | None = None  # if there are future covariates

    @property
    def horizon(self) -> int:
        return self.table.shape[1]

    def places_of(self, coverages: Array) -> IntArray:
        nearest = coverages / self.coverage_step + 0.5
        return np.minimum(np.maximum(nearest, 0), self.table.shape[-1] - 1).astype(int)

    def growth(self, asked: Array) -> Array:
        """Return (2, series, horizon, levels): by what factor these coverages widen an interval."""
        places = nested(self.places_of(asked), np.argsort(self.levels))
        places += self.table.shape[-1] * np.arange(self.horizon)[:, None]
        return self.table.reshape(2, -1).take(places, axis=1) / self.first_scores

    @cached_property
    def first_scores(self) -> Array:
        return self.scores_at(self.levels)[:, None]

    def scores_at(self, levels: Sequence[float]) -> Array:
        """Return (2, horizon, levels), before anything has been learnt of the coverage."""
        places = self.places_of(np.array(levels) / 100)
        return self.table[..., places].astype(float)

    def first_widths(self, spreads: Array, offsets: Array | None, levels: Sequence[float]) -> Array:
        """Return (2, origins, horizon, levels), as `scores_at` would have it.

        A width is negative where both ends of an interval lie on one side of the point.
        """
        running = spreads[..., None] * (self.scores_at(levels) * (np.array(levels) > 0))[:, None]
        if self.stretch is None or offsets is None:
            return running
        tails = (1 - np.array(levels) / 100) / 2
        both = self.stretch.applied(offsets, np.append(tails, 1 - tails))
        low, high = both[..., : len(tails)], both[..., len(tails) :]
        mixed = running + self.stretch.share * (np.array([-low, high]) - running)
        return np.where(np.isfinite(mixed), mixed, running)

    def widths(
        self, spreads: Array, offsets: Array | None, asked: Array, levels: Sequence[float]
    ) -> Array:
        """As `first_widths`, under the coverage that is asked. A new level follows the nearest."""
        nearest = np.abs(np.subtract.outer(self.levels, levels)).argmin(axis=0)
        widths = self.first_widths(spreads, offsets, levels) * self.growth(asked)[..., nearest]
        return nested(widths, np.argsort(levels))

    def widening(self, panel: Rows, origins: Origins) -> Array | float:
        """Return by what factor the planned covariates widen each side of the intervals."""
        return self.circumstances.widening(panel, origins) if self.circumstances else 1.0

    def learnt(self, asked: Array, steps: IntArray, surprise: Array) -> Array:
        """Return the coverage (cases, levels) to ask of these steps after a row.

        Step h hears of a miss h rows late, and misses come in runs, so it learns h times slower.
        """
        most, least = self.coverage_range
        rates = self.learning_rate / (steps[:, None] + 1)
        return np.minimum(np.maximum(asked + rates * surprise, least), most)

    @cached_property
    def coverage_range(self) -> Array:
        return 1 - np.outer(MISSES, 1 - np.array(self.levels) / 100)


def nested(widths: Widths, order: IntArray) -> Widths:
    """Widen each interval in place, to hold those of lower levels. `order` sorts the levels."""
    if len(order) > 1:
        widths[..., order] = np.maximum.accumulate(widths[..., order], axis=-1)
    return widths
