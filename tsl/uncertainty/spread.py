"""The spread that is expected of each series' errors, which its intervals are multiples of."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.by_series import (
    best_lags,
    first_nonzero,
    last_values,
    mean_changes,
    observed_values,
    running_levels,
)
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.uncertainty.forecast import Forecast

MEMORY = 0.03  # weight of the newest error in the running scale
HORIZONS = 2  # that the scale remembers at least: a calm day says little of next week
SHORT_ROWS = 400  # few rows span much time, so their scale must move faster:
SHORT_MEMORY = 0.1
SCALE_FLOOR = 0.05  # of the first scale, so that a flat stretch cannot close the intervals
RECENT_ROWS = 48  # that give a series its first scale
OWN_GROWTH = 0.7  # how far a series' own history sets the growth of its spread
SIZE_RATIOS = (0.3, 4)  # how far a forecast's size against the usual one may move its spread


@dataclass(frozen=True)
class Spread(Stacked):
    scale: Array  # the running mean of the absolute one-step errors
    floor: Array
    size: Array  # the running size of a series that is never negative; else 0
    growth: Array  # the spread grows as step ** growth, beyond what all series share
    memory: Array
    # Where a row had no forecast, so much of its move from the last value stands for the error.
    move_share: Array
    last: Array

    @classmethod
    def start(cls, y: Ragged[Array], period: int, skill: Array | float, horizon: int) -> "Spread":
        """Start from `skill` times the naive forecast's errors, or else a tenth of the size."""
        lags = best_lags(y, period)
        recent = y.last(max(RECENT_ROWS, 3 * period))
        latest = observed_values(y).last(RECENT_ROWS)
        naive_error = first_nonzero(mean_changes(recent, lags), mean_changes(y, 1))
        size = latest.spans.means(np.abs(latest.values))
        scale = first_nonzero(skill * naive_error, 0.1 * size, 1.0)
        long_memory = min(MEMORY, 1 / (HORIZONS * horizon))
        return cls(
            scale=scale,
            floor=SCALE_FLOOR * scale,
            size=np.where(y.spans.any(y.values < 0), 0.0, size),
            growth=OWN_GROWTH * naive_growth(y, lags, horizon),
            memory=np.where(y.lengths < SHORT_ROWS, SHORT_MEMORY, long_memory),
            move_share=scale / first_nonzero(mean_changes(recent, 1), scale),
            last=latest.values[latest.spans.stops - 1],
        )

    def course(self, panel: Rows, forecast: Forecast) -> "SpreadCourse":
        """Follow new rows, given the forecasts from their origins."""
        y = panel.values
        each = panel.spans.each
        lasts = last_values(y, self.last)
        errors = np.abs(panel.y - forecast.one_step(panel))
        moves = np.abs(panel.y - panel.before_rows(lasts))
        errors = np.where(np.isnan(errors), each(self.move_share) * moves, errors)
        errors = np.maximum(errors, each(self.floor))
        scales = running_levels(y.with_values(errors), self.memory, self.scale)
        sizes = running_levels(y.with_values(np.abs(panel.y)), self.memory, self.size)
        sizes *= panel.origins.each(self.size > 0)
        present = panel.origins.stops - 1
        after = replace(self, scale=scales[present], size=sizes[present], last=lasts[present])
        at = panel.origin_numbers(forecast.origins)
        return SpreadCourse(forecast, scales[at], sizes[at], after)


@dataclass(frozen=True)
class SpreadCourse:
    """The running scale and size at each origin of a forecast, and the state after the rows."""

    forecast: Forecast
    scales: Array
    sizes: Array
    after: Spread

    def spreads(self, power: float) -> Array:
        """Return (origins, horizon). The spread follows the forecast's size to this `power`."""
        point = self.forecast.point
        by_step = np.arange(1, point.shape[1] + 1) ** self.after.growth[:, None]
        spreads = self.scales[:, None] * self.forecast.origins.spans.each(by_step)
        if not power:
            return spreads
        sizes = self.sizes[:, None]
        ratios = np.divide(point, sizes + 1e-300, out=np.ones_like(spreads), where=sizes > 0)
        return spreads * ratios.clip(*SIZE_RATIOS) ** power


def naive_growth(y: Ragged[Array], lags: IntArray, horizon: int) -> Array:
    """Return the power of the step, from 0 to 1, by which the naive forecast's errors grow."""
    if horizon == 1:
        return np.zeros(len(y))
    seasons_ahead = np.minimum(-(-horizon // lags), np.maximum(y.lengths // (2 * lags), 1))
    near = mean_changes(y, lags)
    far = mean_changes(y, seasons_ahead * lags)
    ratios = np.divide(far, near, out=np.ones(len(y)), where=(near > 0) & (far > 0))
    return (np.log(ratios) / np.log(horizon)).clip(0, 1)
