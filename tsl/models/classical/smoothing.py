"""The naive forecasts, the moving average and single exponential smoothing."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from datamodules.batches.normalisation import smoothing_factor
from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, filled_forward, observed, running_level, windows_of
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.interface import Estimator, FitContext
from tsl.models.one_by_one import ModelState
from tsl.models.per_series import (
    EachSeries,
    Filtered,
    MovingAverage,
    PerSeries,
    SeriesModel,
    flat,
)
from tsl.models.recent import RecentRows
from tsl.settings import Settings

LONGEST_AUTO_WINDOW = 30
MOST_ROWS = 20_000  # that choose the window


@dataclass(frozen=True)
class Level(ModelState):
    value: float


@dataclass(frozen=True)
class Smoothing(SeriesModel[Level]):
    factor: float

    def filter(self, series: Series, state: Level | None) -> Filtered[Level]:
        levels = running_level(series.y, self.factor, state.value if state else series.y[0])
        return Filtered(flat(levels, series.horizon), Level(float(levels[-1])))

    def refit(self, series: Series) -> "Smoothing":
        return estimate_smoothing(series)

    def describe(self) -> str:
        return f"exponential smoothing with factor {self.factor:.2f}"


def estimate_smoothing(series: Series, period: int = 1) -> Smoothing:
    return Smoothing(smoothing_factor(observed(series.y)))


def best_window(y: Array) -> int:
    longest = min(LONGEST_AUTO_WINDOW, len(y) // 2)
    latest_first = windows_of(filled_forward(y)[:-1], longest)[-MOST_ROWS:, ::-1]
    means = latest_first.cumsum(axis=1) / np.arange(1, longest + 1)
    losses = np.nansum((y[-len(means) :, None] - means) ** 2, axis=0)
    return int(losses.argmin()) + 1


def estimate_average(series: Series, period: int, window: int | str) -> MovingAverage:
    if window == "auto":
        return MovingAverage(best_window(series.y))
    if int(window) > len(series):
        raise InputError(
            f'--window {window} is longer than the {len(series)} training rows of "{series.id}"; '
            "lower it."
        )
    return MovingAverage(int(window))


@dataclass(frozen=True)
class SeasonalNaive(SeriesModel[RecentRows]):
    period: int

    def filter(self, series: Series, state: RecentRows | None) -> Filtered[RecentRows]:
        period = self.period
        before = state.values if state else np.full(period, np.nan)
        padding = np.full(-len(series) % period, np.nan)
        seasons = np.r_[before, series.y, padding].reshape(-1, period)
        known = filled_forward(seasons, np.nan).ravel()[: period + len(series)]
        origins = np.arange(len(series) + 1)[:, None]
        points = known[origins + np.arange(series.horizon) % period]
        last = filled_forward(known, np.nan)[origins + period - 1]  # until a season has gone by
        return Filtered(np.where(np.isnan(points), last, points), RecentRows.last(known, period))

    def describe(self) -> str:
        return f"the value {self.period} steps back" if self.period > 1 else "the last value"


class SeasonalNaiveEstimator(Estimator):
    def fit(self, panel: Panel, split: Split, context: FitContext) -> PerSeries:
        model = SeasonalNaive(panel.period).among_others()
        return PerSeries({series.id: model for series in panel.series})


def naive(settings: Settings) -> Estimator:
    return EachSeries("naive", partial(estimate_average, window=1))


def seasonal_naive(settings: Settings) -> Estimator:
    return SeasonalNaiveEstimator()


def moving_average(settings: Settings) -> Estimator:
    return EachSeries("moving-average", partial(estimate_average, window=settings.window))


def ses(settings: Settings) -> Estimator:
    return EachSeries("ses", estimate_smoothing)
