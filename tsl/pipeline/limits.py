"""What a forecast may not pass: the floor and ceiling, and anything wildly unlike its history."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import InputError
from datamodules.series.clock import Clock
from datamodules.series.series import Series, filled_forward

RANGES = 10  # beyond its history, and further if the horizon is long for that history
LARGEST_COUNT = 100


@dataclass(frozen=True)
class Extent:
    """What a series has been so far, in its own units."""

    low: float = np.inf
    high: float = -np.inf
    last: float = np.nan
    rows: int = 0
    whole: bool = True

    def along(self, y: np.ndarray) -> tuple[np.ndarray, "Extent"]:
        """Return the five figures at each position, (5, n + 1, 1), and the last extent."""
        found = np.array(
            [
                np.fmin.accumulate(np.r_[self.low, y]),
                np.fmax.accumulate(np.r_[self.high, y]),
                filled_forward(np.r_[self.last, y], np.nan),
                self.rows + np.arange(len(y) + 1),
                np.logical_and.accumulate(np.r_[self.whole, ~(y % 1 > 0)]),
            ]
        )
        low, high, last, rows, whole = found[:, -1].tolist()
        return found[..., None], Extent(low, high, last, int(rows), bool(whole))


def unsafe(paths: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Mark the positions whose path is not finite, or is wildly outside the history."""
    low, high, _, rows, _ = extent
    with np.errstate(invalid="ignore"):
        reach = np.maximum(high - low, 0.1 * np.maximum(np.abs(low), np.abs(high)))
        reach = reach * (RANGES + 3 * paths.shape[1] / np.maximum(rows, 1))
        return (
            ~np.isfinite(paths) | (reach > 0) & ((paths < low - reach) | (paths > high + reach))
        ).any(axis=1)


@dataclass(frozen=True)
class Limits:
    floor: float | str = "none"
    ceiling: float | str = "none"

    def check(self, series: Series, clock: Clock) -> None:
        for flag, bound, sign, side in (
            ("floor", self.floor, -1, "below"),
            ("ceiling", self.ceiling, 1, "above"),
        ):
            if not isinstance(bound, str) and (beyond := sign * series.y > sign * bound).any():
                row = int(beyond.argmax())
                raise InputError(
                    f'"{series.id}" is {series.y[row]:g} at {clock.label(series.time[row])}, '
                    f"{side} --{flag} {bound:g}; correct the value or move the bound."
                )

    def clipped(self, values: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """`lowest` is the series' lowest value so far, in a shape that fits the values."""
        floor = np.where(lowest >= 0, 0, -np.inf) if self.floor == "auto" else self.floor
        low = -np.inf if isinstance(floor, str) else floor
        high = np.inf if isinstance(self.ceiling, str) else self.ceiling
        return np.clip(values, low, high)

    def intervals(self, bounds: np.ndarray, forecast: np.ndarray, extent: np.ndarray) -> np.ndarray:
        """Clip (2, n, horizon, levels). Those of small counts are whole numbers."""
        low, high, _, _, whole = extent[..., None]
        counts = (whole > 0) & (low >= 0) & (high > 0) & (high <= LARGEST_COUNT)
        if counts.any():
            centre = forecast[..., None]
            rounded = (
                np.minimum(np.rint(bounds[0]), np.floor(centre)),
                np.maximum(np.rint(bounds[1]), np.ceil(centre)),
            )
            bounds = np.where(counts, rounded, bounds)
        return self.clipped(bounds, low)
