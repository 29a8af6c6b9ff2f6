"""A run: one fitted predictor, its series' state in shards, and its backtest."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.stacked import places_of
from datamodules.reading.files import Source
from datamodules.series.edges import Delivery, Histories
from tsl.pipeline.serving.arrivals import Update, read_update
from tsl.pipeline.serving.plans import Future, blank_plan, next_steps, note_blanks, planned_steps
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.receipt import Receipt
from tsl.pipeline.serving.state import Ends, PanelState
from tsl.pipeline.serving.totals import Part, parts_of
from tsl.reporting.results import Results
from tsl.runs.backtests import KeptResults
from tsl.runs.config import config_of
from tsl.runs.shards import Shard, dealt, in_shards, mapped
from tsl.settings import Settings, check_quantiles

Answer = TypeVar("Answer")
Question = Callable[[Predictor, Future], Answer]  # it can go to another process, with a shard


class Answered(NamedTuple, Generic[Answer]):
    answer: Answer
    blanks: dict[str, int]


@dataclass(frozen=True)
class Run:
    source: str | None
    settings: Settings
    predictor: Predictor
    shards: tuple[Shard, ...]  # the first has the series that the model learnt from
    backtest: KeptResults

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

    @property
    def lack(self) -> str:
        """Why some series have no forecast without a plan; "" if all have one."""
        return self.predictor.covariate_message(self.ends)

    def plan_path(self, folder: Path) -> Path | None:
        """Return the template's place, if a plan is lacking. Each origin has a file of its own."""
        if self.ends.ready.all():
            return None
        label = re.sub(r"\W+", "-", self.predictor.schema.clock.label(self.ends.time.max()))
        return folder / f"plan-after-{label}.csv"

    def read(self, source: Source, plan: bool = False) -> Update:
        return read_update(source, self.settings, self.predictor.schema, self.ends, plan)

    def asked(self, question: Question[Answer], plan: Source | None) -> list[Answer]:
        """Return each shard's answer about the plan, or about the next steps."""
        tasks = self.tasks_without_plan() if plan is None else self.tasks_of(self.read(plan, True))
        answers = mapped(partial(answered, question, self.predictor), tasks, self.settings.jobs)
        note_blanks({name: steps for part in answers for name, steps in part.blanks.items()})
        return [part.answer for part in answers]

    def tasks_without_plan(self) -> list[tuple[Shard, Update | None]]:
        if not self.ends.ready.any():
            raise InputError(self.lack)
        if self.lack:
            log.warning(self.lack)
        return [(shard, None) for shard in self.shards if shard.ends.ready.any()]

    def tasks_of(self, plan: Update) -> list[tuple[Shard, Update | None]]:
        ids = plan.delivery.ids
        for name in ids[places_of(ids, self.ends.ids) < 0]:
            raise InputError(
                f'{plan.where}: the run has no series "{name}", only {some(self.ends.ids, 5)}; '
                "give it that series' history first, with update or --data."
            )
        return [
            (
                self.shards[number],
                replace(plan, delivery=plan.delivery.among(series), attributes={}),
            )
            for number, series in dealt(self.shards, ids).items()
        ]

    def forecast(
        self, plan: Source | None, levels: Sequence[float], probabilities: Sequence[float]
    ) -> pd.DataFrame:
        question = partial(Predictor.forecast, levels=levels, probabilities=probabilities)
        return one_frame(self.asked(question, plan))

    def forecast_if_any(self) -> pd.DataFrame:
        """Return the forecast, or just its columns while future covariates are lacking."""
        if self.ends.ready.any():
            quantiles = check_quantiles(self.settings.quantiles)
            return self.forecast(None, self.settings.levels, quantiles)
        no_rows = self.predictor.schema.layout.with_id_columns(self.results.predictions.iloc[:0])
        return no_rows.drop(columns=["cutoff", "y", "backbone"])

    def parts_of_totals(self, plan: Source | None) -> list[Part]:
        histories = self.results.histories if self.predictor.pipeline.level_shares else None
        answers = self.asked(partial(parts_of, histories=histories, series=len(self.ends)), plan)
        parts = [part for answer in answers for part in answer]
        return parts if len(answers) == 1 else sorted(parts, key=lambda part: part.forecast.id)

    def blank_plan(self) -> pd.DataFrame:
        tasks = [(shard, self.predictor) for shard in self.shards]
        rows = one_frame(mapped(steps_ahead, tasks, self.settings.jobs))
        return blank_plan(self.predictor.schema, rows)

    def updated(self, source: Source) -> "Run":
        update = self.read(source)
        schema = self.predictor.schema
        work = partial(taken, self.predictor, update.where, self.histories_for(update.delivery))
        if self.predictor.pipeline.head.pools_series and len(self.shards) > 1:
            shards, receipt = self.updated_together(work, update.delivery)
        else:
            shards, receipt = self.updated_apart(work, update.delivery)
        if not receipt.series:
            raise InputError(
                f"{update.where}: holds no values, and none of the run's series "
                f"({some(self.ends.ids, 5)}); check the ids."
            )
        receipt.tell(update.where, schema.clock)
        schema = replace(schema, layout=schema.layout.with_attributes(update.attributes))
        return replace(self, predictor=replace(self.predictor, schema=schema), shards=shards)

    def histories_for(self, delivery: Delivery) -> Histories:
        """Only rows that the run has seen can be revisions, and most updates have none."""
        first_times = delivery.rows.values.time[delivery.rows.spans.starts]
        places = places_of(delivery.ids, self.ends.ids)
        repeats = (places >= 0) & (first_times <= self.ends.time[places])
        return self.results.histories if repeats.any() else Histories.none()

    def updated_apart(
        self, work: "Taking", delivery: Delivery
    ) -> tuple[tuple[Shard, ...], Receipt]:
        parts = dealt(self.shards, delivery.ids)
        tasks = [(self.shards[number], delivery.among(series)) for number, series in parts.items()]
        renewed, receipts = zip(*mapped(work, tasks, self.settings.jobs), strict=True)
        shards = dict(enumerate(self.shards)) | dict(zip(parts, renewed, strict=True))
        return tuple(shards.values()), Receipt.total(receipts)

    def updated_together(
        self, work: "Taking", delivery: Delivery
    ) -> tuple[tuple[Shard, ...], Receipt]:
        whole = Shard(self.ends, PanelState.concat([shard.state() for shard in self.shards]))
        ((whole, receipt),) = mapped(work, [(whole, delivery)], self.settings.jobs)
        sizes = [len(shard.ends) for shard in self.shards]
        return in_shards(whole.state(), sizes, self.predictor.schema.horizon), receipt


Taking = Callable[[Shard, Delivery], tuple[Shard, Receipt]]


def taken(
    predictor: Predictor, where: str, histories: Histories, shard: Shard, delivery: Delivery
) -> tuple[Shard, Receipt]:
    state, receipt = predictor.taken(shard.state(), delivery, where, histories)
    after = Shard.of(state, predictor.schema.horizon)
    return after.packed() if shard.is_packed else after, receipt


def answered(
    question: Question[Answer], predictor: Predictor, shard: Shard, plan: Update | None
) -> Answered[Answer]:
    if plan is None:
        future = next_steps(predictor.schema, shard.state().among(np.flatnonzero(shard.ends.ready)))
    else:
        future = planned_steps(predictor.schema, shard.state(), plan)
    return Answered(question(predictor, future), future.blanks_by_id())


def steps_ahead(shard: Shard, predictor: Predictor) -> pd.DataFrame:
    return next_steps(predictor.schema, shard.state()).frame(predictor.schema)


def one_frame(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the shards' answers, with the series in the order of their names."""
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat(parts)
    codes, ids = pd.factorize(frame.unique_id)
    ranks = ids.astype(str).argsort().argsort()
    return frame.take(ranks[codes].argsort(kind="stable")).reset_index(drop=True)
