"""Give a model that needs several variables the series that move most like each one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Objects
from datamodules.numerics.stacked import Stacked, objects
from datamodules.series.edges import Observations
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.series import Column, Series
from datamodules.series.split import Split, Units
from tsl.models.interface import Estimator, FitContext, Model, Output, Request

MOST_NEIGHBOURS = 7
MOST_CANDIDATES = 200
LONGEST_LEAD = 100  # rows by which a neighbour may run ahead of a series
EARLIEST = np.iinfo(np.int64).min


class Widened(NamedTuple):
    series: Series  # with its neighbours as past covariates
    carried: tuple[Observations, ...]  # each one's last value so far, and its rows further on


@dataclass(frozen=True)
class Neighbourhood:
    neighbours: dict[str, tuple[str, ...]]
    units: dict[str, Units]

    @classmethod
    def of(cls, panel: Sequence[Series], split: Split) -> "Neighbourhood":
        stride = -(-len(panel) // MOST_CANDIDATES)
        pool = [split.training(series) for series in panel[::stride]]
        neighbours = {series.id: most_alike(split.training(series), pool) for series in panel}
        return cls(neighbours, {series.id: Units.of(series) for series in pool})

    def widened(
        self, panel: Sequence[Series], carried: Sequence[tuple[Observations, ...] | None]
    ) -> list[Widened]:
        arrived = {series.id: without_gaps(series) for series in panel}
        return [
            self.widened_one(series, before, arrived)
            for series, before in zip(panel, carried, strict=True)
        ]

    def widened_one(
        self,
        series: Series,
        before: tuple[Observations, ...] | None,
        arrived: dict[str, Observations],
    ) -> Widened:
        names = self.neighbours[series.id]
        columns = []
        carried = []
        for number, name in enumerate(names):
            units = self.units[name]
            at_its_mean = Observations(np.array([EARLIEST]), np.array([units.mean]))
            known = before[number] if before else at_its_mean
            if name in arrived:
                known = known.then(arrived[name])
            latest = np.searchsorted(known.time, series.time[: len(series)], side="right") - 1
            columns.append((known.y[np.maximum(latest, 0)] - units.mean) / units.deviation)
            still_needed = len(known.time) - (latest[-1] if len(series) else 0)
            carried.append(known.latest(min(still_needed, LONGEST_LEAD)))
        described = tuple(Column(name, "neighbour") for name in names)
        wide = replace(series, past=np.column_stack(columns), past_columns=described)
        return Widened(wide, tuple(carried))

    def from_start(self, panel: Panel) -> Panel:
        widened = self.widened(panel.series, [None] * len(panel.series))
        return panel.with_series(series for series, _ in widened)


def without_gaps(series: Series) -> Observations:
    seen = ~np.isnan(series.y)
    return Observations(series.time[: len(series)][seen], series.y[seen])


def most_alike(series: Series, pool: Sequence[Series]) -> tuple[str, ...]:
    """Return the ids of the series whose moves are most correlated with this one's."""
    others = [other for other in pool if other.id != series.id]
    times = series.time[: len(series)]
    moves = np.nan_to_num(np.diff([Observations.of(other).at(times) for other in others]))
    overlap = np.abs(moves @ np.nan_to_num(np.diff(series.y)))
    likeness = overlap / (np.linalg.norm(moves, axis=1) + 1e-300)
    return tuple(others[index].id for index in np.argsort(-likeness)[:MOST_NEIGHBOURS])


@dataclass(frozen=True)
class NeighbourState(Stacked):
    inner: Stacked
    carried: Objects  # as in `Widened`, or None before the first row


@dataclass(frozen=True)
class WithNeighbours(Model):
    model: Model
    neighbourhood: Neighbourhood

    def start(self, panel: Rows) -> NeighbourState:
        return NeighbourState(self.model.start(panel), np.full(len(panel), None, object))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, NeighbourState)
        widened = self.neighbourhood.widened(panel, state.carried.tolist())
        wide = Rows.of(part.series for part in widened)
        forecast, inner = self.model.run(wide, state.inner, request)
        return Output(forecast, NeighbourState(inner, objects(part.carried for part in widened)))

    def reads_other_series(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{self.model.describe()}, across series"


@dataclass(frozen=True)
class Multivariate(Estimator):
    """Fits a model that needs several variables: the covariates, or else other series."""

    name: str
    inner: Estimator
    uses_future: bool = False

    def has_variables(self, panel: Panel) -> bool:
        example = panel.series[0]
        return bool(example.past_columns or (self.uses_future and example.future_columns))

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Model:
        if self.has_variables(panel):
            return self.inner.fit(panel, split, context)
        if len(panel.series) == 1:
            raise InputError(
                f"--model {self.name} needs more than one variable; add covariates with "
                "--past, give it several series, or choose another model."
            )
        neighbourhood = Neighbourhood.of(panel.series, split)
        model = self.inner.fit(neighbourhood.from_start(panel), split, context)
        return WithNeighbours(model, neighbourhood)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Model:
        if not isinstance(model, WithNeighbours):
            return self.inner.refit(model, panel, context)
        # The model's inputs must stay the same series.
        inner = self.inner.refit(model.model, model.neighbourhood.from_start(panel), context)
        return replace(model, model=inner)
