"""Sample paths: each step has its own distribution, and the steps and series go together."""

from dataclasses import dataclass
from operator import itemgetter
from zlib import crc32

import numpy as np
from scipy.special import ndtr

from datamodules.numerics.arrays import Array, Objects
from datamodules.numerics.stacked import by_column
from datamodules.series.closures import Closed
from tsl.uncertainty.counts import Counts
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.distribution import Distribution
from tsl.uncertainty.shape import GRID, MASSES, NORMAL_SCORES

# Between these ratios of the spread to the forecast, a total moves from medians to means.
NOISY = (0.1, 0.25)


@dataclass(frozen=True)
class Marginals:
    """One series' part of a `Distribution`. Arrays are (horizon,)."""

    id: str
    point: Array  # as it is forecast
    point_if_open: Array
    quantiles: Array  # (horizon, GRID), if open
    closed: Closed
    direction: int  # see `Support`
    counts: Counts | None = None  # of rare demand, whose point is its mean

    @classmethod
    def of_each(cls, distribution: Distribution, ids: Objects) -> list["Marginals"]:
        counts: list[Counts | None] = [None] * len(ids)
        if counted := distribution.counted:
            for place, origin in enumerate(counted.origins):
                counts[origin] = by_column(itemgetter(place), counted.counts)
        closed = distribution.closed
        parts = (
            distribution.point,
            distribution.centre,
            distribution.quantiles_if_open(GRID),
            map(Closed, closed.by_date, closed.by_run),
            distribution.support.direction,
        )
        return list(map(cls, ids, *parts, counts))

    @property
    def is_whole(self) -> bool:
        return not (self.quantiles % 1).any()

    def expected(self, lift: Array) -> Array:
        """Return the mean. That of a steady series, or of one with both signs, is its point."""
        point = self.point_if_open
        if self.counts is None and self.quantiles.min() >= 0:
            spread = np.abs(self.quantiles - point[:, None]) @ MASSES
            noisiness = np.interp(spread / np.maximum(point, 1e-300), NOISY, (0, 1))
            lift = np.minimum(lift, self.quantiles @ MASSES - point)  # under any ceiling
            point = point + noisiness * np.maximum(lift, 0)
        return self.closed.points(point)

    @property
    def unexpected(self) -> Array:
        """The mean of the steps that are forecast as closed, which only upper quantiles show."""
        return self.closed.is_expected * (1 - self.closed.chance) * self.point_if_open


class Sampler:
    """Draws one series at a time. Its paths do not depend on which others are drawn."""

    def __init__(self, dependence: Dependence, count: int, seed: int) -> None:
        self.dependence = dependence
        self.seed = seed
        self.shape = (len(dependence.steps), count)
        random = np.random.default_rng(seed)
        factors = len(dependence.usual_loadings)
        self.factors = random.standard_normal((factors, *self.shape), np.float32)
        self.date_draws = random.random(count)  # all shops open on a doubtful day, or none

    def paths(self, forecast: Marginals) -> Array:
        """Return (horizon, count). A stock-out has one draw, so it ends once and for all."""
        random = np.random.default_rng([self.seed, 1, crc32(forecast.id.encode())])
        values = self.paths_if_open(forecast, random)
        if forecast.direction:
            values = (np.maximum if forecast.direction > 0 else np.minimum).accumulate(values)
        closed = forecast.closed
        if not closed.chance.any():
            return values
        is_closed = self.date_draws < closed.by_date[:, None]
        is_closed = is_closed | (random.random(self.shape[1]) < closed.by_run[:, None])
        return np.where(is_closed, 0.0, values)

    def paths_if_open(self, forecast: Marginals, random: np.random.Generator) -> Array:
        dependence = self.dependence
        loadings = dependence.loadings.get(forecast.id, dependence.usual_loadings)
        loadings = loadings.astype(np.float32)
        own = np.sqrt(1 - loadings @ loadings) * random.standard_normal(self.shape, np.float32)
        scores = dependence.steps @ (own + np.tensordot(loadings, self.factors, 1))
        if forecast.counts is not None:
            highest = forecast.quantiles[:, -1:]  # which is under any ceiling
            return np.minimum(forecast.counts.draws(ndtr(scores), highest.max()), highest)
        # Faster than `on_the_grid`, as the scores are evenly spaced. No draw passes its ends.
        first, second = NORMAL_SCORES[:2]
        places = ((scores - first) / (second - first)).clip(0, len(GRID) - 1.001)
        below = places.astype(np.intp)
        low = np.take_along_axis(forecast.quantiles, below, axis=1)
        rise = np.take_along_axis(np.diff(forecast.quantiles, axis=1), below, axis=1)
        values = low + (places - below) * rise
        return np.rint(values) if forecast.is_whole else values
