"""What a forecast may not pass: the floor and ceiling, and anything wildly unlike its history."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.by_series import last_values
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.clock import Clock
from datamodules.series.rows import Rows
from tsl.uncertainty.barriers import Barriers

RANGES = 10  # beyond its history, and further if the horizon is long for that history
LARGEST_COUNT = 100  # above this, rounding a bound says nothing more


@dataclass(frozen=True)
class Extents(Stacked):
    """What a series has been so far, in its own units: for each series, or at each origin."""

    low: Array
    high: Array
    last: Array
    rows: IntArray
    whole: BoolArray

    @classmethod
    def start(cls, series: int) -> "Extents":
        low, high, last = np.repeat([[np.inf], [-np.inf], [np.nan]], series, axis=1)
        return cls(low, high, last, np.zeros(series, int), np.ones(series, bool))

    def along(self, y: Ragged[Array]) -> "Extents":
        """Return the extent at every origin of these rows."""
        origins = y.spans.widened(1)
        so_far = y.spans.at_origins
        return Extents(
            low=so_far(np.fmin, self.low, y.values),
            high=so_far(np.fmax, self.high, y.values),
            last=last_values(y, self.last),
            rows=origins.each(self.rows) + origins.place,
            whole=so_far(np.logical_and, self.whole, ~(y.values > np.floor(y.values))),
        )

    def reach(self, horizon: int) -> Array:
        """Return how far outside the history a forecast is wild; 0 if it has only had zeros."""
        with np.errstate(invalid="ignore"):
            size = np.maximum(np.abs(self.low), np.abs(self.high))
            width = np.maximum(self.high - self.low, 0.1 * size)
        return width * (RANGES + 3 * horizon / np.maximum(self.rows, 1))

    def unsafe(self, points: Array) -> BoolArray:
        """Mark the origins whose forecast is not finite, or is wildly outside the history."""
        reach = self.reach(points.shape[1])
        with np.errstate(invalid="ignore"):
            too_low = points.min(axis=1) < self.low - reach
            too_high = points.max(axis=1) > self.high + reach
        return ~np.isfinite(points).all(axis=1) | ((reach > 0) & (too_low | too_high))

    def counts(self) -> BoolArray:
        """Mark the origins up to which the series has been a small count."""
        return self.whole & (self.low >= 0) & (self.high > 0) & (self.high <= LARGEST_COUNT)


def holding(bounds: Array, points: Array, is_whole: BoolArray) -> Array:
    """Widen the bounds (2, ...) until they hold the points. Whole numbers stay whole."""
    low, high = bounds
    below = np.where(is_whole, np.floor(points), points)
    above = np.where(is_whole, np.ceil(points), points)
    return np.array([np.minimum(low, below), np.maximum(high, above)])


@dataclass(frozen=True)
class Support(Stacked):
    """The values that the forecasts from some origins can take. Each field is (origins,)."""

    low: Array
    high: Array
    reach: Array  # how far a quantile may lie from the point
    is_whole: BoolArray
    direction: IntArray  # 1 if it only rises, -1 if it only falls, and else 0

    def tamed(self, offsets: Array) -> Array:
        reach = self.reach[:, None, None]
        return offsets.clip(-reach, reach)

    def rounded(self, quantiles: Array) -> Array:
        if not self.is_whole.any():
            return quantiles
        return np.where(self.is_whole[:, None, None], np.rint(quantiles), quantiles)

    def clipped(self, values: Array) -> Array:
        """`values` is (origins, horizon, ...)."""
        by_origin = (-1,) + (1,) * (values.ndim - 1)
        values = values.clip(self.low.reshape(by_origin), self.high.reshape(by_origin))
        for direction, furthest in ((1, np.maximum), (-1, np.minimum)):
            one_way = self.direction == direction
            values[one_way] = furthest.accumulate(values[one_way], axis=1)
        return values


@dataclass(frozen=True)
class Limits:
    floor: float | str = "none"
    ceiling: float | str = "none"

    def check(self, panel: Rows, clock: Clock) -> None:
        def refuse(beyond: BoolArray, bound: str) -> None:
            if beyond.any():
                row = int(beyond.argmax())
                name = panel.ids[panel.spans.owner[row]]
                when = clock.label(panel.on_rows(panel.time)[row])
                raise InputError(
                    f'"{name}" is {panel.y[row]:g} at {when}, {bound}; correct the value or move '
                    "the bound."
                )

        if not isinstance(self.floor, str):
            refuse(panel.y < self.floor, f"below --floor {self.floor:g}")
        if not isinstance(self.ceiling, str):
            refuse(panel.y > self.ceiling, f"above --ceiling {self.ceiling:g}")

    def support(self, extents: Extents, barriers: Barriers, horizon: int) -> Support:
        """The bounds that a history shows count unless the user has asked for `none`."""
        floor = -np.inf if isinstance(self.floor, str) else self.floor
        ceiling = np.inf if isinstance(self.ceiling, str) else self.ceiling
        low = np.full(len(extents), floor, float)
        high = np.full(len(extents), ceiling, float)
        if self.floor == "auto":
            low[extents.low >= 0] = 0
        direction = np.zeros(len(extents), int)
        if self.floor != "none":
            low = np.maximum(low, -barriers.below.value)
            direction += barriers.below.only_falls
        if self.ceiling != "none":
            high = np.minimum(high, barriers.above.value)
            direction -= barriers.above.only_falls
        reach = extents.reach(horizon)
        return Support(low, high, np.where(reach > 0, reach, np.inf), extents.counts(), direction)
