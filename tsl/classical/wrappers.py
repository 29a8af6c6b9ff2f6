"""Models that run another model on changed series: on logarithms, or beside their neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.series import Series, filled_forward
from tsl.model import Job, Model, Run

MOST_NEIGHBOURS = 7
MOST_CANDIDATES = 200


def in_logs(series: Sequence[Series]) -> tuple[Series, ...]:
    """Return the logarithms. A later value of zero or less counts as missing."""
    return tuple(replace(one, y=np.log(np.where(one.y > 0, one.y, np.nan))) for one in series)


@dataclass(frozen=True)
class Logged:
    model: Model

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        return [
            (np.exp(np.minimum(paths, 300)), state)
            for paths, state in self.model.run(in_logs(series), states)
        ]

    def refit(self, series: Sequence[Series]) -> "Logged":
        model = self.model.refit(in_logs(series))
        return self if model is self.model else Logged(model)

    def describe(self) -> str:
        return f"{self.model.describe()}, on logarithms"


@dataclass(frozen=True)
class WithNeighbours:
    """Gives each series the ones that move most like it, at the same times, as past covariates."""

    model: Model
    neighbours: dict[str, tuple[str, ...]]
    scales: dict[str, tuple[float, float]]

    def widened(self, series: Sequence[Series], lasts: Sequence[Any]) -> tuple[Series, ...]:
        by_id, result = {one.id: one for one in series}, []
        for one, last in zip(series, lasts, strict=True):
            columns = [
                self.values_at(by_id.get(name), one.time[: len(one)])
                for name in self.neighbours[one.id]
            ]
            result.append(
                replace(
                    one,
                    past=filled_forward(np.column_stack(columns), 0.0 if last is None else last),
                )
            )
        return tuple(result)

    def values_at(self, series: Series | None, times: np.ndarray) -> np.ndarray:
        if series is None or len(series) == 0:
            return np.full(len(times), np.nan)
        mean, deviation = self.scales[series.id]
        return (at_times(series, times) - mean) / deviation

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        inner, lasts = zip(*(state or (None, None) for state in states), strict=True)
        wide = self.widened(series, lasts)
        return [
            (paths, (state, one.past[-1].copy() if len(one) else last))
            for one, last, (paths, state) in zip(
                wide, lasts, self.model.run(wide, inner), strict=True
            )
        ]

    def refit(self, series: Sequence[Series]) -> "WithNeighbours":
        model = self.model.refit(self.widened(series, [None] * len(series)))
        return self if model is self.model else replace(self, model=model)

    def describe(self) -> str:
        return f"{self.model.describe()}, across series"


def at_times(series: Series, times: np.ndarray) -> np.ndarray:
    own = series.time[: len(series)]
    places = np.minimum(np.searchsorted(own, times), len(own) - 1)
    return np.where(own[places] == times, series.y[places], np.nan)


def multivariate(job: Job, fit: Callable[[Job], Model]) -> Model:
    """Fit a model that needs several variables: the past covariates, or else other series."""
    series = job.panel.series
    if series[0].past.shape[1]:
        return fit(job)
    if len(series) == 1:
        raise InputError(
            f"--model {job.settings.model} needs more than one variable; add covariates with "
            "--past, give it several series, or choose another model."
        )
    pool = [one.trained_to(one.train_end) for one in series[:: -(-len(series) // MOST_CANDIDATES)]]
    neighbours = {}
    for one in series:
        others = [other for other in pool if other.id != one.id]
        moves = np.nan_to_num(
            np.diff([at_times(other, one.time[: one.train_end]) for other in others])
        )
        likeness = np.abs(moves @ np.nan_to_num(np.diff(one.training))) / (
            np.linalg.norm(moves, axis=1) + 1e-300
        )
        neighbours[one.id] = tuple(others[i].id for i in np.argsort(-likeness)[:MOST_NEIGHBOURS])
    scales = {one.id: (float(np.nanmean(one.y)), float(np.nanstd(one.y))) for one in pool}
    shell = WithNeighbours(None, neighbours, scales)  # type: ignore[arg-type]
    wide = replace(job.panel, series=shell.widened(series, [None] * len(series)))
    return replace(shell, model=fit(replace(job, panel=wide)))
