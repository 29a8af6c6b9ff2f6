"""Fit on training rows, choose and calibrate on validation, then backtest on the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.series.clock import Clock
from datamodules.series.panel import Panel
from datamodules.series.series import Series, ahead
from tsl.autoregression.head import ErrorHead, Errors, fit_head, refit_head
from tsl.autoregression.weighting import step_weights
from tsl.evaluation.outcome import Outcome
from tsl.models.interface import Job, Run, fit_model, from_start
from tsl.pipeline.engine import Cursor, Engine, Stretch
from tsl.pipeline.intervals import Calibration, Tracker
from tsl.settings import Settings


@dataclass(frozen=True)
class Fit:
    engine: Engine
    cursors: dict[str, Cursor]  # after the last row of each series
    outcomes: list[Outcome]  # one step ahead, with the test split held out
    predictions: pd.DataFrame
    validation_mse: float  # over all steps


def fit_and_backtest(job: Job) -> Fit:
    """Run a job whose panel still has its test rows. The model is fitted without them."""
    panel, settings = job.panel, job.settings
    known = tuple(one.rows(0, one.validation_end) for one in panel.series)
    model = fit_model(replace(job, panel=replace(panel, series=known, set_aside=())))
    runs = from_start(model, known)
    head = getattr(model, "head", None) or fit_head(errors_of(known, runs), settings, panel.seasons)
    calibration, trackers, validation_mse = calibrate(known, runs, head, settings.levels)

    engine, runs = caught_up(Engine(model, head, calibration), known, runs, settings)
    cursors = cursors_after(engine.head, known, runs, trackers)
    tests = [one.rows(one.validation_end, len(one)) for one in panel.series]
    histories = [one.y - paths[:-1, 0] for one, (paths, _) in zip(known, runs, strict=True)]
    for one in panel.set_aside:
        start = max(one.validation_end, 1)
        cursors.append(engine.start(one.rows(0, start)))
        tests.append(one.rows(start, len(one)))
        histories.append(np.r_[np.nan, np.diff(one.y[:start])])
    stretches = engine.advance(tests, cursors)
    every = panel.series + panel.set_aside
    outcomes = [
        outcome_of(*given, engine.head) for given in zip(every, histories, stretches, strict=True)
    ]
    predictions = backtest_frame(panel, stretches, settings.levels)

    cursors = [stretch.cursor for stretch in stretches]
    if any(len(test) for test in tests):
        latest, runs = caught_up(engine, panel.series, [], settings)
        if latest is not engine:
            trackers = [cursor.tracker for cursor in cursors[: len(known)]]
            cursors[: len(known)] = cursors_after(latest.head, panel.series, runs, trackers)
            cursors[len(known) :] = [
                replace(cursor, errors=None) for cursor in cursors[len(known) :]
            ]
            engine = latest
    by_id = {one.id: cursor for one, cursor in zip(every, cursors, strict=True)}
    return Fit(engine, by_id, outcomes, predictions, validation_mse)


def errors_of(series: Sequence[Series], runs: Sequence[Run]) -> list[Errors]:
    return [
        Errors(one.id, (one.targets() - paths)[:-1] / one.step_size(), one.train_end)
        for one, (paths, _) in zip(series, runs, strict=True)
    ]


def calibrate(
    series: Sequence[Series], runs: Sequence[Run], head: ErrorHead, levels: tuple[float, ...]
) -> tuple[Calibration, list[Tracker], float]:
    """Return the intervals' calibration, their state at the end of validation, and its MSE."""
    scores, trackers, squares = [], [], []
    for one, (paths, _) in zip(series, runs, strict=True):
        errors = (one.targets() - head.correct(one.id, paths, one.y, None)[0])[:-1]
        training, held_out = errors[: one.train_end, 0], errors[one.train_end :]
        size = one.y[0] if np.nanmax(np.abs(training), initial=0) else 1e-9 * one.step_size()
        tracker = Tracker.start(training[len(training) // 2 :], size, one.horizon, levels)
        scales = tracker.scales(held_out[:, 0])
        scores.append(np.abs(held_out) / scales[:-1, None])
        squares.append(held_out[~np.isnan(held_out)] ** 2)
        trackers.append(replace(tracker, scale=float(scales[-1])))
    return (
        Calibration.of(np.concatenate(scores), levels),
        trackers,
        float(np.concatenate(squares).mean()),
    )


def caught_up(
    engine: Engine, series: Sequence[Series], runs: list[Run], settings: Settings
) -> tuple[Engine, list[Run]]:
    """Refit what is cheap to refit on all rows of `series`, keeping the head's order."""
    if not settings.catch_up:
        return engine, runs
    series = [one.trained_to(len(one)) for one in series]
    model = engine.model.refit(series)
    if model is engine.model:
        return engine, runs
    runs = from_start(model, series)
    return Engine(
        model, refit_head(engine.head, errors_of(series, runs), settings), engine.calibration
    ), runs


def cursors_after(
    head: ErrorHead, series: Sequence[Series], runs: Sequence[Run], trackers: Sequence[Tracker]
) -> list[Cursor]:
    return [
        Cursor(state, head.correct(one.id, paths, one.y, None)[1], tracker)
        for one, (paths, state), tracker in zip(series, runs, trackers, strict=True)
    ]


def outcome_of(series: Series, history: np.ndarray, stretch: Stretch, head: ErrorHead) -> Outcome:
    before = np.r_[history, series.y[len(history) :] - stretch.backbone[:-1, 0]]
    alpha = head.alpha[series.id][0] if series.id in head.alpha else np.zeros(head.order)
    weights = step_weights(history, head.recency) if head.recency else None
    outcome = Outcome.of_errors(series.id, series.y, before, alpha, len(history), weights)
    return replace(outcome, time=series.time[: len(series)], widths=stretch.widths[:, 0, 0])


def with_intervals(
    frame: pd.DataFrame, widths: np.ndarray, levels: Sequence[float]
) -> pd.DataFrame:
    for level, width in zip(levels, widths.T, strict=True):
        frame[f"lo-{level:g}"], frame[f"hi-{level:g}"] = (
            frame.forecast - width,
            frame.forecast + width,
        )
    return frame


def backtest_frame(
    panel: Panel, stretches: Sequence[Stretch], levels: Sequence[float]
) -> pd.DataFrame:
    """Return a row for each cutoff and step whose target was observed."""
    every, parts = panel.series + panel.set_aside, []
    for one, stretch in zip(every, stretches, strict=True):
        start = len(one) - len(stretch.widths)
        y = one.targets()[start:-1]
        kept = ~np.isnan(y)
        cutoffs = np.broadcast_to(one.time[start - 1 : len(one) - 1, None], y.shape)
        times = ahead(one.time, one.horizon)[start:-1]
        columns = (times, cutoffs, y, stretch.forecast[:-1], stretch.backbone[:-1], stretch.widths)
        parts.append([column[kept] for column in columns])
    times, cutoffs, y, forecast, backbone, widths = map(np.concatenate, zip(*parts, strict=True))
    clock: Clock = panel.schema.clock
    ids = np.repeat(np.array([one.id for one in every], object), [len(part[0]) for part in parts])
    dates = {"ds": clock.decode(times), "cutoff": clock.decode(cutoffs)}
    frame = pd.DataFrame(
        {"unique_id": ids, **dates, "y": y, "forecast": forecast, "backbone": backbone}
    )
    return with_intervals(frame, widths, levels)
