"""Sample paths: each step has its calibrated quantiles, and the steps and series go together."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
from scipy.special import ndtr

from datamodules.numerics.arrays import Array
from tsl.uncertainty.counts import Counts
from tsl.uncertainty.dependence import Dependence

SCORES = np.linspace(-3.25, 3.25, 27)  # the normal scores at which quantiles are worked out
GRID = ndtr(SCORES)
MASSES = np.diff(ndtr(np.r_[-np.inf, (SCORES[1:] + SCORES[:-1]) / 2, np.inf]))
# Between these ratios of the spread to the forecast, a total moves from medians to means.
NOISY = (0.1, 0.25)


@dataclass(frozen=True)
class Distribution:
    """One series' forecast."""

    id: str
    point: Array  # (horizon,)
    quantiles: Array  # (horizon, GRID)
    counts: Counts | None = None  # of rare demand, whose point is its mean

    @property
    def is_whole(self) -> bool:
        return not (self.quantiles % 1).any()

    def expected(self, lift: float) -> Array:
        """Return the mean. That of a steady series, or of one with both signs, is its point."""
        if self.counts is not None or self.quantiles.min() < 0:
            return self.point
        spread = np.abs(self.quantiles - self.point[:, None]) @ MASSES
        noisiness = np.interp(spread / np.maximum(self.point, 1e-300), NOISY, (0, 1))
        return self.point + noisiness * lift * spread


class Sampler:
    """Draws one series at a time. Its paths do not depend on which others are drawn."""

    def __init__(self, dependence: Dependence, count: int, seed: int) -> None:
        self.dependence = dependence
        self.seed = seed
        self.shape = (len(dependence.steps), count)
        factors = len(dependence.usual_loadings)
        self.factors = np.random.default_rng(seed).standard_normal(
            (factors, *self.shape), np.float32
        )

    def paths(self, forecast: Distribution) -> Array:
        """Return (horizon, count)."""
        dependence = self.dependence
        loadings = dependence.loadings.get(forecast.id, dependence.usual_loadings).astype(
            np.float32
        )
        random = np.random.default_rng([self.seed, 1, crc32(forecast.id.encode())])
        own = np.sqrt(1 - loadings @ loadings) * random.standard_normal(self.shape, np.float32)
        scores = dependence.steps @ (own + np.tensordot(loadings, self.factors, 1))
        if forecast.counts is not None:
            # Its highest quantile is under any ceiling, and zero where the shop is shut.
            highest = forecast.quantiles[:, -1:]
            return np.minimum(forecast.counts.draws(ndtr(scores), highest.max()), highest)
        places = ((scores - SCORES[0]) / (SCORES[1] - SCORES[0])).clip(0, len(SCORES) - 1.001)
        below = places.astype(np.intp)
        low = np.take_along_axis(forecast.quantiles, below, axis=1)
        rise = np.take_along_axis(np.diff(forecast.quantiles, axis=1), below, axis=1)
        values = low + (places - below) * rise
        return np.rint(values) if forecast.is_whole else values
