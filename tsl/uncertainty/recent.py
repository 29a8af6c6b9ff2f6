"""The errors that a forecaster has made of late, each taken in when its row has come."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, windows_of
from datamodules.numerics.spans import Spans, interleaved
from datamodules.numerics.stacked import Ragged, Stacked
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.running import DiscountedMean

# Memories, in rows.
LAST_FEW = 3
FAST = 3
MIDDLE = 10
SLOW = 33
LONG = 130
SQUARED_ROOT = 0.85  # of a normal error's mean root, over its mean size
BORNE_OUT = 4  # times the error before it, that a wild value's counts as at most


@dataclass(frozen=True)
class Arrivals:
    """New rows, and the forecasts from their origins."""

    values: Ragged[Array]  # NaN where missing or wild
    actuals: Ragged[Array]  # with the wild ones
    forecast: Forecast
    scored: BoolArray | None = None  # (origins, horizon): the steps that count; all if None

    @cached_property
    def scored_points(self) -> Array:
        point = self.forecast.point
        return point if self.scored is None else np.where(self.scored, point, np.nan)


@dataclass(frozen=True)
class OpenForecasts(Stacked):
    """Forecasts that wait for some of their rows."""

    origin: IntArray  # counted from the first new row, so negative for one of an earlier call
    point: Array  # (origins, horizon), NaN where it is not to be scored
    size: Array  # (origins, horizon, ...): what its error is measured against

    @classmethod
    def none(cls, series: int, horizon: int, *shape: int) -> "Ragged[OpenForecasts]":
        sizes = np.empty((0, horizon, *shape), np.float32)
        return Ragged.empty(series, cls(np.empty(0, int), np.empty((0, horizon)), sizes))


def errors_of(forecasts: Ragged[OpenForecasts], y: Ragged[Array]) -> Array:
    """Return (origins, horizon), NaN for the steps that are not among these rows."""
    own = forecasts.values
    horizon = own.point.shape[1]
    if not len(own):
        return own.point
    padded = y.spans.widened(2 * horizon)
    is_row = padded.between(horizon, horizon + y.lengths)
    values = interleaved(is_row, np.full(2 * horizon * len(y), np.nan), y.values)
    firsts = forecasts.spans.each(padded.starts + horizon) + own.origin
    return windows_of(values, horizon)[firsts] - own.point


def still_open(forecasts: Ragged[OpenForecasts], rows: Spans) -> Ragged[OpenForecasts]:
    """A forecast from the present is not, as it is made again once its row has come."""
    own = forecasts.values
    origins = own.origin - forecasts.spans.each(rows.lengths)
    is_open = (origins < 0) & (origins + own.point.shape[1] > 0)
    return forecasts.with_values(replace(own, origin=origins)).where(is_open)


def step_weights(horizon: int) -> Array:
    """Near steps say more of the present: the errors of far ones are mostly old news."""
    return 1 / np.arange(1, horizon + 1)


@dataclass(frozen=True)
class Misses:
    """For each row, the mean over the forecasts of it; NaN where there were none."""

    size: Array
    sign: Array

    @classmethod
    def of(cls, forecasts: Ragged[OpenForecasts], y: Ragged[Array]) -> "Misses":
        own = forecasts.values
        scaled = errors_of(forecasts, y) / own.size
        origins, steps = np.nonzero(np.isfinite(scaled))
        scaled = scaled[origins, steps]
        rows = (forecasts.spans.each(y.spans.starts) + own.origin)[origins] + steps
        weights = step_weights(own.point.shape[1])[steps]
        totals = np.bincount(rows, weights, y.spans.total)
        totals = np.where(totals > 0, totals, np.nan)
        sizes = np.bincount(rows, weights * np.abs(scaled), y.spans.total)
        signs = np.bincount(rows, weights * np.sign(scaled), y.spans.total)
        return cls(sizes / totals, signs / totals)


def size_of(roots: DiscountedMean) -> Array:
    return roots.mean**2 / SQUARED_ROOT


@dataclass(frozen=True)
class RecentErrors(Stacked):
    """For each series, or at each origin. The sizes are as of a usual step, one row ahead."""

    last_few: Array  # (..., LAST_FEW): the sizes on the latest rows
    fast: DiscountedMean
    # These three are of square roots, so that a burst which has passed is soon forgotten.
    middle: DiscountedMean
    slow: DiscountedMean
    long: DiscountedMean
    sign: DiscountedMean
    promised: DiscountedMean  # of the log size that the model's own quantiles gave them

    @classmethod
    def none(cls, series: int) -> "RecentErrors":
        return cls(np.full((series, LAST_FEW), np.nan), *[DiscountedMean.none(series)] * 6)

    def along(
        self, rows: Spans, misses: Misses, promised: Array, is_wild: BoolArray
    ) -> "RecentErrors":
        """Return them at every origin. One typo moves them little, and two wild rows fully."""
        origins = rows.widened(1)
        firsts = np.arange(origins.total) + (LAST_FEW - 1) * origins.owner
        last_few = rows.after(self.last_few, misses.size)[firsts[:, None] + np.arange(LAST_FEW)]
        before = last_few[rows.origin_before, -1]
        sizes = np.where(is_wild, np.minimum(misses.size, BORNE_OUT * before), misses.size)
        roots = np.sqrt(sizes)
        return RecentErrors(
            last_few=last_few,
            fast=self.fast.along(rows, sizes, FAST),
            middle=self.middle.along(rows, roots, MIDDLE),
            slow=self.slow.along(rows, roots, SLOW),
            long=self.long.along(rows, roots, LONG),
            sign=self.sign.along(rows, misses.sign, SLOW),
            promised=self.promised.along(rows, promised, SLOW),
        )
