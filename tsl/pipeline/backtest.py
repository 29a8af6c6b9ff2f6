"""Run a fitted engine over the test rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.series.panel import Panel
from datamodules.series.series import Series, ahead
from tsl.autoregression.weighting import step_weights
from tsl.evaluation.horizon import HorizonScores, against_seasonal_naive
from tsl.evaluation.outcome import Outcome
from tsl.pipeline.engine import Engine, Stretch
from tsl.pipeline.fitting import Fitted


@dataclass(frozen=True)
class Backtest:
    engine: Engine
    outcomes: list[Outcome]  # one step ahead, with the test split held out
    predictions: pd.DataFrame
    horizon: HorizonScores
    validation_mse: float | None


def backtest(fitted: Fitted, panel: Panel) -> tuple[Backtest, dict[str, Stretch]]:
    every, levels = panel.series + panel.set_aside, fitted.engine.calibration.levels
    tests = [one.rows(one.validation_end, len(one)) for one in every]
    engine, stretches = fitted.engine.advance(tests, [fitted.cursors[one.id] for one in every])
    forecasts = [(stretch.forecast, stretch.bounds) for stretch in stretches]
    scores = against_seasonal_naive(every, forecasts, min(panel.seasons, default=1), levels)
    outcomes = [
        replace(outcome_of(one, stretch, fitted, engine), mase=tuple(mase))
        for one, stretch, mase in zip(every, stretches, scores.by_series.tolist(), strict=True)
    ]
    found = Backtest(
        engine, outcomes, backtest_frame(panel, stretches, levels), scores, fitted.validation_mse
    )
    return found, {one.id: stretch for one, stretch in zip(every, stretches, strict=True)}


def outcome_of(series: Series, stretch: Stretch, fitted: Fitted, engine: Engine) -> Outcome:
    start, head = series.validation_end, engine.head
    history = fitted.errors.get(series.id, np.diff(series.y[:start], prepend=np.nan))
    alpha = head.alpha[series.id][0] if series.id in head.alpha else np.zeros(head.order)
    if engine.online:
        alpha = engine.online.autoregression()[0][1:]
    weights = step_weights(history, head.recency) if head.recency else None
    before = np.r_[history, series.y[start:] - stretch.backbone[:-1, 0]]
    outcome = Outcome.of_errors(series.id, series.y, before, alpha, start, weights)
    outcome.corrected[start:] = series.y[start:] - stretch.forecast[:-1, 0]
    events = tuple(sorted({*fitted.events.get(series.id, ()), *stretch.events}))
    return replace(
        outcome,
        time=series.time[: len(series)],
        bounds=stretch.bounds[:, :, 0, 0].astype(np.float32),
        events=events,
    )


def with_intervals(
    frame: pd.DataFrame, low: np.ndarray, high: np.ndarray, levels: Sequence[float]
) -> pd.DataFrame:
    for k, level in enumerate(levels):
        frame[f"lo-{level:g}"], frame[f"hi-{level:g}"] = low[:, k], high[:, k]
    return frame


def backtest_frame(
    panel: Panel, stretches: Sequence[Stretch], levels: Sequence[float]
) -> pd.DataFrame:
    """Return a row for each cutoff and step whose target was observed."""
    every, parts = panel.series + panel.set_aside, []
    for one, stretch in zip(every, stretches, strict=True):
        start = one.validation_end
        y = one.targets()[start:-1]
        kept = ~np.isnan(y)
        cutoffs = np.broadcast_to(one.time[start - 1 : len(one) - 1, None], y.shape)
        times = ahead(one.time, one.horizon)[start:-1]
        columns = (times, cutoffs, y, stretch.forecast[:-1], stretch.backbone[:-1], *stretch.bounds)
        parts.append([column[kept] for column in columns])
    ids = panel.schema.layout.labels([one.id for one in every]).repeat(
        [len(part[0]) for part in parts]
    )
    times, cutoffs, y, forecast, backbone, low, high = map(np.concatenate, zip(*parts, strict=True))
    del parts
    dates = {"ds": panel.schema.clock.decode(times), "cutoff": panel.schema.clock.decode(cutoffs)}
    frame = pd.DataFrame(
        {"unique_id": ids, **dates, "y": y, "forecast": forecast, "backbone": backbone}, copy=False
    )
    return with_intervals(frame, low, high, levels)
