"""Run a fitted pipeline over the test rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, windows_of
from datamodules.series.events import in_order
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.autoregression.weighting import step_weights
from tsl.evaluation.horizon import HorizonScores, against_seasonal_naive
from tsl.evaluation.outcome import Outcome
from tsl.pipeline.fitting import Fitted, FittedSeries
from tsl.pipeline.pipeline import Forecasts, Pipeline, Progress
from tsl.uncertainty.scores import interval_columns


@dataclass(frozen=True)
class Backtest:
    pipeline: Pipeline  # after the test rows
    outcomes: list[Outcome]  # one step ahead, with the test split held out
    predictions: pd.DataFrame
    horizon: HorizonScores
    validation_mse: float | None


def backtest(fitted: Fitted, panel: Panel, split: Split) -> tuple[Backtest, dict[str, Progress]]:
    every = panel.every_series
    levels = fitted.pipeline.calibration.levels
    tests = [series.rows(split.test_start[series.id], len(series)) for series in every]
    states = [fitted.series[series.id].state for series in every]
    pipeline, progress = fitted.pipeline.take_in(tests, states)
    forecasts = [tested.forecasts for tested in progress]
    scored = [(forecast.point, forecast.bounds) for forecast in forecasts]
    scores = against_seasonal_naive(every, split, scored, min(panel.seasons, default=1), levels)
    outcomes = [
        replace(outcome_of(series, fitted.series[series.id], tested, pipeline), mase=tuple(mase))
        for series, tested, mase in zip(every, progress, scores.by_series.tolist(), strict=True)
    ]
    predictions = backtest_frame(panel, forecasts, levels)
    by_id = {series.id: tested for series, tested in zip(every, progress, strict=True)}
    return Backtest(pipeline, outcomes, predictions, scores, fitted.validation_mse), by_id


def one_step_alpha(pipeline: Pipeline, series: Series) -> Array:
    if pipeline.online:
        return pipeline.online.autoregression().alpha
    head = pipeline.head
    return head.alpha[series.id][0] if pipeline.knows(series) else np.zeros(head.order)


def outcome_of(
    series: Series, fitted: FittedSeries, tested: Progress, pipeline: Pipeline
) -> Outcome:
    start = len(fitted.errors)
    forecasts = tested.forecasts
    recency = pipeline.head.recency
    weights = step_weights(fitted.errors, recency) if recency else None
    errors = np.append(fitted.errors, series.y[start:] - forecasts.backbone[:-1, 0])
    alpha = one_step_alpha(pipeline, series)
    outcome = Outcome.of_errors(series.id, series.y, errors, alpha, start, weights)
    outcome.corrected[start:] = series.y[start:] - forecasts.point[:-1, 0]
    return replace(
        outcome,
        time=series.time[: len(series)],
        bounds=forecasts.bounds[:, :, 0, 0].astype(np.float32),
        events=in_order([*fitted.events, *tested.events]),
    )


def backtest_columns(series: Series, forecasts: Forecasts) -> dict[str, Array]:
    """Return a row for each cutoff and step whose target was observed."""
    start = len(series) + 1 - len(forecasts.point)
    y = series.targets()[start:-1]
    low, high = forecasts.bounds
    columns = {
        "ds": windows_of(series.time, series.horizon)[start:-1],
        "cutoff": np.broadcast_to(series.time[start - 1 : len(series) - 1, None], y.shape),
        "y": y,
        "forecast": forecasts.point[:-1],
        "backbone": forecasts.backbone[:-1],
        "low": low,
        "high": high,
    }
    observed = ~np.isnan(y + forecasts.point[:-1])
    return {name: values[observed] for name, values in columns.items()}


def backtest_frame(
    panel: Panel, forecasts: Sequence[Forecasts], levels: Sequence[float]
) -> pd.DataFrame:
    every = panel.every_series
    parts = [backtest_columns(*pair) for pair in zip(every, forecasts, strict=True)]
    ids = panel.schema.layout.labels([series.id for series in every])
    columns = {"unique_id": ids.repeat([len(part["y"]) for part in parts])}
    for name in list(parts[0]):
        values = np.concatenate([part.pop(name) for part in parts])  # popped, to make room
        columns[name] = panel.schema.clock.decode(values) if name in ("ds", "cutoff") else values
    bounds = columns.pop("low"), columns.pop("high")
    return pd.DataFrame(columns | interval_columns(bounds, levels), copy=False)
