"""Regression of each step's move on basis functions of the lags, with covariates and calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.series.series import Series, after_tail
from datamodules.series.stationarity import reverts_to_mean
from tsl.models.classical.least_squares import (
    PENALTIES,
    LeastSquares,
    fold_losses,
    least_squares,
    note_collinear,
)
from tsl.models.interface import Job, Run

MOST_ROWS = 40_000
MOST_LAGS = 64
TUNING_SERIES = 20


@dataclass(frozen=True)
class Design:
    """The basis functions. Values enter as their distance from the latest, in usual moves."""

    lags: tuple[int, ...]
    basis: str
    degree: int
    level: bool  # whether the series returns to its mean, so that its level tells something
    scales: dict[str, tuple[float, float, float]]  # usual move, mean, deviation

    def rows(
        self, series: Series, state: Any, first: int = 0
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the design from position `first` on, the latest value at each, and the state."""
        size, count = max(*self.lags, 2), len(series) + 1
        unit, mean, deviation = self.scales[series.id]
        known = after_tail(state, np.c_[series.y, series.past, series.future[: len(series)]], size)
        at = np.arange(first, count) + size
        latest = known[at - 1, 0]
        moves = (known[at[:, None] - np.array(self.lags, int), 0] - latest[:, None]) / unit
        moves = np.c_[moves, (latest - mean) / deviation] if self.level else moves
        covariates = known[at - 1, 1:], known[at - 1, 1:] - known[at - 2, 1:]
        parts = [
            np.ones(len(at)),
            moves,
            self.expanded(moves),
            *covariates,
            series.calendar[first:count],
        ]
        return np.column_stack(parts), latest, known[-size:].copy()

    def expanded(self, moves: np.ndarray) -> np.ndarray:
        near = np.clip(moves[:, :8], -10, 10)
        if self.basis == "polynomial":
            return np.column_stack(
                [near[:, :0], *((near / 2) ** k for k in range(2, self.degree + 1))]
            )
        if self.basis == "gaussian":
            centres = np.linspace(-2, 2, self.degree + 2)
            return np.exp(-((near[..., None] - centres) ** 2) / 2).reshape(len(near), -1)
        return near[:, :0]


def step_groups(series: Series) -> list[slice]:
    """Steps share one design, unless each has future covariates of its own."""
    if series.future.shape[1]:
        return [slice(step, step + 1) for step in range(series.horizon)]
    return [slice(0, series.horizon)]


def with_future(design: np.ndarray, series: Series, step: int) -> np.ndarray:
    if not series.future.shape[1]:
        return design
    stop = len(series) + 1 + step
    return np.c_[design, series.future[stop - len(design) : stop]]


@dataclass(frozen=True)
class Regression:
    """One fit to all series for each group of steps, and each series' own departure from it."""

    design: Design
    pooled: tuple[LeastSquares, ...]
    own: dict[str, tuple[np.ndarray, ...]]

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        return [self.run_one(one, state) for one, state in zip(series, states, strict=True)]

    def run_one(self, series: Series, state: Any) -> Run:
        design, latest, state = self.design.rows(series, state)
        own = self.own.get(series.id, [0.0] * len(self.pooled))
        moves = [
            with_future(design, series, steps.start) @ (fit.coefficients + departure)
            for steps, fit, departure in zip(step_groups(series), self.pooled, own, strict=True)
        ]
        return latest[:, None] + self.design.scales[series.id][0] * np.hstack(moves), state

    def adopt(self, series: Sequence[Series]) -> "Regression":
        scales = self.design.scales | {one.id: (one.step_size(), *one.spread()) for one in series}
        return replace(self, design=replace(self.design, scales=scales))

    def describe(self) -> str:
        return (
            f"ridge regression on {len(self.pooled[0].coefficients)} {self.design.basis} basis "
            "functions"
        )


def estimate(series: Sequence[Series], design: Design) -> Regression:
    series = [one.trained_to(one.train_end) for one in series]
    scales = {s.id: (s.step_size(), *s.spread()) for s in series}
    design = replace(design, scales=scales)

    def problem(one: Series, steps: slice, most: int) -> tuple[np.ndarray, np.ndarray]:
        # The first rows have no real lags. Long lags are done without for a while, to keep rows.
        first = max(min(max(design.lags, default=1), len(one) // 3), len(one) - most, 1)
        rows, latest, _ = design.rows(one, None, first)
        targets = (one.targets()[first:, steps] - latest[:, None]) / scales[one.id][0]
        kept = ~np.isnan(targets).all(axis=1)
        return with_future(rows, one, steps.start)[kept], targets[kept]

    pooled, own = [], {one.id: [] for one in series if len(series) > 1}  # type: ignore[var-annotated]
    for steps in step_groups(series[0]):
        sample = series[:: max(1, len(series) * 100 // MOST_ROWS)]
        problems = [problem(one, steps, MOST_ROWS // len(sample)) for one in sample]
        # In time order across series, so that a fold is a period and not a set of series.
        order = np.argsort(
            np.concatenate([np.linspace(0, 1, len(x)) for x, _ in problems]), kind="stable"
        )
        rows, targets = (np.concatenate(parts)[order] for parts in zip(*problems, strict=True))
        if len(rows) == 0:
            raise InputError("No training row has a value that far ahead; lower --horizon.")
        fit = least_squares(rows, targets, PENALTIES[fold_losses(rows, targets).argmin()])
        pooled.append(fit)
        if not own:
            continue
        tuning = problems[:: max(1, len(problems) // TUNING_SERIES)]
        losses = [fold_losses(x, y - x @ fit.coefficients) for x, y in tuning if len(x)]
        penalty = PENALTIES[np.sum(losses, axis=0).argmin()]
        for one in series:
            x, y = problem(one, steps, MOST_ROWS)
            own[one.id].append(least_squares(x, y - x @ fit.coefficients, penalty).coefficients)
    return Regression(design, tuple(pooled), {name: tuple(parts) for name, parts in own.items()})


def lags_for(job: Job, rows: int) -> tuple[int, ...]:
    """Return the lags after the first: the latest few, and a season back from each step."""
    lags = set(range(2, job.settings.lags + 1))
    for period in job.panel.seasons:
        if 2.5 * period <= rows:
            lags |= set(range(max(2, period - min(job.settings.horizon, MOST_LAGS)), period + 2))
        if period <= MOST_LAGS // 2 and 5 * period <= rows:
            lags |= set(range(2, 2 * period + 2))
    return tuple(sorted(lags)) or (2,)


def fit_regression(job: Job) -> Regression:
    series, settings = job.panel.series, job.settings
    sample = series[:: max(1, len(series) // TUNING_SERIES)]
    level = bool(np.mean([reverts_to_mean(one) for one in sample]) >= 0.8)
    degree = 2 if settings.degree == "auto" else int(settings.degree)
    lags = lags_for(job, int(np.median([one.train_end for one in series])))
    note_collinear(job)
    return estimate(series, Design(lags, settings.basis, degree, level, {}))
