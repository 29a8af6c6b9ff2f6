"""Models of one series each, and the naive forecast for a series that its model refuses."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.series.series import Series, after_tail, ahead
from tsl.models.interface import Run


def flat(levels: np.ndarray, horizon: int) -> np.ndarray:
    return np.repeat(levels[:, None], horizon, axis=1)


@dataclass(frozen=True)
class MovingAverage:
    window: int

    def run(self, series: Series, state: Any) -> Run:
        values = after_tail(state, series.y, self.window)
        return flat(ahead(values, self.window).mean(axis=1), series.horizon), values[
            -self.window :
        ].copy()

    def refit(self, series: Series) -> "MovingAverage":
        return self

    def describe(self) -> str:
        return (
            "the last value" if self.window == 1 else f"the mean of the last {self.window} values"
        )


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
