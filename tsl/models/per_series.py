"""Models of one series each, and the naive forecast for a series that its model refuses."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.series.panel import can_teach
from datamodules.series.series import Series, after_tail, ahead
from tsl.catalogue import CATALOGUE
from tsl.models.interface import Job, Run
from tsl.parallel import each

LONG = 100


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

    def adopt(self, series: Sequence[Series]) -> "PerSeries":
        """Give each new series the form of an old one, with its own parameters."""
        example = next(
            (m for m in self.models.values() if not isinstance(m, MovingAverage) or m.window > 1),
            NAIVE,
        )
        new = {one.id: attempt(example.refit, one) for one in series}
        return PerSeries(
            self.models | {k: NAIVE if isinstance(m, str) else m for k, m in new.items()}
        )

    def describe(self) -> str:
        counts = Counter(model.describe() for model in self.models.values())
        if len(counts) == 1:
            return next(iter(counts))
        return "; ".join(
            f"{text} ({count} series)" for text, count in counts.most_common(3)
        ) + "; …" * (len(counts) > 3)


NAIVE = MovingAverage(1)


def attempt(fit: Callable[[Series], SeriesModel], series: Series) -> SeriesModel | str:
    """Return the fitted model, or why there is none."""
    try:
        return fit(series) if can_teach(series.training) else NAIVE
    except InputError as error:
        return str(error)


def fit_or_refit(
    fit: Callable[[Series], SeriesModel], least: int, given: tuple[Series, Any]
) -> SeriesModel | str:
    series, earlier = given
    if series.train_end < least:
        return f'"{series.id}" has {series.train_end} training rows, and the model needs {least}.'
    # A long series keeps the form that was chosen for it. A short one may support a better one now.
    keeps = earlier is not None and not isinstance(earlier, MovingAverage) and len(series) > LONG
    found = attempt(earlier.refit if keeps else fit, series)
    return earlier if isinstance(found, str) and earlier is not None else found


def fit_each(job: Job, fit: Callable[[Series], SeriesModel]) -> PerSeries:
    """Fit every series. One that the model refuses gets the naive forecast, unless all do."""
    series, earlier = job.panel.series, job.previous.models if job.catching_up else {}
    work = partial(fit_or_refit, fit, CATALOGUE[job.settings.model].least_rows)
    found = each(work, [(one, earlier.get(one.id)) for one in series], job.settings.jobs, "series")
    refused = {one.id: why for one, why in zip(series, found, strict=True) if isinstance(why, str)}
    if len(refused) == len(series):
        raise InputError(refused[series[0].id])
    if refused:
        log.warning(f"{some(refused, 5)} get the naive forecast: {next(iter(refused.values()))}")
    return PerSeries(
        {
            one.id: NAIVE if isinstance(model, str) else model
            for one, model in zip(series, found, strict=True)
        }
    )
