"""A forecast's distribution. Its point, intervals, quantiles, paths and totals are read from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.closures import Closed
from tsl.uncertainty.counts import Counted
from tsl.uncertainty.limits import Support, holding
from tsl.uncertainty.shape import MASSES, NORMAL_SCORES, on_the_grid
from tsl.uncertainty.spread import Spread


@dataclass(frozen=True)
class BorrowedQuantiles:
    """The distributions of series that have no history."""

    origins: IntArray
    quantiles: Array  # (origins, horizon, GRID)


@dataclass(frozen=True)
class Distribution:
    """In the series' own units. Arrays are (origins, horizon), and quantiles have an axis more."""

    point_if_open: Array
    spread: Spread
    support: Support
    closed: Closed
    counted: Counted | None = None  # which rare demand has in place of the spread
    borrowed: BorrowedQuantiles | None = None

    @cached_property
    def centre(self) -> Array:
        """The point if it is open, within the support."""
        return self.support.clipped(self.point_if_open)

    @cached_property
    def point(self) -> Array:
        return self.closed.points(self.centre)

    def quantiles_if_open(self, probabilities: Array) -> Array:
        """The probabilities rise. They are the same throughout, or each step has its own."""
        scores = ndtri(probabilities)
        support = self.support
        quantiles = self.centre[..., None] + support.tamed(self.spread.at(scores))
        for place in range(1, quantiles.shape[-1]):
            np.maximum(quantiles[..., place], quantiles[..., place - 1], out=quantiles[..., place])
        if counted := self.counted:
            own = probabilities if probabilities.ndim == 1 else probabilities[counted.origins]
            quantiles[counted.origins] = counted.counts.quantiles(own)
        if borrowed := self.borrowed:
            own = scores if scores.ndim == 1 else scores[borrowed.origins]
            quantiles[borrowed.origins] = on_the_grid(borrowed.quantiles, own)
        return support.clipped(support.rounded(quantiles))

    def lift(self) -> Array:
        """Return how far the mean lies above both the point and the median.

        It is taken before any clipping, as cutting a tail off at the floor would raise it. A lean
        that all quantiles share is too unsure to add up over many rows.
        """
        errors = self.support.tamed(self.spread.at(NORMAL_SCORES))
        if borrowed := self.borrowed:
            points = self.point_if_open[borrowed.origins, :, None]
            errors[borrowed.origins] = borrowed.quantiles - points
        return errors @ MASSES - np.maximum(errors[..., len(MASSES) // 2], 0)

    def quantiles(self, probabilities: Sequence[float] | Array) -> Array:
        """A step is zero with its chance of being closed, and has the rest if it is open."""
        wanted, places = np.unique(np.round(probabilities, 12), return_inverse=True)
        chance = self.closed.chance[..., None]
        is_zero = wanted <= chance
        if ((chance > 0) & ~is_zero).any():
            if_open = np.where(is_zero, 1e-6, (wanted - chance) / np.maximum(1 - chance, 1e-9))
            wanted = np.broadcast_to(if_open, (*self.point.shape, len(wanted)))
        quantiles = self.quantiles_if_open(wanted)
        return np.where(is_zero & ~np.isnan(quantiles), 0.0, quantiles)[..., places]

    def bounds(self, levels: Sequence[float]) -> Array:
        """Return (2, origins, horizon, levels): quantiles, but widened to hold the point."""
        ends = np.array(np.split(self.quantiles(ends_of(levels)), 2, axis=-1))
        is_whole = self.support.is_whole[:, None, None]
        return holding(ends, self.point[..., None], is_whole)


def ends_of(levels: Sequence[float]) -> Array:
    """Return the probabilities of the lower bounds, and then those of the upper ones.

    >>> ends_of([50, 80])
    array([0.25, 0.1 , 0.75, 0.9 ])
    """
    halves = np.array(levels) / 200
    return np.r_[0.5 - halves, 0.5 + halves]
