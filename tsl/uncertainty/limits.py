"""What a forecast may not pass: the floor and ceiling, and anything wildly unlike its history."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, BoolArray, IntArray, filled_forward
from datamodules.series.clock import Clock
from datamodules.series.series import Series

RANGES = 10  # beyond its history, and further if the horizon is long for that history
LARGEST_COUNT = 100  # above this, rounding a bound says nothing more


@dataclass(frozen=True)
class Extent:
    """What a series has been so far, in its own units."""

    low: float = np.inf
    high: float = -np.inf
    last: float = np.nan
    rows: int = 0
    whole: bool = True

    def along(self, y: Array) -> "Extents":
        is_whole = ~(y % 1 > 0)
        return Extents(
            low=np.fmin.accumulate(np.concatenate([[self.low], y])),
            high=np.fmax.accumulate(np.concatenate([[self.high], y])),
            last=filled_forward(np.concatenate([[self.last], y]), np.nan),
            rows=self.rows + np.arange(len(y) + 1),
            whole=np.logical_and.accumulate(np.concatenate([[self.whole], is_whole])),
        )


@dataclass(frozen=True)
class Extents:
    """A series' extent at each origin of its new rows."""

    low: Array
    high: Array
    last: Array
    rows: IntArray
    whole: BoolArray

    def at(self, origins: IntArray) -> "Extents":
        return Extents(*(values[origins] for values in vars(self).values()))

    def latest(self) -> Extent:
        return Extent(
            float(self.low[-1]),
            float(self.high[-1]),
            float(self.last[-1]),
            int(self.rows[-1]),
            bool(self.whole[-1]),
        )

    def unsafe(self, points: Array) -> BoolArray:
        """Mark the origins whose forecast is not finite, or is wildly outside the history."""
        with np.errstate(invalid="ignore"):
            size = np.maximum(np.abs(self.low), np.abs(self.high))
            width = np.maximum(self.high - self.low, 0.1 * size)
            reach = width * (RANGES + 3 * points.shape[1] / np.maximum(self.rows, 1))
            too_low = points.min(axis=1) < self.low - reach
            too_high = points.max(axis=1) > self.high + reach
        return ~np.isfinite(points).all(axis=1) | ((reach > 0) & (too_low | too_high))

    def counts(self) -> BoolArray:
        """Mark the origins up to which the series has been a small count."""
        return self.whole & (self.low >= 0) & (self.high > 0) & (self.high <= LARGEST_COUNT)


@dataclass(frozen=True)
class Limits:
    floor: float | str = "none"
    ceiling: float | str = "none"

    def check(self, series: Series, clock: Clock) -> None:
        def refuse(beyond: BoolArray, bound: str) -> None:
            if beyond.any():
                row = int(beyond.argmax())
                raise InputError(
                    f'"{series.id}" is {series.y[row]:g} at {clock.label(series.time[row])}, '
                    f"{bound}; correct the value or move the bound."
                )

        if not isinstance(self.floor, str):
            refuse(series.y < self.floor, f"below --floor {self.floor:g}")
        if not isinstance(self.ceiling, str):
            refuse(series.y > self.ceiling, f"above --ceiling {self.ceiling:g}")

    def clipped(self, values: Array, lowest: Array) -> Array:
        """`lowest` is the series' lowest value so far, in a shape that fits the values."""
        floor = np.where(lowest >= 0, 0.0, -np.inf) if self.floor == "auto" else self.floor
        if not isinstance(floor, str):
            values = np.maximum(values, floor)
        return values if isinstance(self.ceiling, str) else np.minimum(values, self.ceiling)

    def bounds(self, points: Array, widths: Array, extents: Extents) -> Array:
        """Return (2, origins, horizon, levels), which hold the points. Counts get whole numbers."""
        below, above = np.maximum(widths, 0)
        centre = points[..., None]
        bounds = np.array([centre - below, centre + above])
        counts = extents.counts()
        if counts.any():
            low, high = np.rint(bounds)
            rounded = [np.minimum(low, np.floor(centre)), np.maximum(high, np.ceil(centre))]
            bounds = np.where(counts[:, None, None], rounded, bounds)
        return self.clipped(bounds, extents.low[:, None, None])

    def quantiles(self, values: Array, extent: Extents) -> Array:
        """Return the quantiles (horizon, probabilities) from one origin, within the limits."""
        return self.clipped(np.rint(values) if extent.counts().all() else values, extent.low)
