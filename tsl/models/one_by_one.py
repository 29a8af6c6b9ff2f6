"""Models that are written for one series, with a state of any shape."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, Objects
from datamodules.numerics.stacked import Stacked, Subset, objects
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from tsl.models.interface import Model, Output, Request
from tsl.uncertainty.forecast import Forecast


class ModelState:
    """All that a model carries from one row of a series to the next. Its size does not grow."""


State = TypeVar("State", bound=ModelState)
Own = TypeVar("Own")


class Filtered(NamedTuple, Generic[State]):
    points: Array  # (origins, horizon)
    state: State  # after the rows
    offsets: Array | None = None  # as in `Forecast`


class OwnParameters(ABC, Generic[Own]):
    """A model with parameters for each series. They travel in the series' state."""

    @abstractmethod
    def own(self, name: str) -> Own: ...

    @abstractmethod
    def with_own(self, by_id: dict[str, Own]) -> Self:
        """Return the model of these series alone."""

    @abstractmethod
    def own_of_new(self, panel: Rows) -> Mapping[str, Own]:
        """Estimate the parameters of series that the fit did not have."""


@dataclass(frozen=True)
class EachState(Stacked):
    own: Objects  # the series' parameters, or None
    carried: Objects  # its `ModelState`, or None before its first row


class SeriesBySeries(Model, Generic[State]):
    """A model whose state is one object for each series."""

    @abstractmethod
    def run_each(
        self, panel: Rows, states: Sequence[State | None], request: Request
    ) -> list[Filtered[State]]: ...

    def start(self, panel: Rows) -> EachState:
        nothing = np.full(len(panel), None, object)
        own = objects(map(self.own, panel.ids)) if isinstance(self, OwnParameters) else nothing
        return EachState(own, nothing)

    def admit(self, panel: Rows) -> Subset:
        if isinstance(self, OwnParameters):
            return Subset.of_all(self.with_own(dict(self.own_of_new(panel))).start(panel))
        return super().admit(panel)

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, EachState)
        model = self
        if isinstance(self, OwnParameters):
            model = self.with_own(dict(zip(panel.ids, state.own, strict=True)))
        results = model.run_each(panel, state.carried.tolist(), request)
        points = np.concatenate([np.empty((0, panel.horizon)), *(r.points for r in results)])
        offsets = [result.offsets for result in results if result.offsets is not None]
        forecast = Forecast(request.origins, points, np.concatenate(offsets) if offsets else None)
        return Output(forecast, EachState(state.own, objects(r.state for r in results)))


class OneByOne(SeriesBySeries[State]):
    """A model that gains nothing from taking several series at once."""

    @abstractmethod
    def run_one(self, series: Series, state: State | None, origins: IntArray) -> Filtered[State]:
        """Take the rows on from the state, or from the series' start if that is None."""

    def run_each(
        self, panel: Rows, states: Sequence[State | None], request: Request
    ) -> list[Filtered[State]]:
        origins = request.origins.spans.split(request.origins.values)
        return list(map(self.run_one, panel, states, origins))
