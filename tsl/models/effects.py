"""Take the effect of covariates that are known in advance out of a series, and put it back later.

The effects come from a regression with autoregressive errors on the moves (Cochrane and Orcutt
1949), so a few recent offers or holidays are enough to learn from.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.series.covariates import FEW_CODES
from datamodules.series.series import Series, ahead
from tsl.models.interface import Job, Model, Run, adopted

RIDGE = 0.2  # prior precision of an effect, in usual moves
PULL = 4.0  # and of a series' departure from the pooled effect
MOST_ROWS = 20_000


@dataclass(frozen=True)
class WithEffects:
    model: Model
    effects: dict[str, np.ndarray]  # in each series' own units
    pooled: np.ndarray  # in usual moves
    period: int
    passed_on: int  # columns that the model sees too; the rest are holidays

    def without(self, series: Sequence[Series]) -> list[Series]:
        return [
            replace(
                one,
                y=one.y - one.future[: len(one)] @ self.effects[one.id],
                future=one.future[:, : self.passed_on],
            )
            for one in series
        ]

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        runs = self.model.run(self.without(series), states)
        return [
            (paths + ahead(one.future @ self.effects[one.id], one.horizon), state)
            for one, (paths, state) in zip(series, runs, strict=True)
        ]

    def adopt(self, series: Sequence[Series]) -> "WithEffects":
        effects = {
            one.id: own_effects(one, normal_equations(one, self.period), self.pooled)
            for one in series
        }
        shell = replace(self, effects=self.effects | effects)
        return replace(shell, model=adopted(self.model, shell.without(series)))

    def describe(self) -> str:
        return f"{self.model.describe()}, beside the covariates' effects"


def normal_equations(series: Series, period: int) -> np.ndarray:
    """Return [X y]'[X y] of the whitened moves, over the variance that is left."""
    levels = np.c_[series.future[: series.train_end], series.training / series.step_size()]
    moves = np.diff(levels[-MOST_ROWS:], axis=0)
    moves[:, -1] -= np.nan_to_num(moves[:, -1]).mean()
    width = moves.shape[1] - 1
    reach = min(max(2 * period if period <= 24 else 0, 8), len(moves) // 8)
    lags = np.array(
        [
            *range(1, reach + 1),
            *[period - 1, period, period + 1] * (reach < period < len(moves) / 4),
        ],
        int,
    )
    rows = np.arange(lags.max(initial=0), len(moves))
    white, moves = moves[~np.isnan(moves[:, -1])], np.where(np.isnan(moves[:, -1:]), 0, moves)
    for _ in range(3):
        sums = white.T @ white
        effects = np.linalg.solve(sums[:-1, :-1] + 0.05 * RIDGE * np.eye(width), sums[:-1, -1])
        left = moves[:, -1] - moves[:, :-1] @ effects
        earlier = left[rows[:, None] - lags]
        ar = np.linalg.solve(earlier.T @ earlier + 1e-6 * np.eye(len(lags)), earlier.T @ left[rows])
        white = moves[rows] - sum(
            (a * moves[rows - lag] for a, lag in zip(ar, lags, strict=True)), 0 * moves[rows]
        )
    left = white[:, -1] - white[:, :-1] @ effects
    return white.T @ white / (left @ left / max(len(left), 1) + 1e-4)


def own_effects(series: Series, sums: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    gram = sums[:-1, :-1] + PULL * np.eye(len(pooled))
    return series.step_size() * np.linalg.solve(gram, sums[:-1, -1] + PULL * pooled)


def with_effects(job: Job, fit: Callable[[Job], Model], flexible: bool = False) -> Model:
    """Fit a model to what the future covariates leave, if there are any.

    A `flexible` model keeps those that have long varied freely, whose effect may be curved.
    """
    series, schema = job.panel.series, job.panel.schema
    if not series[0].future.shape[1]:
        return fit(job)
    sums = [normal_equations(one, job.panel.period) for one in series]
    early = np.concatenate([one.future[: len(one) // 2] for one in series[:50]])
    for column in np.flatnonzero(
        [flexible and len(np.unique(values)) > FEW_CODES for values in early.T]
    ):
        for own in sums:
            own[column] = own[:, column] = 0
    total = np.sum(sums, axis=0)
    pooled = np.linalg.solve(total[:-1, :-1] + RIDGE * np.eye(len(total) - 1), total[:-1, -1])
    effects = {
        one.id: own_effects(one, own, pooled) if len(series) > 1 else pooled * one.step_size()
        for one, own in zip(series, sums, strict=True)
    }
    passed_on = sum(encoding.width for encoding in schema.future)
    shell = WithEffects(None, effects, pooled, job.panel.period, passed_on)  # type: ignore[arg-type]
    earlier = job.previous if isinstance(job.previous, WithEffects) else None
    inner = job.on(shell.without(series), earlier and earlier.model)
    tested = earlier.without(job.tested) if earlier else ()
    return replace(shell, model=fit(replace(inner, tested=tested)))
