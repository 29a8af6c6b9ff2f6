"""The spread that is expected of a series' errors, which its intervals are multiples of."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import (
    Array,
    IntArray,
    best_lag,
    filled_forward,
    mean_change,
    observed,
    preceded_by,
    running_level,
)

MEMORY = 0.03  # weight of the newest error in the running scale
HORIZONS = 2  # that the scale remembers at least: a calm day says little of next week
SHORT_ROWS = 400  # few rows span much time, so their scale must move faster:
SHORT_MEMORY = 0.1
SCALE_FLOOR = 0.05  # of the first scale, so that a flat stretch cannot close the intervals
RECENT_ROWS = 48  # that give a series its first scale
OWN_GROWTH = 0.7  # how far a series' own history sets the growth of its spread
SIZE_RATIOS = (0.3, 4)  # how far a forecast's size against the usual one may move its spread


@dataclass(frozen=True)
class Spread:
    scale: float  # the running mean of the absolute one-step errors
    floor: float
    size: float  # the running size of a series that is never negative; else 0
    growth: float  # the spread grows as step ** growth, beyond what all series share
    memory: float
    # Where a row had no forecast, so much of its move from the last value stands for the error.
    move_share: float = 0.0
    last: float = np.nan

    @classmethod
    def start(cls, y: Array, period: int, skill: float, horizon: int) -> "Spread":
        """Start from `skill` times the naive forecast's errors, or else a tenth of the size."""
        lag = best_lag(y, period)
        recent = y[-max(RECENT_ROWS, 3 * period) :]
        values = observed(y)
        naive_error = mean_change(recent, lag) or mean_change(y, 1)
        size = float(np.abs(values[-RECENT_ROWS:]).mean())
        scale = skill * naive_error or 0.1 * size or 1.0
        return cls(
            scale=scale,
            floor=SCALE_FLOOR * scale,
            size=size if values.min() >= 0 else 0.0,
            growth=OWN_GROWTH * naive_growth(y, lag, horizon),
            memory=SHORT_MEMORY if len(y) < SHORT_ROWS else min(MEMORY, 1 / (HORIZONS * horizon)),
            move_share=scale / (mean_change(recent, 1) or scale),
            last=float(values[-1]),
        )

    def course(self, points: Array, y: Array) -> "SpreadCourse":
        """Follow n rows, given the forecasts (n + 1, horizon) from their origins."""
        if not len(y):
            return SpreadCourse(np.array([self.scale]), np.array([self.size]), self)
        errors = np.abs(y - points[:-1, 0])
        lasts = filled_forward(preceded_by(self.last, y), np.nan)
        errors = np.where(np.isnan(errors), self.move_share * np.abs(y - lasts[:-1]), errors)
        scales = running_level(np.maximum(errors, self.floor), self.memory, self.scale)
        sizes = running_level(np.abs(y), self.memory, self.size) if self.size else 0 * scales
        after = replace(self, scale=float(scales[-1]), size=float(sizes[-1]), last=float(lasts[-1]))
        return SpreadCourse(scales, sizes, after)


@dataclass(frozen=True)
class SpreadCourse:
    """The running scale and size at each origin of some rows, and the state after them."""

    scales: Array
    sizes: Array
    after: Spread

    def spreads(self, points: Array, origins: IntArray, power: float) -> Array:
        """Return (origins, horizon). The spread follows the forecast's size to this `power`."""
        steps = np.arange(1, points.shape[1] + 1)
        spreads = self.scales[origins, None] * steps**self.after.growth
        if not power or not self.sizes[0]:
            return spreads
        ratios = points[origins] / (self.sizes[origins, None] + 1e-300)
        return spreads * ratios.clip(*SIZE_RATIOS) ** power


def naive_growth(y: Array, lag: int, horizon: int) -> float:
    """Return the power of the step, from 0 to 1, by which the naive forecast's errors grow."""
    seasons_ahead = min(-(-horizon // lag), max(len(y) // (2 * lag), 1))
    near = mean_change(y, lag)
    far = mean_change(y, seasons_ahead * lag)
    if horizon == 1 or not near or not far:
        return 0.0
    return float(min(max(np.log(far / near) / np.log(horizon), 0), 1))
