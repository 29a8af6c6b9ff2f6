"""Chronos (Ansari et al. 2024) and Chronos-2 (Ansari et al. 2025) as models."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Subset
from datamodules.options import listed
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.series import Column, Series
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Occasion, Request
from tsl.models.one_by_one import Filtered, SeriesBySeries
from tsl.models.pretrained.asking import MOST_REMEMBERED, Asker, Context
from tsl.models.pretrained.weights import Weights, check_accelerator, located, weights_of
from tsl.models.recent import RecentRows
from tsl.settings import Settings
from tsl.uncertainty.quantiles import PROBABILITIES, point_of

CONTEXT = 2_048  # rows that the earlier models read
LONGEST_CONTEXT = 8_192  # and Chronos-2
PATCH = 16  # rows in one of its tokens
# A processor core reads a few hundred tokens a second. These bound the work.
SCORED_TOKENS = 12_000  # in a backtest
MEMBER_TOKENS = 3_000  # and there as a member of `auto`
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
    context: int = CONTEXT
    covariates: bool = False
    revision: str = ""
    accelerator: str = "auto"
    # As a member, it is scored at so many of a series' origins at most, and leaves the rest NaN.
    most_answers: int | None = None
    noted: set[str] = field(default_factory=set, metadata={"stored": False})

    def weights(self) -> Weights:
        weights = weights_of(self.pretrained, self.accelerator)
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
        return Asker(self.weights(), horizon, known)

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
            wanted = request.origins.at(index)
            for place in self.answered(wanted, len(series), request.occasion):
                rows_seen = len(tables[index]) - len(series) + wanted[place]
                if rows_seen:
                    by_time[series.time[wanted[place]]].append(Question(index, place, rows_seen))
        if not by_time or self.weights().reads_groups:
            return list(by_time.values())
        questions = [question for batch in by_time.values() for question in batch]
        return [questions[at : at + 1_024] for at in range(0, len(questions), 1_024)]

    def answered(self, origins: IntArray, present: int, occasion: Occasion) -> Sequence[int]:
        """Return the places of the origins that it forecasts from."""
        if occasion is Occasion.FORECAST or self.most_answers is None:
            return range(len(origins))
        if occasion is Occasion.UPDATE:  # any share of them would depend on how the rows arrive
            return ()
        scored = range(np.count_nonzero(origins < present))
        return scored[:: 1 + len(scored) // self.most_answers] if self.most_answers else ()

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
    covariates = len(layout.past + layout.future) / len(layout.target) if model.covariates else 0
    rows = sum(min(len(series), model.context) + panel.horizon + PATCH for series in panel.series)
    return int((1 + covariates) * rows / PATCH)


@dataclass(frozen=True)
class Pretrained(Estimator):
    name: str
    accelerator: str

    def model(self) -> Chronos:
        check_accelerator(self.accelerator)
        name = located(self.name)
        weights = weights_of(name, self.accelerator)
        context = LONGEST_CONTEXT if weights.reads_groups else CONTEXT
        return Chronos(name, context, weights.reads_groups, weights.revision, self.accelerator)

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Chronos:
        return self.model()

    def most_origins(self, panel: Panel) -> int | None:
        if not self.model().covariates:
            return None
        return len(panel.series) * max(1, SCORED_TOKENS // tokens(panel, self.model()))

    def member(self, panel: Panel) -> Chronos:
        model = self.model()
        return replace(model, most_answers=MEMBER_TOKENS // tokens(panel, model))


def pretrained(settings: Settings, name: str) -> Pretrained:
    return Pretrained(name, settings.accelerator)


def estimator(settings: Settings) -> Estimator:
    chronos = pretrained(settings, str(settings.pretrained))
    return beside_effects(chronos, chronos, settings)


def beside_effects(inner: Estimator, frozen: Pretrained, settings: Settings) -> Estimator:
    """Leave the covariates to a model that reads them."""
    if frozen.model().covariates:
        return inner
    if past := listed(settings.past):
        log.warning(
            f"{settings.pretrained} does not use the past covariates {some(past, 5)}; "
            "--pretrained amazon/chronos-2 does."
        )
    return BesideEffects(inner)
