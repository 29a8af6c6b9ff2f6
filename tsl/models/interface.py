"""What every model is: an `Estimator` fits a `Model`, which answers a `Request` with a `Forecast`.

Origin j of a series is the moment just before its row j, so n rows have n + 1 origins.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import gcd, inf
from pathlib import Path
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.autoregression.head import ErrorHead

if TYPE_CHECKING:
    from tsl.training.network import Backbone

EXAMINED_SERIES = 800  # that members are weighed on; more add little, since they share their shocks


@dataclass(frozen=True)
class Forecast:
    origins: IntArray  # (origins,), rising
    point: Array  # (origins, horizon)
    quantiles: Array | None = None  # (origins, horizon, PROBABILITIES)

    @classmethod
    def picked(cls, origins: IntArray, every_point: Array) -> "Forecast":
        """Return the forecast at these origins, from a model that has worked out all of them."""
        if len(origins) == len(every_point):
            return cls(origins, every_point)
        return cls(origins, every_point[origins])

    def plus(self, shift: Array) -> "Forecast":
        quantiles = None if self.quantiles is None else self.quantiles + shift[..., None]
        return Forecast(self.origins, self.point + shift, quantiles)

    def times(self, factor: Array) -> "Forecast":
        quantiles = None if self.quantiles is None else self.quantiles * factor[..., None]
        return Forecast(self.origins, self.point * factor, quantiles)


@dataclass(frozen=True)
class Request:
    """The origins that are wanted of each series, by id. One that is not named gets all."""

    origins: Mapping[str, IntArray] = field(default_factory=dict)
    final: bool = False  # the user's own forecast, which no costly member may sit out

    @classmethod
    def starting_at(
        cls, panel: Sequence[Series], first: Mapping[str, int], stride: int = 1
    ) -> "Request":
        """With a `stride`, only origins that have a row to be scored on are wanted."""
        present = 1 if stride == 1 else 0
        return cls({s.id: np.arange(first[s.id], len(s) + present, stride) for s in panel})

    @classmethod
    def latest(cls, panel: Sequence[Series], rows: int) -> "Request":
        """Ask for the present, and for the origins of so many rows before it."""
        return cls.starting_at(panel, {series.id: max(0, len(series) - rows) for series in panel})

    @classmethod
    def nothing(cls, panel: Sequence[Series]) -> "Request":
        """Ask only for the states after the rows."""
        return cls({series.id: np.empty(0, int) for series in panel})

    def origins_of(self, series: Series) -> IntArray:
        if series.id in self.origins:
            return self.origins[series.id]
        return np.arange(len(series) + 1)


class ModelState:
    """All that a model carries from one row of a series to the next. Its size does not grow."""


State = TypeVar("State", bound=ModelState)


class Output(NamedTuple, Generic[State]):
    forecast: Forecast
    state: State  # after the rows


class Model(ABC, Generic[State]):
    """A fitted model: a causal filter, and a frozen dataclass that can be stored."""

    @abstractmethod
    def run(
        self, panel: Sequence[Series], states: Sequence[State | None], request: Request
    ) -> list[Output[State]]:
        """Take each series' rows on from its state, or from its start if that is None."""

    @abstractmethod
    def describe(self) -> str: ...

    def with_series(self, panel: Sequence[Series]) -> Self | None:
        """Return the model ready for series that it has never seen, or None if it cannot be."""
        return None

    def trained_head(self) -> ErrorHead | None:
        """Return the error head that was trained together with the model, if one was."""
        return None

    def pretrained_share(self) -> float:
        """Return the weight of a member that joined after the calibration, and needs none."""
        return 0.0

    def with_backbone(self, backbone: "Backbone") -> Self:
        """Return the model with the user's own module, which a stored run cannot hold."""
        return self

    def among_others(self) -> "Model[ModelState]":
        """Let unlike models stand side by side. Each only ever gets its own state back."""
        return cast(Model[ModelState], self)


class OneByOne(Model[State]):
    """A model that gains nothing from taking several series at once."""

    @abstractmethod
    def run_one(self, series: Series, state: State | None, origins: IntArray) -> Output[State]: ...

    def run(
        self, panel: Sequence[Series], states: Sequence[State | None], request: Request
    ) -> list[Output[State]]:
        return [
            self.run_one(series, state, request.origins_of(series))
            for series, state in zip(panel, states, strict=True)
        ]


@dataclass(frozen=True)
class TestRows:
    """Series as a model knew them, with the rows that it was tested on held out."""

    panel: Sequence[Series]
    split: Split


@dataclass(frozen=True)
class FitContext:
    """Where and how a fit runs, as against what it is fitted to."""

    folder: Path | None = None  # for checkpoints and TensorBoard events
    resume: bool = False
    jobs: int | str = 1
    warm_start: object = None  # a model of an earlier history, which a network may start from
    tested: TestRows | None = None  # in a refit: further evidence for the weights of members
    deadline: float = inf  # by `time.time()`: when the whole fit should end, for a model that minds

    def share_of_the_time(self, share: float) -> float:
        """Return the moment at which so much of the time that is left has gone."""
        return time.time() + share * max(self.deadline - time.time(), 0)

    def of_member(self) -> "FitContext":
        return FitContext(jobs=self.jobs)


class Estimator(ABC, Generic[State]):
    """Holds a model's settings. The panels that it is given have no test rows."""

    @abstractmethod
    def fit(self, panel: Panel, split: Split, context: FitContext) -> Model[State]:
        """Learn from the training rows. The rest may choose between alternatives."""

    def refit(self, model: Model[State], panel: Panel, context: FitContext) -> Model[State]:
        """Learn from all rows. An estimator that made choices in `fit` keeps those of `model`."""
        return self.fit(panel, Split.all_training(panel.series), context)

    def most_origins(self, panel: Panel) -> int | None:
        """Return how many origins a costly model can be scored at, over all series."""
        return None

    def among_others(self) -> "Estimator[ModelState]":
        return cast(Estimator[ModelState], self)


def stride_for(
    panel: Sequence[Series], split: Split, most: int | None, seasons: Sequence[int]
) -> int:
    """Return the rows between held-out origins, so that they are few enough and see all seasons."""
    origins = sum(len(series) - split.training_rows(series) for series in panel)
    stride = 1 if most is None else max(1, -(-origins // most))
    while any(gcd(stride, period) > 1 for period in seasons):
        stride += 1
    return stride


def run_from_start(
    model: Model[State], panel: Sequence[Series], request: Request
) -> list[Output[State]]:
    """Run whole series. Nothing precedes the first row, so origin 0 has no forecast."""
    outputs = model.run(panel, [None] * len(panel), request)
    for index, (forecast, state) in enumerate(outputs):  # in place, to save memory
        point = np.array(forecast.point, float)
        point[forecast.origins == 0] = np.nan
        outputs[index] = Output(replace(forecast, point=point), state)
    return outputs


def held_out_errors(model: Model[State], panel: Sequence[Series], split: Split) -> list[Array]:
    """Return each series' errors (origins, horizon), from the origins of its held-out rows."""
    outputs = run_from_start(model, panel, Request.starting_at(panel, split.validation_start))
    return [
        (series.targets()[forecast.origins] - forecast.point)[:-1]
        for series, (forecast, _) in zip(panel, outputs, strict=True)
    ]
