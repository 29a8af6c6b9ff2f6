"""Models of one series each, and the naive forecast for a series that its model refuses."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, cast

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array, IntArray, windows_of
from datamodules.numerics.stacked import Ragged, Subset
from datamodules.series.panel import Panel, can_teach
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.catalogue import CATALOGUE
from tsl.compute.parallel import each
from tsl.models.interface import Estimator, FitContext, Model
from tsl.models.one_by_one import Filtered, ModelState, OneByOne, OwnParameters, State
from tsl.models.recent import RecentRows, after_recent

SETTLED_ROWS = 100  # a longer series keeps its form in a refit; a shorter may support a better one
DESCRIBED = 3  # forms that a summary names


class SeriesModel(ABC, Generic[State]):
    """A cheap model of one series. `PerSeries` makes a `Model` of such."""

    @abstractmethod
    def filter(self, series: Series, state: State | None) -> Filtered[State]:
        """Return the forecasts from every origin."""

    @abstractmethod
    def describe(self) -> str: ...

    def refit(self, series: Series) -> "SeriesModel[State]":
        """Return the same form with parameters from all rows of this series."""
        return self

    def among_others(self) -> "SeriesModel[ModelState]":
        return cast(SeriesModel[ModelState], self)


def flat(levels: Array, horizon: int) -> Array:
    return np.repeat(levels[:, None], horizon, axis=1)


@dataclass(frozen=True)
class MovingAverage(SeriesModel[RecentRows]):
    window: int

    def filter(self, series: Series, state: RecentRows | None) -> Filtered[RecentRows]:
        values = after_recent(state, series.y, self.window)
        means = windows_of(values, self.window).mean(axis=1)
        return Filtered(flat(means, series.horizon), RecentRows.last(values, self.window))

    def describe(self) -> str:
        if self.window == 1:
            return "the last value"
        return f"the mean of the last {self.window} values"


NAIVE = MovingAverage(1).among_others()


def is_naive(model: SeriesModel[ModelState]) -> bool:
    return isinstance(model, MovingAverage) and model.window == 1


@dataclass(frozen=True)
class PerSeries(OneByOne[ModelState], OwnParameters[SeriesModel[ModelState]]):
    models: dict[str, SeriesModel[ModelState]]

    def run_one(
        self, series: Series, state: ModelState | None, origins: IntArray
    ) -> Filtered[ModelState]:
        every = self.models[series.id].filter(series, state)
        return Filtered(every.points[origins], every.state)

    def own(self, name: str) -> SeriesModel[ModelState]:
        return self.models[name]

    def with_own(self, by_id: dict[str, SeriesModel[ModelState]]) -> "PerSeries":
        return PerSeries(by_id)

    def own_of_new(self, panel: Rows) -> dict[str, SeriesModel[ModelState]]:
        """Give each new series the form of an old one, with its own parameters."""
        example = next((model for model in self.models.values() if not is_naive(model)), NAIVE)
        return {series.id: attempt(example.refit, series).model for series in panel}

    def admit(self, panel: Rows) -> Subset:
        return super().admit(panel) if self.models else Subset.of_none(len(panel))

    def describe(self) -> str:
        return summary_of(Counter(model.describe() for model in self.models.values()))


def summary_of(counts: Counter[str]) -> str:
    """Name the commonest forms, from their counts."""
    if len(counts) == 1:
        return next(iter(counts))
    forms = [f"{form} ({count} series)" for form, count in counts.most_common(DESCRIBED)]
    return "; ".join([*forms, "…"] if len(counts) > DESCRIBED else forms)


@dataclass(frozen=True)
class Attempt:
    model: SeriesModel[ModelState]
    refusal: str | None = None  # why the naive forecast stands in


def attempt(estimate: Callable[[Series], SeriesModel[State]], series: Series) -> Attempt:
    if not can_teach(Ragged.of([series.y])).all():
        return Attempt(NAIVE)
    try:
        return Attempt(estimate(series).among_others())
    except InputError as error:
        return Attempt(NAIVE, str(error))


class Task(NamedTuple):
    series: Series  # the rows to learn from
    earlier: SeriesModel[ModelState] | None


@dataclass(frozen=True)
class EachSeries(Estimator, Generic[State]):
    """Fits every series. One that the model refuses gets the naive forecast, unless all do."""

    name: str  # in the catalogue
    estimate: Callable[[Series, int], SeriesModel[State]]  # from a series and its season

    def fit(self, panel: Panel, split: Split, context: FitContext) -> PerSeries:
        tasks = [Task(split.training(series), None) for series in panel.series]
        return self.fit_all(tasks, panel, context)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> PerSeries:
        assert isinstance(model, PerSeries)
        tasks = [Task(series, model.models.get(series.id)) for series in panel.series]
        return self.fit_all(tasks, panel, context)

    def fit_all(self, tasks: list[Task], panel: Panel, context: FitContext) -> PerSeries:
        work = partial(self.fit_one, period=min(panel.seasons, default=1))
        names = [task.series.id for task in tasks]
        attempts = dict(zip(names, each(work, tasks, context.jobs, "series"), strict=True))
        refusals = {name: tried.refusal for name, tried in attempts.items() if tried.refusal}
        if refusals:
            reason = next(iter(refusals.values()))
            if len(refusals) == len(tasks):
                raise InputError(reason)
            log.warning(f"{some(refusals, 5)} get the naive forecast: {reason}")
        return PerSeries({name: tried.model for name, tried in attempts.items()})

    def fit_one(self, task: Task, period: int) -> Attempt:
        series, earlier = task
        least = CATALOGUE[self.name].supports.least_rows
        if len(series) < least:
            lack = f'"{series.id}" has {len(series)} training rows, and the model needs {least}.'
            return Attempt(NAIVE, lack)
        if earlier and not isinstance(earlier, MovingAverage) and len(series) > SETTLED_ROWS:
            tried = attempt(earlier.refit, series)
        else:
            tried = attempt(lambda rows: self.estimate(rows, period), series)
        return Attempt(earlier) if earlier and tried.refusal else tried
