"""Models that run another model on changed series: on logarithms, or beside their neighbours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.series.series import Series
from tsl.models.interface import Job, Model, Run, adopted

MOST_NEIGHBOURS = 7
MOST_CANDIDATES = 200
LONGEST_LEAD = 100  # rows by which a neighbour may run ahead of a series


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

    def adopt(self, series: Sequence[Series]) -> "Logged":
        if min(np.nanmin(one.y) for one in series) <= 0:
            raise NotImplementedError
        return Logged(adopted(self.model, in_logs(series)))

    def describe(self) -> str:
        return f"{self.model.describe()}, on logarithms"


@dataclass(frozen=True)
class WithNeighbours:
    """Gives each series the ones that move most like it, at the same times, as past covariates."""

    model: Model
    neighbours: dict[str, tuple[str, ...]]
    scales: dict[str, tuple[float, float]]

    def widened(self, series: Sequence[Series], carried: Sequence[Any]) -> list[tuple[Series, Any]]:
        """Return each series with its neighbours' values, and what to carry to its next rows.

        That is each neighbour's last value so far, and its rows from further on.
        """
        given, results = {one.id: observations(one) for one in series}, []
        for one, before in zip(series, carried, strict=True):
            columns, carry = [], []
            for k, name in enumerate(self.neighbours[one.id]):
                mean, deviation = self.scales[name]
                old = (
                    before[k] if before else (np.array([np.iinfo(np.int64).min]), np.array([mean]))
                )
                new = given.get(name, (old[0][:0], old[1][:0]))
                times, values = np.r_[old[0], new[0]], np.r_[old[1], new[1]]
                places = np.searchsorted(times, one.time[: len(one)], side="right") - 1
                columns.append((values[np.maximum(places, 0)] - mean) / deviation)
                first = max(places[-1] if len(one) else 0, len(times) - LONGEST_LEAD)
                carry.append((times[first:].copy(), values[first:].copy()))
            results.append((replace(one, past=np.column_stack(columns)), carry))
        return results

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        inner, carried = zip(*(state or (None, None) for state in states), strict=True)
        wide, carried = zip(*self.widened(series, carried), strict=True)
        runs = zip(self.model.run(wide, inner), carried, strict=True)
        return [(paths, (state, carry)) for (paths, state), carry in runs]

    def from_start(self, series: Sequence[Series]) -> tuple[Series, ...]:
        return tuple(wide for wide, _ in self.widened(series, [None] * len(series)))

    def describe(self) -> str:
        return f"{self.model.describe()}, across series"


def observations(series: Series) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(series.y)
    return series.time[: len(series)][seen], series.y[seen]


def at_times(series: Series, times: np.ndarray) -> np.ndarray:
    own = series.time[: len(series)]
    places = np.minimum(np.searchsorted(own, times), len(own) - 1)
    return np.where(own[places] == times, series.y[places], np.nan)


def multivariate(job: Job, fit: Callable[[Job], Model]) -> Model:
    """Fit a model that needs several variables: the past covariates, or else other series."""
    series = job.panel.series
    if series[0].past.shape[1]:
        return fit(job)
    if job.catching_up:  # the model's inputs must stay the same series
        earlier = job.previous
        return replace(earlier, model=fit(job.on(earlier.from_start(series), earlier.model)))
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
    scales = {one.id: one.spread() for one in pool}
    shell = WithNeighbours(None, neighbours, scales)  # type: ignore[arg-type]
    return replace(shell, model=fit(job.on(shell.from_start(series), None)))
