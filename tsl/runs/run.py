"""A run: one fitted predictor, its series' state in shards, its backtest, and its life since."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, BoolArray, Objects, any_in_row
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import objects, places_of
from datamodules.reading.files import Source
from datamodules.reading.layout import Attributes
from datamodules.series.panel import Loaded
from tsl.pipeline.serving.arrivals import Plan, read_plan
from tsl.pipeline.serving.monitoring import Monitor
from tsl.pipeline.serving.new_series import planned_with_new
from tsl.pipeline.serving.plans import (
    Future,
    blank_plan,
    note_blanks,
    note_untried,
    steps_as_saved,
    untried_in,
)
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.roster import Roster
from tsl.pipeline.serving.state import LATEST, Ends
from tsl.pipeline.serving.totals import Part, Periods, parts_of
from tsl.reporting.results import Results
from tsl.reporting.service import Service
from tsl.runs.backtests import KeptResults
from tsl.runs.config import config_of
from tsl.runs.happenings import Happenings, HeadShares
from tsl.runs.history import History, frame_of
from tsl.runs.published import Log
from tsl.runs.replaying import Snapshot
from tsl.runs.shards import Shard, dealt, mapped
from tsl.runs.tables.files import FORECASTS, Tables
from tsl.settings import Settings, check_quantiles

Answer = TypeVar("Answer")
Question = Callable[[Predictor, Future], Answer]  # it can go to another process, with a shard
Task = tuple[Shard, Plan | Roster]


class Answered(NamedTuple, Generic[Answer]):
    answer: Answer
    blanks: dict[str, int]
    untried: set[str]


@dataclass(frozen=True)
class Run:
    source: str | None
    settings: Settings
    predictor: Predictor
    shards: tuple[Shard, ...]  # the first has the series that the model learnt from
    backtest: KeptResults
    history: History
    log: Log
    snapshots: tuple[Snapshot, ...] = ()
    is_updated: bool = False  # since the fit
    happenings: Happenings = Happenings.of({})
    head_shares: HeadShares = HeadShares.none()
    retired: tuple[str, ...] = ()  # they still take in rows, and are not forecast

    @property
    def config(self) -> dict[str, Any]:
        return config_of(self.source, self.settings)

    @property
    def results(self) -> Results:
        return self.backtest.results

    @property
    def predictions(self) -> pd.DataFrame:
        return self.predictor.schema.layout.with_id_columns(self.results.predictions)

    @cached_property
    def ends(self) -> Ends:
        return Ends.concat([shard.ends for shard in self.shards])

    def are_active(self, ids: Objects) -> BoolArray:
        if not self.retired:
            return np.ones(len(ids), bool)
        return places_of(ids, objects(self.retired)) < 0

    @cached_property
    def active(self) -> Ends:
        return self.ends.among(np.flatnonzero(self.are_active(self.ends.ids)))

    @property
    def lack(self) -> str:
        """Why some series have no forecast without a plan; "" if all have one."""
        return self.predictor.covariate_message(self.active)

    def plan_path(self, folder: Path) -> Path | None:
        """Return the template's place, if a plan is lacking. Each origin has a file of its own."""
        if self.active.ready.all():
            return None
        label = re.sub(r"\W+", "-", self.predictor.schema.clock.label(self.ends.time.max()))
        return folder / f"plan-after-{label}.csv"

    @property
    def reach(self) -> Ends:
        """Revisions of the rows after these can be replayed."""
        return self.snapshots[0].ends if self.snapshots else self.ends

    @property
    def tables(self) -> Tables:
        return {
            "history/rows": self.history.rows,
            "history/events": self.history.events,
            FORECASTS: self.log.forecasts,
            "published/actuals": self.log.actuals,
        }

    def with_tables(self, tables: Tables) -> "Run":
        rows, events, forecasts, actuals = (tables[place] for place in self.tables)
        history = replace(self.history, rows=rows, events=events)
        return replace(
            self, history=history, log=replace(self.log, forecasts=forecasts, actuals=actuals)
        )

    def with_rows(self, rows: ArrayTable) -> "Run":
        """Put rows into the history and the log. The state stays as it is."""
        history = replace(self.history, rows=self.history.rows.with_rows(rows))
        return replace(self, history=history, log=self.log.with_actuals(rows))

    def history_frame(self) -> pd.DataFrame:
        if not self.history.is_whole:
            raise self.lack_of_history()
        schema = self.predictor.schema
        frame = frame_of(self.history.between(schema), schema.clock)
        return Loaded("the history", frame, schema.layout, schema.clock).on_the_clock()

    def lack_of_history(self) -> InputError:
        cause = "it is from an earlier release"
        if self.history.began_with_the_run:
            cause = "files of history/rows are gone or damaged"
        return InputError(
            f"The run does not have its whole history, as {cause}; give all of it once to "
            "refit(data), or to --refit with --data."
        )

    def with_tally(self) -> "Run":
        return replace(self, log=self.log.tallied(self.ends.time.max()))

    def with_attributes(self, attributes: Attributes) -> "Run":
        schema = self.predictor.schema
        schema = replace(schema, layout=schema.layout.with_attributes(attributes))
        return replace(self, predictor=replace(self.predictor, schema=schema))

    def under(self, source: Source | None) -> tuple["Run", Plan | None]:
        """Read a plan. Return it after the run that knows the attributes of its new series."""
        if source is None:
            return self, None
        plan = read_plan(source, self.settings, self.predictor.schema, self.ends)
        if (places_of(plan.delivery.ids, self.ends.ids) >= 0).all():
            return self, plan
        return self.with_attributes(plan.attributes), plan

    def asked(
        self, question: Question[Answer], plan: Plan | None, in_step: bool = False
    ) -> list[Answer]:
        """Return each shard's answer about the plan, or about the next steps."""
        tasks = self.tasks_without_plan(in_step) if plan is None else self.tasks_of(plan)
        answers = mapped(partial(answered, question, self.predictor), tasks, self.settings.jobs)
        note_blanks({name: steps for part in answers for name, steps in part.blanks.items()})
        note_untried({name for part in answers for name in part.untried})
        return [part.answer for part in answers]

    def tasks_without_plan(self, in_step: bool) -> list[Task]:
        active = self.are_active(self.ends.ids)
        if in_step:
            roster = Roster.in_step(self.ends, active, self.predictor.schema)
        else:
            roster = Roster.from_own_ends(self.ends, active)
        if stragglers := roster.stragglers(self.ends, self.predictor.schema):
            log.warning(stragglers)
        if not roster.wanted.any():
            raise InputError(self.lack)
        if self.lack:
            log.warning(self.lack)
        sizes = Spans(np.array([len(shard.ends) for shard in self.shards]))
        parts = map(roster.take, sizes.split(np.arange(len(roster))))
        pairs = zip(self.shards, parts, strict=True)
        return [(shard, part) for shard, part in pairs if part.wanted.any()]

    def check_new_series(self, plan: Plan) -> None:
        """Without its attributes, an id that the run lacks is most likely misspelt."""
        schema = self.predictor.schema
        new = plan.delivery.among(np.flatnonzero(places_of(plan.delivery.ids, self.ends.ids) < 0))
        static = new.rows.values.past[:, len(schema.past_columns) :]
        for name in new.ids[~new.rows.spans.any(any_in_row(~np.isnan(static)))]:
            columns = some(schema.layout.static) or "and a run that was trained with --static"
            raise InputError(
                f'{plan.where}: the run has no series "{name}", only {some(self.ends.ids, 5)}; '
                "give it that series' history first, with update or --data. If it has none, it "
                f"needs its static columns in the plan ({columns})."
            )
        if len(new):
            log.warning(
                f"{plan.where}: forecast from the series that are like them, as they have no "
                f"history: {some(new.ids, 5)}."
            )

    def tasks_of(self, plan: Plan) -> list[Task]:
        ids = plan.delivery.ids
        self.check_new_series(plan)
        active = self.are_active(ids)
        if not active.any():
            raise InputError(f"{plan.where}: its series are all retired; plan for the others.")
        if not active.all():
            log.warning(f"{plan.where}: retired series are left out: {some(ids[~active], 5)}.")
        delivery = plan.delivery.among(np.flatnonzero(active))
        return [
            (self.shards[number], replace(plan, delivery=delivery.among(series), attributes={}))
            for number, series in dealt(self.shards, delivery.ids).items()
        ]

    def forecast(
        self, plan: Plan | None, levels: Sequence[float], probabilities: Sequence[float]
    ) -> pd.DataFrame:
        question = partial(Predictor.forecast, levels=levels, probabilities=probabilities)
        return one_frame(self.asked(question, plan))

    def published(
        self, plan: Plan | None, levels: Sequence[float], probabilities: Sequence[float]
    ) -> tuple[pd.DataFrame, "Run"]:
        """Return the forecast, and the run with it in its log, which always has the first level."""
        schema = self.predictor.schema
        monitored = [level for level in self.settings.levels[:1] if level not in levels]
        question = partial(
            Predictor.forecast,
            levels=[*levels, *monitored],
            probabilities=probabilities,
            for_log=True,
        )
        rows = one_frame(self.asked(question, plan))
        unasked = [f"{side}-{level:g}" for level in monitored for side in ("lo", "hi")]
        forecast = schema.layout.with_id_columns(
            rows.drop(columns=["cutoff", "backbone", *unasked])
        )
        return forecast, replace(self, log=self.log.with_forecasts(rows))

    def log_frame(self) -> pd.DataFrame:
        schema = self.predictor.schema
        rows = self.log.frame().drop(columns="backbone")
        return schema.layout.with_id_columns(
            rows.assign(unique_id=schema.layout.labels(rows.unique_id))
        )

    @cached_property
    def service(self) -> Service | None:
        """None until the run has taken in rows, or has scored forecasts from before a refit."""
        if not (self.is_updated or self.log.actuals.parts):
            return None
        return Service(self.monitor(), self.results)

    def monitor(self) -> Monitor:
        kept = self.with_tally().log
        rows = kept.scored(kept.tally.until, LATEST)
        rows = rows[~rows.unique_id.isin(self.retired)]
        events = self.happenings.by_id()
        return Monitor(self.predictor.schema, kept.level, self.active, rows, kept.tally, events)

    def with_retired(self, names: Sequence[str]) -> "Run":
        ids = self.ends.ids
        if unknown := sorted(set(names) - set(ids)):
            raise InputError(
                f"The run has no series {some(unknown)} to retire; it has {some(ids, 5)}."
            )
        retired = tuple(sorted({*self.retired, *names}))
        if len(retired) == len(ids):
            raise InputError("That would retire every series; keep at least one.")
        return replace(self, retired=retired)

    def forecast_if_any(self) -> pd.DataFrame:
        """Return the forecast, or just its columns while future covariates are lacking."""
        if self.active.ready.any():
            quantiles = check_quantiles(self.settings.quantiles)
            return self.forecast(None, self.settings.levels, quantiles)
        no_rows = self.predictor.schema.layout.with_id_columns(self.results.predictions.iloc[:0])
        return no_rows.drop(columns=["cutoff", "y", "backbone"])

    def parts_of_totals(
        self, plan: Plan | None, across_series: bool, periods: Periods, probabilities: Array
    ) -> list[Part]:
        histories = self.results.histories if self.predictor.pipeline.level_shares else None
        question = partial(
            parts_of,
            histories=histories,
            series=len(self.ends),
            periods=periods,
            probabilities=probabilities,
        )
        answers = self.asked(question, plan, in_step=across_series)
        parts = [part for answer in answers for part in answer]
        return parts if len(answers) == 1 else sorted(parts, key=lambda part: part.forecast.id)

    def blank_plan(self) -> pd.DataFrame:
        tasks = [(shard, self.predictor) for shard in self.shards]
        rows = one_frame(mapped(steps_ahead, tasks, self.settings.jobs))
        active = self.are_active(rows.unique_id.astype(str).to_numpy(object))
        return blank_plan(self.predictor.schema, rows[active].reset_index(drop=True))


def answered(
    question: Question[Answer], predictor: Predictor, shard: Shard, plan: Plan | Roster
) -> Answered[Answer]:
    schema = predictor.schema
    state = shard.state()
    if isinstance(plan, Roster):
        future = plan.future(schema, state)
    else:
        future = planned_with_new(schema, state, plan)
    return Answered(question(predictor, future), future.blanks_by_id(), untried_in(future, schema))


def steps_ahead(shard: Shard, predictor: Predictor) -> pd.DataFrame:
    return steps_as_saved(predictor.schema, shard.state())


def one_frame(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the shards' answers, with the series in the order of their names."""
    if len(parts) == 1:
        return parts[0]
    # Column by column, since pandas would look through whole frames for those that are all empty.
    columns = {
        name: pd.concat([part[name] for part in parts], ignore_index=True) for name in parts[0]
    }
    frame = pd.DataFrame(columns, copy=False)
    codes, ids = pd.factorize(frame.unique_id)
    ranks = ids.astype(str).argsort().argsort()
    return frame.take(ranks[codes].argsort(kind="stable")).reset_index(drop=True)
