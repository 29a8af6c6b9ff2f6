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
    return fit_each(job.panel.series, lambda series: MovingAverage(1))


def fit_ses(job: Job) -> PerSeries:
    return fit_each(job.panel.series, Smoothing(1.0).refit)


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

    return fit_each(job.panel.series, fit)


def best_window(y: np.ndarray) -> int:
    longest = min(LONGEST_AUTO_WINDOW, len(y) // 2)
    latest_first = ahead(filled_forward(y)[:-1], longest)[-20_000:, ::-1]
    means = latest_first.cumsum(axis=1) / np.arange(1, longest + 1)
    return int(np.nansum((y[-len(means) :, None] - means) ** 2, axis=0).argmin()) + 1
