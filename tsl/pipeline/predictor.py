"""A fitted pipeline at the edge of its data: take new rows, and forecast from there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array
from datamodules.options import DataOptions
from datamodules.reading.files import Source
from datamodules.series.events import Event
from datamodules.series.panel import can_teach
from datamodules.series.schema import Edge, Observations, Rows, Schema
from datamodules.series.series import Series
from datamodules.series.usual import usual_future
from tsl.evaluation.events import note_events
from tsl.pipeline.arrivals import Arrivals, History, Update, read_update
from tsl.pipeline.pipeline import Pipeline, Prediction
from tsl.pipeline.plans import Future, next_steps, note_blanks, planned_steps, rows_of
from tsl.pipeline.stages import SeriesState
from tsl.uncertainty.scores import interval_columns, with_quantiles

SHOWN_ROWS = 1_000  # of each series' updates, which the report draws
NO_FORECAST = "No forecast for"

Events = Mapping[str, tuple[Event, ...]]


@dataclass(frozen=True)
class Predictor:
    schema: Schema
    pipeline: Pipeline
    edges: dict[str, Edge]
    states: dict[str, SeriesState]
    longest: int  # rows of the longest series at fitting
    young: dict[str, Rows] = field(default_factory=dict)  # all rows of new series that have few
    since_fit: dict[str, Observations] = field(default_factory=dict)
    usual: dict[str, Array] = field(default_factory=dict)  # each series' usual future covariates

    def read(self, source: Source, options: DataOptions, plan: bool = False) -> Update:
        return read_update(source, options, self.schema, self.edges, plan)

    def taken(self, update: Update, history: History) -> "Predictor":
        """Return the predictor after those of the rows that it has not seen."""
        where = update.where
        arrivals = Arrivals(where, self.schema, self.edges, self.young, self.longest)
        arrivals.sort(update.frame, history, drops_launch=self.pipeline.cleaning.peaks is not None)
        arrived = arrivals.continued + arrivals.newcomers
        if not arrived:
            raise InputError(
                f"{where}: holds no values, and none of the run's series ({some(self.edges, 5)}); "
                "check the ids."
            )
        for series in arrived:
            self.pipeline.limits.check(series, self.schema.clock)
        arrivals.note_revisions()
        predictor, events = self.continued_by(arrivals.continued)
        predictor, newcomers_events = predictor.joined_by(arrivals.newcomers)
        note_events({**events, **newcomers_events}, self.schema.clock)
        planned = any(len(arrivals.edges[series.id].pending.time) for series in arrived)
        ahead = ", and covariates for the steps ahead" if planned else ""
        log.info(f"Read {where}: {sum(map(len, arrived)):,} new rows{ahead}.")
        shown = {series.id: self.shown_rows(series) for series in arrived if len(series)}
        return replace(
            predictor,
            schema=replace(
                self.schema, layout=self.schema.layout.with_attributes(update.attributes)
            ),
            edges=arrivals.edges,
            young=arrivals.young,
            since_fit=self.since_fit | shown,
            usual=self.usual | usual_futures(arrivals.newcomers, self.schema),
        )

    def shown_rows(self, series: Series) -> Observations:
        rows = Observations.of(series)
        earlier = self.since_fit.get(series.id)
        return (earlier.then(rows) if earlier else rows).latest(SHOWN_ROWS)

    def rows_so_far(self, name: str, history: History) -> Observations:
        fitted = history(name) or self.edges[name].recent
        return fitted.then(self.since_fit[name]) if name in self.since_fit else fitted

    def continued_by(self, panel: Sequence[Series]) -> tuple["Predictor", Events]:
        if not panel:
            return self, {}
        names = [series.id for series in panel]
        pipeline, progress = self.pipeline.take_in(panel, [self.states[name] for name in names])
        by_id = dict(zip(names, progress, strict=True))
        states = self.states | {name: after.state for name, after in by_id.items()}
        events = {name: after.events for name, after in by_id.items()}
        return replace(self, pipeline=pipeline, states=states), events

    def joined_by(self, panel: Sequence[Series]) -> tuple["Predictor", Events]:
        if not panel:
            return self, {}
        histories = [self.pipeline.cleaning.applied(series) for series in panel]
        pipeline = with_series(self.pipeline, [rows.series for rows in histories])
        joined = sorted(s.id for s in panel if pipeline.knows(s) and s.id not in self.edges)
        if joined:
            log.warning(f"New series join the run: {some(joined, 5)}.")
        if waiting := [series.id for series in panel if not pipeline.knows(series)]:
            log.warning(
                "New series get the naive forecast until they have three varying values, or a "
                f"model that needs their neighbours is refitted: {some(waiting, 5)}."
            )
        started = zip((series.id for series in panel), pipeline.start(histories), strict=True)
        events = {rows.series.id: rows.clean.events for rows in histories}
        return replace(self, pipeline=pipeline, states=self.states | dict(started)), events

    def next_steps(self) -> list[Future]:
        """Return the horizon of each series that has its future covariates."""
        ready = self.ready()
        if not ready:
            raise InputError(self.covariate_message())
        if len(ready) < len(self.edges):
            log.warning(self.covariate_message())
        futures = [next_steps(self.schema, name, self.edges[name]) for name in ready]
        note_blanks(futures)
        return futures

    def planned(self, plan: Update) -> list[Future]:
        futures = planned_steps(plan, self.schema, self.edges)
        note_blanks(futures)
        return futures

    def predictions(
        self,
        futures: Sequence[Future],
        levels: Sequence[float] = (),
        probabilities: Sequence[float] = (),
    ) -> list[Prediction]:
        """Without `levels`, the bounds are those of the run's first level."""
        levels = levels or self.pipeline.calibration.levels[:1]
        panel = [future.series for future in futures]
        states = [self.states[series.id] for series in panel]
        return self.pipeline.predict(panel, states, levels, probabilities)

    def forecast(
        self, futures: Sequence[Future], levels: Sequence[float], probabilities: Sequence[float]
    ) -> pd.DataFrame:
        predictions = self.predictions(futures, levels, probabilities)
        wanted = np.concatenate([future.wanted for future in futures])
        frame = rows_of(futures, self.schema)
        frame["forecast"] = np.concatenate([made.point for made in predictions])[wanted]
        bounds = np.concatenate([made.bounds for made in predictions], axis=1)
        frame = frame.assign(**interval_columns(bounds[:, wanted], levels))
        quantiles = np.concatenate([made.quantiles for made in predictions])[wanted]
        return self.schema.layout.with_id_columns(with_quantiles(frame, quantiles, probabilities))

    def ready(self) -> list[str]:
        """Return the series whose future covariates are known for the whole horizon."""
        return [
            name for name, edge in self.edges.items() if edge.steps_known >= self.schema.horizon
        ]

    def covariate_message(self) -> str:
        lacking = sorted(self.edges.keys() - self.ready())
        return (
            f"{NO_FORECAST} {some(lacking, 3)}: {some(self.schema.layout.future)} must be known "
            f"for the next {self.schema.horizon} step(s); give them with --plan, or add those "
            "rows with the target left empty."
        )


def usual_futures(panel: Sequence[Series], schema: Schema) -> dict[str, Array]:
    if not schema.future_columns:
        return {}
    return {series.id: usual_future(series, schema.future) for series in panel}


def with_series(pipeline: Pipeline, panel: Sequence[Series]) -> Pipeline:
    """Return the pipeline with new series in its model, where their rows and the model allow."""
    head = pipeline.head
    able = [series for series in panel if can_teach(series.y)]
    model = pipeline.model.with_series(able) if able and head.alpha else None
    if model is None:
        return pipeline
    usual_alpha = np.mean(list(head.alpha.values()), axis=0)
    alpha = head.alpha | {series.id: usual_alpha for series in able}
    return replace(pipeline, model=model, head=replace(head, alpha=alpha))
