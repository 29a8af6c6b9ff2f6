"""Take the effect of covariates that are known in advance out of a series, and put it back later.

The effects come from a regression with autoregressive errors on the moves (Cochrane and Orcutt
1949), so a few recent offers or holidays are enough to learn from. They add to the series or
multiply it, whichever fits better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, at_most, lag_matrix, windows_of
from datamodules.numerics.ridge import ridge
from datamodules.series.covariates import FEW_CODES
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Estimator, FitContext, Forecast, Model, Output, Request, State
from tsl.models.logarithms import in_logs

if TYPE_CHECKING:
    from tsl.training.network import Backbone

RIDGE = 0.2  # prior precision of an effect, in usual moves
PULL = 4.0  # and of a series' departure from the pooled effect
WHITENING_RIDGE = 0.05 * RIDGE  # only keeps the passes solvable
WHITENING_PASSES = 3
FEWEST_LAGS = 8
LONGEST_DOUBLED_PERIOD = 24  # the errors' lags reach back two seasons up to this length
MOST_ROWS = 20_000
MOST_SERIES = 100  # that decide whether the effects multiply
MOST_ZEROS = 0.01  # of a series whose effects multiply; they count as missing in the regression
FEWEST_CASES = 25  # of a flag in the first half of a series, for a flexible model to learn it
CLEAR_DEVIANCE = 10.0
LARGEST_LOG = 10.0


@dataclass(frozen=True)
class Whitened:
    """One series' regression of moves on the covariates' moves, with its errors made white."""

    gram: Array  # X'X and X'y, over the variance that is left
    cross: Array
    unit: float  # the series' usual move, which y is measured in
    log_variance: float  # of what is left, in the series' own units

    def leaving_out(self, columns: BoolArray) -> "Whitened":
        kept = ~columns
        return replace(self, gram=self.gram * np.outer(kept, kept), cross=self.cross * kept)

    def shrunk_to(self, pooled: Array) -> Array:
        """Return the series' effects in its own units."""
        return self.unit * ridge(self.gram, self.cross + PULL * pooled, PULL)


def error_lags(period: int, rows: int) -> IntArray:
    wanted = 2 * period if period <= LONGEST_DOUBLED_PERIOD else 0
    reach = min(max(wanted, FEWEST_LAGS), rows // 8)
    lags = set(range(1, reach + 1))
    if max(reach, 1) < period < rows / 4:
        lags |= {period - 1, period, period + 1}
    return np.array(sorted(lags), int)


def whitened(series: Series, split: Split, period: int) -> Whitened:
    training = split.training(series)
    unit = split.usual_move(series)
    levels = np.column_stack([training.future[: len(training)], training.y / unit])
    moves = np.diff(levels[-MOST_ROWS:], axis=0)  # the target is the last column
    moves[:, -1] -= np.nansum(moves[:, -1]) / len(moves)
    lags = error_lags(period, len(moves))
    first = int(lags.max(initial=0))
    rows = np.arange(first, len(moves))
    gaps = np.isnan(moves[:, -1])
    white = moves[~gaps]
    moves[gaps] = 0
    for _ in range(WHITENING_PASSES):
        sums = white.T @ white
        effects = ridge(sums[:-1, :-1], sums[:-1, -1], WHITENING_RIDGE)
        errors = moves[:, -1] - moves[:, :-1] @ effects
        earlier = lag_matrix(errors, lags, rows)
        alpha = ridge(earlier.T @ earlier, earlier.T @ errors[rows], 1e-6)
        white = moves[first:].copy()
        for coefficient, lag in zip(alpha.tolist(), lags.tolist(), strict=True):
            white -= coefficient * moves[first - lag : -lag]
    left = white[:, -1] - white[:, :-1] @ effects
    variance = left @ left / max(len(left), 1) + 1e-4
    sums = white.T @ white / variance
    return Whitened(sums[:-1, :-1], sums[:-1, -1], unit, np.log(variance) + 2 * np.log(unit))


def multiplies(panel: Sequence[Series], split: Split, period: int) -> bool:
    """Say whether the regression on logarithms is clearly the likelier one."""
    if any(np.mean(split.training(series).y <= 0) > MOST_ZEROS for series in panel):
        return False
    sample = at_most(panel, MOST_SERIES)
    gain = 0.0
    for series, logs in zip(sample, in_logs(sample), strict=True):
        values = split.training(logs).y[-MOST_ROWS:]
        plain = whitened(series, split, period).log_variance
        logged = whitened(logs, split, period).log_variance + 2 * np.nanmean(values)  # Jacobian
        gain += len(values) * (plain - logged)
    return gain > CLEAR_DEVIANCE


def well_attested(panel: Sequence[Series]) -> BoolArray:
    """Mark the covariates of which a model can learn more than a fixed effect.

    Those are the continuous ones, and flags that have long varied: not late offers, rare events or
    holidays.
    """
    sample = at_most(panel, MOST_SERIES)
    early = np.concatenate([series.future[: len(series) // 2] for series in sample])
    every = np.concatenate([series.future[: len(series)] for series in sample])
    columns = panel[0].future_columns
    scarce = {"holidays"}
    for column, values, all_values in zip(columns, early.T, every.T, strict=True):
        _, counts = np.unique(values, return_counts=True)
        cases = (len(values) - counts.max(initial=0)) / len(sample)
        continuous = len(np.unique(all_values)) > FEW_CODES
        if cases < FEWEST_CASES and not continuous:
            scarce.add(column.name)  # all its columns, since they say the same in other ways
    return np.array([column.name not in scarce for column in columns])


@dataclass(frozen=True)
class Regressions:
    """The costly part of finding the effects, which the members of `auto` share."""

    by_series: dict[str, Whitened]
    multiplies: bool

    @classmethod
    def of(cls, panel: Panel, split: Split, multiplicative: bool | None = None) -> "Regressions":
        if multiplicative is None:
            multiplicative = multiplies(panel.series, split, panel.period)
        measured = in_logs(panel.series) if multiplicative else panel.series
        return cls({s.id: whitened(s, split, panel.period) for s in measured}, multiplicative)


@dataclass(frozen=True)
class Effects:
    by_series: dict[str, Array]  # (future columns,), in each series' own units
    pooled: Array  # in usual moves
    period: int
    multiplies: bool  # the effects are then on logarithms

    @classmethod
    def of(cls, regressions: "Regressions", panel: Panel, left_out: BoolArray) -> "Effects":
        """`left_out` marks the covariates that the model learns by itself."""
        sums = regressions.by_series
        if left_out.all():
            nothing = np.zeros(len(left_out))
            return cls(dict.fromkeys(sums, nothing), nothing, panel.period, regressions.multiplies)
        if left_out.any():
            sums = {name: part.leaving_out(left_out) for name, part in sums.items()}
        gram = np.sum([part.gram for part in sums.values()], axis=0)
        cross = np.sum([part.cross for part in sums.values()], axis=0)
        pooled = ridge(gram, cross, RIDGE)
        by_series = {
            name: part.shrunk_to(pooled) if len(sums) > 1 else pooled * part.unit
            for name, part in sums.items()
        }
        return cls(by_series, pooled, panel.period, regressions.multiplies)

    def with_series(self, panel: Sequence[Series]) -> "Effects":
        if not self.pooled.any():  # the model keeps every covariate for itself
            return replace(self, by_series=self.by_series | {s.id: self.pooled for s in panel})
        split = Split.all_training(panel)
        added = {
            series.id: whitened(series, split, self.period).shrunk_to(self.pooled)
            for series in (in_logs(panel) if self.multiplies else panel)
        }
        return replace(self, by_series=self.by_series | added)

    def on(self, series: Series) -> Array:
        """Return (n + horizon,): what the covariates add to each row, or multiply it by."""
        total = series.future @ self.by_series[series.id]
        return np.exp(total.clip(-LARGEST_LOG, LARGEST_LOG)) if self.multiplies else total

    def taken_out(self, series: Series) -> Series:
        effect = self.on(series)[: len(series)]
        y = series.y / effect if self.multiplies else series.y - effect
        return series.without_holidays().with_values(y)

    def put_back(self, series: Series, forecast: Forecast) -> Forecast:
        effect = windows_of(self.on(series), series.horizon)[forecast.origins]
        return forecast.times(effect) if self.multiplies else forecast.plus(effect)


@dataclass(frozen=True)
class WithEffects(Model[State]):
    model: Model[State]
    effects: Effects

    def run(
        self, panel: Sequence[Series], states: Sequence[State | None], request: Request
    ) -> list[Output[State]]:
        plain = self.model.run(list(map(self.effects.taken_out, panel)), states, request)
        return [
            Output(self.effects.put_back(series, forecast), state)
            for series, (forecast, state) in zip(panel, plain, strict=True)
        ]

    def with_series(self, panel: Sequence[Series]) -> "WithEffects[State] | None":
        effects = self.effects.with_series(panel)
        model = self.model.with_series(list(map(effects.taken_out, panel)))
        return None if model is None else WithEffects(model, effects)

    def trained_head(self) -> ErrorHead | None:
        return self.model.trained_head()

    def with_backbone(self, backbone: "Backbone") -> "WithEffects[State]":
        return replace(self, model=self.model.with_backbone(backbone))

    def describe(self) -> str:
        return f"{self.model.describe()}, beside the covariates' effects"


@dataclass(frozen=True)
class BesideEffects(Estimator[State]):
    """Fits a model to what the future covariates leave, if there are any."""

    inner: Estimator[State]
    flexible: bool = False
    shared: Regressions | None = None  # of the very rows that it will be given

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Model[State]:
        if not panel.series[0].future_columns:
            return self.inner.fit(panel, split, context)
        earlier = context.warm_start if isinstance(context.warm_start, WithEffects) else None
        context = replace(context, warm_start=earlier.model if earlier else None)
        multiplicative = earlier.effects.multiplies if earlier else None
        regressions = self.shared or Regressions.of(panel, split, multiplicative)
        effects = Effects.of(regressions, panel, well_attested(panel.series) & self.flexible)
        left = panel.with_series(map(effects.taken_out, panel.series))
        return WithEffects(self.inner.fit(left, split, context), effects)

    def most_origins(self, panel: Panel) -> int | None:
        return self.inner.most_origins(panel)

    def refit(self, model: Model[State], panel: Panel, context: FitContext) -> Model[State]:
        if not isinstance(model, WithEffects):
            return self.inner.refit(model, panel, context)
        split = Split.all_training(panel.series)
        regressions = self.shared or Regressions.of(panel, split, model.effects.multiplies)
        # A short catching up cannot learn an effect that was kept from the model so far.
        never_taken_out = model.effects.pooled == 0
        left_out = well_attested(panel.series) & never_taken_out & self.flexible
        effects = Effects.of(regressions, panel, left_out)
        left = panel.with_series(map(effects.taken_out, panel.series))
        return WithEffects(self.inner.refit(model.model, left, context), effects)
