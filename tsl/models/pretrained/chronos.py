"""The Chronos models (Ansari et al. 2024, 2025), of any generation."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array
from datamodules.numerics.stacked import Subset
from datamodules.options import listed
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.series import Column, Series
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Request
from tsl.models.one_by_one import Filtered, SeriesBySeries
from tsl.models.pretrained.asking import MOST_REMEMBERED, Asker, Context
from tsl.models.pretrained.hub import located
from tsl.models.pretrained.weights import Weights, check_accelerator, weights_of
from tsl.models.recent import RecentRows
from tsl.settings import Settings
from tsl.uncertainty.quantiles import PROBABILITIES, point_of

SCORED_TOKENS = 12_000  # in a backtest; a processor core reads a few hundred a second
RECENT_ROWS = 100  # whose zeros tell of rare demand


@cache
def answers() -> dict[str, Array]:
    """The backtest, the fit on all rows and `update` ask much that `predict` has asked."""
    return {}


def covariates_of(values: Array, columns: Sequence[Column], y: Array) -> Array:
    """Return (covariates, rows): numbers as they are, and a label as the mean of y under it."""
    numeric = {column.name for column in columns if column.kind == "number"}
    rows = [values[:, place] for place, column in enumerate(columns) if column.kind == "number"]
    for name in dict.fromkeys(
        c.name for c in columns if c.kind == "category" and c.name not in numeric
    ):
        indicators = values[:, [column.name == name for column in columns]]
        seen = indicators[: len(y)][~np.isnan(y)]
        centred = y[~np.isnan(y)] - np.nanmean(y)
        rows.append(indicators @ (centred @ seen / (seen.sum(axis=0) + 1)))
    holidays = [place for place, column in enumerate(columns) if column.kind == "holiday"]
    rows += [values[:, place] for place in holidays[:1]]  # whether there is any
    return np.array(rows).reshape(len(rows), len(values))


class Question(NamedTuple):
    series: int
    place: int  # among its origins
    rows_seen: int


@dataclass(frozen=True)
class Chronos(SeriesBySeries[RecentRows]):
    pretrained: str  # a run keeps the name, not the weights
    context: int  # rows that it reads
    covariates: bool = False
    revision: str = ""
    accelerator: str = "auto"
    may_round: bool = False  # its weights to bf16
    seed: int = 0
    noted: set[str] = field(default_factory=set, metadata={"stored": False})

    def weights(self) -> Weights:
        weights = weights_of(self.pretrained, self.accelerator, self.revision, self.may_round)
        if self.revision and weights.revision not in (self.revision, *self.noted):
            self.noted.add(weights.revision)
            log.warning(
                f"The weights of {self.pretrained} have changed since the fit, from "
                f"{self.revision[:12]} to {weights.revision[:12]}; refit to calibrate on them."
            )
        return weights

    def run_each(
        self, panel: Rows, states: Sequence[RecentRows | None], request: Request
    ) -> list[Filtered[RecentRows]]:
        tables = [self.rows_of(*pair) for pair in zip(panel, states, strict=True)]
        origins = request.origins.spans.split(request.origins.values)
        shape = panel[0].horizon, len(PROBABILITIES)
        quantiles = [np.full((len(wanted), *shape), np.nan) for wanted in origins]
        zeros = [np.zeros((len(wanted), 1)) for wanted in origins]
        asker = None
        for questions in self.batches(panel, tables, request):
            asker = asker or self.asker(panel[0].horizon)
            contexts = [
                self.context_of(panel[q.series], tables[q.series], q.rows_seen) for q in questions
            ]
            answered = asker.quantiles(contexts)
            for question, context, answer in zip(questions, contexts, answered, strict=True):
                quantiles[question.series][question.place] = answer
                zeros[question.series][question.place] = np.mean(context.y[-RECENT_ROWS:] == 0)
        results = []
        for values, share, table in zip(quantiles, zeros, tables, strict=True):
            points = point_of(values, share)
            remembered = RecentRows.last(table, self.context)
            results.append(Filtered(points, remembered, values - points[..., None]))
        return results

    def asker(self, horizon: int) -> Asker:
        known = answers()
        if sum(a.size for a in known.values()) > MOST_REMEMBERED:
            known.clear()
        return Asker(self.weights(), horizon, self.seed, known)

    def rows_of(self, series: Series, state: RecentRows | None) -> Array:
        """Return the remembered rows and the new ones: y, then any covariates."""
        new = np.c_[series.y, series.covariates()] if self.covariates else series.y
        return np.concatenate([state.values, new]) if state else new

    def batches(
        self, panel: Sequence[Series], tables: Sequence[Array], request: Request
    ) -> list[list[Question]]:
        """Series are read together only at one time, so that none shows another its future."""
        by_time = defaultdict(list)
        for index, series in enumerate(panel):
            for place, origin in enumerate(request.origins.at(index)):
                rows_seen = len(tables[index]) - len(series) + origin
                if rows_seen:
                    by_time[series.time[origin]].append(Question(index, place, rows_seen))
        if not by_time or self.weights().reads_groups:
            return list(by_time.values())
        questions = [question for batch in by_time.values() for question in batch]
        return [questions[at : at + 1_024] for at in range(0, len(questions), 1_024)]

    def context_of(self, series: Series, table: Array, rows_seen: int) -> Context:
        known = table[max(0, rows_seen - self.context) : rows_seen]
        if not self.covariates:
            return Context(known, np.empty((0, 0)), np.empty((0, 0)))
        y, past, future = np.split(known, [1, 1 + len(series.past_columns)], axis=1)
        origin = rows_seen - len(table) + len(series)
        future = np.r_[future, series.future[origin : origin + series.horizon]]
        return Context(
            y[:, 0],
            covariates_of(past, series.past_columns, y[:, 0]),
            covariates_of(future, series.future_columns, y[:, 0]),
        )

    def admit(self, panel: Rows) -> Subset:
        return Subset.of_all(self.start(panel))

    def describe(self) -> str:
        return f"the pretrained {self.pretrained}"


def tokens(panel: Panel, model: Chronos) -> int:
    """Return about how many it reads for one forecast of every series."""
    layout = panel.schema.layout
    patch = model.weights().patch
    covariates = len(layout.past + layout.future) / len(layout.target) if model.covariates else 0
    rows = np.minimum(panel.series.lengths, model.context) + panel.horizon + patch
    return int((1 + covariates) * rows.sum() / patch)


@dataclass(frozen=True)
class Pretrained(Estimator):
    model: Chronos
    scored_tokens: int | None  # that it may read on the held-out rows

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Chronos:
        return self.model

    def most_origins(self, panel: Panel) -> int | None:
        if self.scored_tokens is None:
            return None
        return len(panel.series) * max(1, self.scored_tokens // tokens(panel, self.model))


def pretrained(settings: Settings, scored_tokens: int | None) -> Pretrained:
    """A model that reads each series alone is quick, and by default is scored at every origin."""
    name, *others = settings.pretrained_names
    if others:
        raise InputError(
            f"--model chronos is one model, and --pretrained names {1 + len(others)}; name one, "
            "or average them with --model auto --preset best."
        )
    check_accelerator(settings.accelerator)
    name = located(name)
    precision = str(settings.trainer.get("precision", "bf16"))
    may_round = precision.startswith("bf16") and not settings.fine_tune
    weights = weights_of(name, settings.accelerator, "", may_round)
    model = Chronos(
        pretrained=name,
        context=weights.context,
        covariates=weights.reads_groups,
        revision=weights.revision,
        accelerator=settings.accelerator,
        may_round=may_round,
        seed=0 if weights.quantiles else settings.seed,
    )
    return Pretrained(model, scored_tokens or (SCORED_TOKENS if model.covariates else None))


def estimator(settings: Settings, scored_tokens: int | None = None) -> Estimator:
    chronos = pretrained(settings, scored_tokens)
    return beside_effects(chronos, chronos.model, settings)


def beside_effects(inner: Estimator, frozen: Chronos, settings: Settings) -> Estimator:
    """Leave the covariates to a model that reads them."""
    if frozen.covariates:
        return inner
    if past := listed(settings.past):
        log.warning(
            f"{frozen.pretrained} does not use the past covariates {some(past, 5)}; "
            "--pretrained amazon/chronos-2 does."
        )
    return BesideEffects(inner)
