"""The distribution of the errors of some forecasts."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.quantiles import at_scores
from tsl.uncertainty.regression import TAIL
from tsl.uncertainty.shape import STUDENT, on_the_grid


@dataclass(frozen=True)
class Spread:
    scale: Array  # (origins, horizon): the mean absolute error that is expected
    lean: Array  # (origins, horizon), in scales
    shape: Array  # (leads, GRID), in scales
    places: IntArray  # (origins, horizon): each step's row of the shape
    own: Array | None  # (origins, horizon, PROBABILITIES): the model's own quantiles, in scales
    own_share: float
    tilt: Array | None = None  # (origins, horizon): the log factor of the upper tail
    # The controller's factors, (origins, levels), at the levels that it tracks.
    levels: tuple[float, ...] = ()
    factors: Array | None = None

    def times(self, factor: Array) -> "Spread":
        return replace(self, scale=self.scale * factor)

    def at(self, scores: Array) -> Array:
        """Return (origins, horizon, scores): the quantiles at these normal scores.

        The scores are the same throughout, or each step has its own.
        """
        quantiles = self.in_scales(scores)
        if self.factors is not None:
            median = self.in_scales(np.zeros(1))
            quantiles = median + self.factors_at(scores, self.factors) * (quantiles - median)
        quantiles = quantiles * self.tail_factors(scores)
        return self.scale[..., None] * (self.lean[..., None] + quantiles)

    def tail_factors(self, scores: Array) -> Array | float:
        """The tilt is whole from the quantile that it was fitted to, and slight in the body."""
        if self.tilt is None:
            return 1.0
        return np.exp(self.tilt[..., None] * np.clip(scores / ndtri(1 - TAIL), 0, 1) ** 3)

    def in_scales(self, scores: Array) -> Array:
        if scores.ndim == 1:
            panel = on_the_grid(self.shape, scores)[self.places]
        else:
            panel = on_the_grid(self.shape[self.places], scores)
        if not self.own_share:
            return panel
        usual = on_the_grid(STUDENT, scores)
        own = usual if self.own is None else at_scores(self.own, scores)
        return panel + self.own_share * np.where(np.isnan(own), usual, own)

    def factors_at(self, scores: Array, factors: Array) -> Array:
        """Those between two tracked levels lie between theirs."""
        order = np.argsort(self.levels)
        tracked = ndtri(0.5 + np.array(self.levels)[order] / 200)
        total = np.zeros(1)
        for only_this, own in zip(np.eye(len(order)), factors.T[order], strict=True):
            total = total + own[:, None, None] * np.interp(np.abs(scores), tracked, only_this)
        return total
