"""Take the effect of covariates that are known in advance out of a series, and put it back later.

The effects come from a regression with autoregressive errors on the moves (Cochrane and Orcutt
1949), so a few recent offers or holidays are enough to learn from. They add to the series or
multiply it, whichever fits better.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.series.covariates import FEW_CODES
from datamodules.series.series import Series, ahead
from tsl.models.interface import Job, Model, Run, adopted
from tsl.models.wrappers import in_logs

RIDGE = 0.2  # prior precision of an effect, in usual moves
PULL = 4.0  # and of a series' departure from the pooled effect
MOST_ROWS = 20_000
MOST_ZEROS = 0.01  # of a series whose effects multiply; they count as missing in the regression
CLEAR_DEVIANCE = 10.0
LARGEST_LOG = 10.0


@dataclass(frozen=True)
class WithEffects:
    model: Model
    effects: dict[str, np.ndarray]  # in each series' own units
    pooled: np.ndarray  # in usual moves
    period: int
    passed_on: int  # columns that the model sees too; the rest are holidays
    product: bool = False  # the effects are then on logarithms

    def effect_on(self, series: Series) -> np.ndarray:
        total = series.future @ self.effects[series.id]
        return np.exp(total.clip(-LARGEST_LOG, LARGEST_LOG)) if self.product else total

    def without(self, series: Sequence[Series]) -> list[Series]:
        take_out = np.divide if self.product else np.subtract
        return [
            replace(
                one,
                y=take_out(one.y, self.effect_on(one)[: len(one)]),
                future=one.future[:, : self.passed_on],
            )
            for one in series
        ]

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        runs = self.model.run(self.without(series), states)
        put_back = np.multiply if self.product else np.add
        return [
            (put_back(paths, ahead(self.effect_on(one), one.horizon)), state)
            for one, (paths, state) in zip(series, runs, strict=True)
        ]

    def adopt(self, series: Sequence[Series]) -> "WithEffects":
        effects = {
            one.id: own_effects(one, normal_equations(one, self.period)[0], self.pooled)
            for one in (in_logs(series) if self.product else series)
        }
        shell = replace(self, effects=self.effects | effects)
        return replace(shell, model=adopted(self.model, shell.without(series)))

    def describe(self) -> str:
        return f"{self.model.describe()}, beside the covariates' effects"


def normal_equations(series: Series, period: int) -> tuple[np.ndarray, float]:
    """Return [X y]'[X y] of the whitened moves over the variance that is left, and its log."""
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
    variance = left @ left / max(len(left), 1) + 1e-4
    return white.T @ white / variance, np.log(variance) + 2 * np.log(series.step_size())


def multiplies(series: Sequence[Series], period: int) -> bool:
    """Say whether the regression on logarithms is clearly the likelier one."""
    if any(np.mean(one.training <= 0) > MOST_ZEROS for one in series):
        return False
    sample, gain = series[:: 1 + len(series) // 100], 0.0
    for one, logged in zip(sample, in_logs(sample), strict=True):
        jacobian = 2 * np.nanmean(logged.training[-MOST_ROWS:])
        plain, in_log = (normal_equations(form, period)[1] for form in (one, logged))
        gain += min(one.train_end, MOST_ROWS) * (plain - in_log - jacobian)
    return gain > CLEAR_DEVIANCE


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
    earlier = job.previous if isinstance(job.previous, WithEffects) else None
    product = earlier.product if earlier else multiplies(series, job.panel.period)
    measured = in_logs(series) if product else series
    sums = [normal_equations(one, job.panel.period)[0] for one in measured]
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
        for one, own in zip(measured, sums, strict=True)
    }
    passed_on = sum(encoding.width for encoding in schema.future)
    shell = WithEffects(None, effects, pooled, job.panel.period, passed_on, product)  # type: ignore[arg-type]
    inner = job.on(shell.without(series), earlier and earlier.model)
    tested = earlier.without(job.tested) if earlier else ()
    return replace(shell, model=fit(replace(inner, tested=tested)))
