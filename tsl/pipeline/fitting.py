"""The one procedure: rows in, forecaster out.

The model is fitted on the training rows. Its errors on the rest choose the head and calibrate the
intervals. Then it catches up, and learns from those rows too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.errors import log, some
from datamodules.series.cleaning import Cleaned, Event, cleaned_with_hindsight, peak_periods
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from tsl.autoregression.drift import Watch
from tsl.autoregression.head import refit_head
from tsl.models.interface import Job, Model, fit_model, from_start
from tsl.models.per_series import PerSeries
from tsl.models.support import supported
from tsl.pipeline.calibration import calibrate
from tsl.pipeline.engine import Cursor, Engine, extent_of
from tsl.pipeline.heads import (
    Choice,
    after_catching_up,
    choose_head,
    errors_of,
    memorises,
    no_head,
    own_head,
)
from tsl.pipeline.limits import Limits

WATCHED_ROWS = 2_000
ONLINE_ROWS = 500  # that the online head looks back


@dataclass(frozen=True)
class Record:
    """A model's forecasts of the last rows of each series, in the series' own units."""

    model: Model
    paths: list[np.ndarray]
    starts: list[int]  # from these rows on, it had not been trained on them
    tested: Sequence[Series] = ()


@dataclass(frozen=True)
class Fitted:
    engine: Engine
    cursors: dict[str, Cursor]
    record: Record
    errors: dict[str, np.ndarray]  # one step ahead, on the rows that it was given
    events: dict[str, tuple[Event, ...]]
    validation_mse: float | None  # over all steps
    model_name: str


def clean(series: Sequence[Series], period: int, peaks: tuple[int, ...] | None) -> list[Cleaned]:
    return [
        Cleaned.untouched(one) if peaks is None else cleaned_with_hindsight(one, period, peaks)
        for one in series
    ]


def fit(job: Job, record: Record | None = None) -> Fitted:
    """Fit to all rows of the job. An earlier fit's `record` takes the place of the first step."""
    given, settings = job.panel, job.settings
    peaks = peak_periods(given.schema.clock, given.seasons) if settings.outliers == "auto" else None
    cleans = clean(given.series, given.period, peaks)
    job = job.on([found.series for found in cleans], job.previous)
    series = job.panel.series
    if not series:
        record, choice = Record(PerSeries({}), [], []), Choice(no_head(()), [])
    else:
        job = job if record else supported(job)
        record = record or first_record(job, cleans)
        paths = [found.as_seen(own) for found, own in zip(cleans, record.paths, strict=True)]
        choice = choose_head(job, record.model, paths, record.starts)
    calibration, trackers = calibrate(
        series, choice.corrected, given.period, settings.levels, settings.horizon
    )
    squares = [
        (one.targets()[-len(own) :] - own) ** 2
        for one, own in zip(series, choice.corrected, strict=True)
    ]
    count, total = (
        sum(np.count_nonzero(~np.isnan(s)) for s in squares),
        sum(map(np.nansum, squares)),
    )
    del squares

    model, head = record.model, choice.fixed
    if settings.catch_up and series:
        series = tuple(one.trained_to(len(one)) for one in series)
        model = fit_model(replace(job.on(series, model), tested=record.tested))
    recent = ONLINE_ROWS if choice.online else head.order
    latest = [
        replace(one, wanted_from=max(0, len(one) - recent) * memorises(job)) for one in series
    ]
    runs = from_start(model, latest) if series else []
    if settings.catch_up and head.order:
        source = paths if memorises(job) else [own for own, _ in runs]
        head = own_head(model) or refit_head(
            head, errors_of(series, source, [len(one) for one in series]), settings
        )
    if settings.catch_up and choice.online:
        starts = (max(at, one.wanted_from) for at, one in zip(record.starts, latest, strict=True))
        choice = after_catching_up(
            job, choice, [own[at:] for (own, _), at in zip(runs, starts, strict=True)]
        )
    limits = Limits(settings.floor, settings.ceiling)
    engine = Engine(model, head, calibration, choice.online, limits, given.period, peaks)

    cursors, errors, events = {}, {}, {}
    for i, (one, raw, found, (own, state)) in enumerate(
        zip(series, given.series, cleans, runs, strict=True)
    ):
        held_out = one.y - np.r_[np.full(len(one) + 1 - len(paths[i]), np.nan), paths[i][:-1, 0]]
        errors[one.id] = (held_out if memorises(job) else one.y - own[:-1, 0]) * found.factor[
            :-1, 0
        ]
        first = max(record.starts[i], len(one) - WATCHED_ROWS)
        watch, alarms = Watch.start().advance(held_out[first:])
        events[one.id] = (
            *found.events,
            *((int(one.time[first + row]), kind) for row, kind in alarms),
        )
        lags, memory = (
            head.correct(one.id, own, one.y, None)[1],
            choice.memories[i] if choice.online else None,
        )
        cursors[one.id] = Cursor(
            state, lags, trackers[i], extent_of(raw, found), found.screen, memory, watch
        )
    others = given.set_aside
    cursors |= zip(
        (one.id for one in others), engine.start(clean(others, 1, None), others), strict=True
    )
    return Fitted(
        engine,
        cursors,
        record,
        errors,
        events,
        float(total / count) if count else None,
        job.settings.model,
    )


def first_record(job: Job, cleans: Sequence[Cleaned]) -> Record:
    model, series = fit_model(job), job.panel.series
    wanted = [
        replace(one, wanted_from=one.train_end * (memorises(job) and not own_head(model)))
        for one in series
    ]
    runs = zip(cleans, wanted, from_start(model, wanted), strict=True)
    paths = [found.restored(own[one.wanted_from :]) for found, one, (own, _) in runs]
    return Record(model, paths, [one.train_end for one in series])


def note_set_aside(panel: Panel) -> None:
    if panel.set_aside:
        log.warning(
            f"{len(panel.set_aside):,} series that are constant or have under three values get "
            f"the naive forecast: {some((one.id for one in panel.set_aside), 5)}."
        )
