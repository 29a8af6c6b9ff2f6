"""Fit twice: on the rows before the test for the scores, and on all rows for the forecast."""

from dataclasses import replace

import numpy as np

from datamodules.errors import log
from datamodules.series.panel import Loaded, Panel, panel_of
from tsl.evaluation.events import note_events
from tsl.models.interface import Job
from tsl.models.support import shortfall
from tsl.pipeline.backtest import Backtest, backtest
from tsl.pipeline.engine import Stretch
from tsl.pipeline.fitting import Fitted, Record, clean, fit, note_set_aside
from tsl.pipeline.limits import Limits
from tsl.pipeline.stream import Stream

SMALL = 150  # rows in all; so few are cheap to fit afresh, and each one may change the choices


def before_test(panel: Panel) -> Panel:
    series, others = (
        tuple(one.rows(0, one.validation_end) for one in group)
        for group in (panel.series, panel.set_aside)
    )
    return replace(panel, series=series, set_aside=others)


def fit_twice(data: Loaded, job: Job) -> tuple[Backtest, Stream]:
    """Run a job whose panel still has its test rows."""
    panel, settings = job.panel, job.settings
    every = panel.series + panel.set_aside
    for one in every:
        Limits(settings.floor, settings.ceiling).check(one, panel.schema.clock)
    first = fit(replace(job, panel=before_test(panel)))
    scores, stretches = backtest(first, panel)
    if not settings.catch_up or all(one.validation_end == len(one) for one in every):
        engine, cursors = (
            scores.engine,
            {name: stretch.cursor for name, stretch in stretches.items()},
        )
        events = {outcome.id: outcome.events for outcome in scores.outcomes}
    else:
        whole = panel_of(data, settings, tested=False)
        job = replace(job, panel=whole, folder=None, previous=None)
        record = continued(first, panel, stretches, job)
        if record:
            job = replace(job, settings=replace(settings, model=first.model_name))
        del first, stretches
        second = fit(job, record)
        panel, engine, cursors, events = whole, second.engine, second.cursors, second.events
    note_set_aside(panel)
    note_events(events, panel.schema.clock)
    stream = Stream(panel.schema, engine, panel.edges, cursors, max(map(len, every)))
    if len(stream.lacking_covariates()) == len(stream.edges):
        log.warning(stream.covariate_message())
    return scores, stream


def continued(
    first: Fitted, panel: Panel, stretches: dict[str, Stretch], job: Job
) -> Record | None:
    """Return the first fit's record with the test added, unless the later rows change its form."""
    whole = job.panel

    def form(of: Panel) -> tuple[object, ...]:
        return of.schema.form, of.seasons, [(one.id, len(one)) for one in of.series]

    outgrown = first.model_name != job.settings.model and not shortfall(job.settings.model, job)
    # A shift is sized from two rows in the test, and far better with hindsight.
    shifted = (
        np.mean([any(kind == "shift" for _, kind in s.events) for s in stretches.values()]) > 0.25
    )
    if form(panel) != form(whole) or outgrown or shifted or sum(map(len, whole.series)) < SMALL:
        return None
    paths = [
        np.r_[own[:-1], stretches[one.id].backbone]
        for one, own in zip(panel.series, first.record.paths, strict=True)
    ]
    tested = []
    if first.model_name in ("auto", "stack"):  # their members are weighed again
        cleans = clean(panel.series, panel.period, first.engine.peaks)
        tested = [
            replace(c.series, train_end=one.validation_end, wanted_from=one.validation_end)
            for c, one in zip(cleans, panel.series, strict=True)
        ]
    return Record(first.engine.model, paths, first.record.starts, tested)
