"""The one interface of every model, neural or classical."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.panel import Panel
from datamodules.series import Series
from tsl.settings import Settings

Run = tuple[np.ndarray, Any]


class Model(Protocol):
    """A fitted model is a causal filter, and a frozen dataclass that can be stored."""

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        """Return, for each series of n rows, its paths (n + 1, horizon) and the state after it.

        Path j forecasts rows j, j + 1, ... from the rows before j. A state of None starts a
        series; otherwise the rows continue from that state, whose size does not grow.
        """

    def refit(self, series: Sequence[Series]) -> "Model":
        """Return the model estimated on these training rows, or itself if that is not cheap."""

    def describe(self) -> str: ...


@dataclass(frozen=True)
class Job:
    """What a model is fitted from. The panel stops before the test split."""

    panel: Panel
    settings: Settings
    folder: Path | None = None  # for checkpoints and TensorBoard events
    backbone: Any = None  # the user's own module
    previous: Model | None = None  # to start from

    def member(self, **changes: Any) -> "Job":
        """Return the job of a member of a combination, whose head belongs to the whole."""
        return Job(self.panel, replace(self.settings, order=0, weighting="uniform", **changes))


class SeriesModel(Protocol):
    """A model of one series; `PerSeries` makes a `Model` of them."""

    def run(self, series: Series, state: Any) -> Run: ...

    def refit(self, series: Series) -> "SeriesModel": ...

    def describe(self) -> str: ...


@dataclass(frozen=True)
class PerSeries:
    models: dict[str, SeriesModel]

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        return [
            self.models[one.id].run(one, state) for one, state in zip(series, states, strict=True)
        ]

    def refit(self, series: Sequence[Series]) -> "PerSeries":
        def refitted(one: Series) -> SeriesModel:
            try:
                return self.models[one.id].refit(one)
            except InputError:  # newer rows may rule the model out; the earlier fit still runs
                return self.models[one.id]

        return PerSeries({one.id: refitted(one) for one in series})

    def describe(self) -> str:
        counts = Counter(model.describe() for model in self.models.values())
        if len(counts) == 1:
            return next(iter(counts))
        return "; ".join(
            f"{text} ({count} series)" for text, count in counts.most_common(3)
        ) + "; …" * (len(counts) > 3)


def fit_each(series: Sequence[Series], fit: Callable[[Series], SeriesModel]) -> PerSeries:
    """Fit every series. One that the model refuses gets the naive forecast, unless all do."""
    from tsl.classical.smoothing import MovingAverage

    models: dict[str, SeriesModel] = {}
    refused: dict[str, InputError] = {}
    for one in series:
        try:
            models[one.id] = fit(one)
        except InputError as error:
            models[one.id], refused[one.id] = MovingAverage(1), error
    if len(refused) == len(series):
        raise refused[series[0].id]
    if refused:
        log.warning(f"{some(refused, 5)} get the naive forecast: {next(iter(refused.values()))}")
    return PerSeries(models)


def from_start(model: Model, series: Sequence[Series]) -> list[Run]:
    """Run whole series. Nothing precedes the first row, so it has no forecast."""
    runs = [
        (np.array(paths, float), state) for paths, state in model.run(series, [None] * len(series))
    ]
    for paths, _ in runs:
        paths[0] = np.nan
    return runs
