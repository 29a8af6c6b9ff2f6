"""The naive forecast, the moving average and single exponential smoothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.batches.normalisation import smoothed, smoothing_factor
from datamodules.errors import InputError
from datamodules.series.series import Series, ahead, filled_forward
from tsl.models.interface import Job, Run
from tsl.models.per_series import MovingAverage, PerSeries, fit_each, flat

LONGEST_AUTO_WINDOW = 30


@dataclass(frozen=True)
class Smoothing:
    factor: float

    def run(self, series: Series, state: Any) -> Run:
        level, seen = series.y[0] if state is None else state, ~np.isnan(series.y)
        levels = np.r_[level, smoothed(series.y[seen], self.factor, level)][np.r_[0, seen.cumsum()]]
        return flat(levels, series.horizon), float(levels[-1])

    def refit(self, series: Series) -> "Smoothing":
        return Smoothing(smoothing_factor(series.training[~np.isnan(series.training)]))

    def describe(self) -> str:
        return f"exponential smoothing with factor {self.factor:.2f}"


def fit_naive(job: Job) -> PerSeries:
    return fit_each(job, lambda series: MovingAverage(1))


def fit_ses(job: Job) -> PerSeries:
    return fit_each(job, Smoothing(1.0).refit)


def fit_moving_average(job: Job) -> PerSeries:
    def fit(series: Series) -> MovingAverage:
        if job.settings.window == "auto":
            return MovingAverage(best_window(series.training))
        if (window := int(job.settings.window)) > series.train_end:
            raise InputError(
                f"--window {window} is longer than the {series.train_end} training rows of "
                f'"{series.id}"; lower it.'
            )
        return MovingAverage(window)

    return fit_each(job, fit)


def best_window(y: np.ndarray) -> int:
    longest = min(LONGEST_AUTO_WINDOW, len(y) // 2)
    latest_first = ahead(filled_forward(y)[:-1], longest)[-20_000:, ::-1]
    means = latest_first.cumsum(axis=1) / np.arange(1, longest + 1)
    return int(np.nansum((y[-len(means) :, None] - means) ** 2, axis=0).argmin()) + 1


@dataclass(frozen=True)
class SeasonalNaive:
    period: int

    def run(self, series: Series, state: Any) -> Run:
        period = self.period
        before = np.full(period, np.nan) if state is None else state
        known = np.r_[before, series.y, np.full(-len(series) % period, np.nan)]
        known = filled_forward(known.reshape(-1, period), np.nan).ravel()[: period + len(series)]
        rows = np.arange(len(series) + 1)[:, None]
        paths = known[rows + np.arange(series.horizon) % period]
        last = filled_forward(known, np.nan)[rows + period - 1]  # until a season has gone by
        return np.where(np.isnan(paths), last, paths), known[-period:].copy()

    def refit(self, series: Series) -> "SeasonalNaive":
        return self

    def describe(self) -> str:
        return f"the value {self.period} steps back" if self.period > 1 else "the last value"


def fit_seasonal_naive(job: Job) -> PerSeries:
    return PerSeries({one.id: SeasonalNaive(job.panel.period) for one in job.panel.series})
