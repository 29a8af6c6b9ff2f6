"""Take the effect of covariates that are known in advance out of a series, and put it back later.

The effects add to the series or multiply it, whichever fits better.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, at_most
from datamodules.numerics.stacked import ById, Stacked, Subset
from datamodules.series.covariates import FEW_CODES
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.models.effect_regressions import MOST_SERIES, Regressions, whitened
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.models.logarithms import in_logs

if TYPE_CHECKING:
    from tsl.models.interface import TrainedHead
    from tsl.own_code import Own

FEWEST_CASES = 25  # of a flag in the first half of a series, for a flexible model to learn it
LARGEST_LOG = 10.0


def well_attested(panel: Rows, with_flags: bool = True) -> BoolArray:
    """Mark the covariates of which a model can learn more than a fixed effect.

    Those are the continuous ones, and flags that have long varied: not late offers, rare events or
    holidays. A flag has two values, as numbers or as labels.
    """
    sample = at_most(panel, MOST_SERIES)
    early = np.concatenate([series.future[: len(series) // 2] for series in sample])
    every = np.concatenate([series.future[: len(series)] for series in sample])
    columns = panel.future_columns
    columns_of = Counter(column.name for column in columns)
    scarce = {"holidays"}
    for column, values, all_values in zip(columns, early.T, every.T, strict=True):
        _, counts = np.unique(values, return_counts=True)
        cases = (len(values) - counts.max(initial=0)) / len(sample)
        distinct = len(np.unique(all_values))
        continuous = distinct > FEW_CODES
        if not with_flags and distinct == 2 and columns_of[column.name] <= 2:
            scarce.add(column.name)
        if cases < FEWEST_CASES and not continuous:
            scarce.add(column.name)  # all its columns, since they say the same in other ways
    return np.array([column.name not in scarce for column in columns])


@dataclass(frozen=True)
class Effects:
    by_series: ById[Array]  # (series, future columns), in each series' own units
    pooled: Array  # in usual moves
    period: int
    multiplies: bool  # the effects are then on logarithms

    @classmethod
    def of(cls, regressions: Regressions, panel: Panel, left_out: BoolArray) -> "Effects":
        """`left_out` marks the covariates that the model learns by itself."""
        sums = regressions.by_series.leaving_out(left_out)
        pooled = sums.pooled()
        own = sums.shrunk_to(pooled) if len(sums) > 1 else pooled * sums.unit[:, None]
        return cls(ById(panel.series.ids, own), pooled, panel.period, regressions.multiplies)

    def of_new(self, panel: Rows) -> Array:
        if not self.pooled.any():  # the model keeps every covariate for itself
            return np.zeros((len(panel), len(self.pooled)))
        measured = in_logs(panel) if self.multiplies else panel
        return whitened(measured, Split.all_training(panel), self.period).shrunk_to(self.pooled)

    def on(self, panel: Rows, own: Array) -> Array:
        """Return what the covariates add to each step, or multiply it by."""
        total = np.zeros(len(panel.time))
        for column in np.flatnonzero(own.any(axis=0)):
            total += panel.future[:, column] * panel.steps.each(own[:, column])
        return np.exp(total.clip(-LARGEST_LOG, LARGEST_LOG)) if self.multiplies else total

    def taken_out(self, panel: Rows, effect: Array) -> Rows:
        on_rows = panel.on_rows(effect)
        y = panel.y / on_rows if self.multiplies else panel.y - on_rows
        return panel.without_holidays().with_values(y)

    def left_of(self, panel: Panel) -> Panel:
        """Return what the effects leave of the series that they were fitted on."""
        effect = self.on(panel.series, self.by_series.of(panel.series.ids))
        return panel.with_series(self.taken_out(panel.series, effect))


@dataclass(frozen=True)
class EffectsState(Stacked):
    own: Array  # (series, future columns)
    inner: Stacked


@dataclass(frozen=True)
class WithEffects(Model):
    model: Model
    effects: Effects

    def start(self, panel: Rows) -> EffectsState:
        return EffectsState(self.effects.by_series.of(panel.ids), self.model.start(panel))

    def admit(self, panel: Rows) -> Subset:
        own = self.effects.of_new(panel)
        inner = self.model.admit(self.effects.taken_out(panel, self.effects.on(panel, own)))
        if inner.state is None:
            return inner
        return Subset(inner.present, EffectsState(own[inner.present], inner.state))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, EffectsState)
        effect = self.effects.on(panel, state.own)
        plain, inner = self.model.run(self.effects.taken_out(panel, effect), state.inner, request)
        ahead = panel.ahead(effect, request.origins)
        forecast = plain.times(ahead) if self.effects.multiplies else plain.plus(ahead)
        return Output(forecast, EffectsState(state.own, inner))

    def trained_head(self) -> "TrainedHead | None":
        return self.model.trained_head()

    def reads_other_series(self) -> bool:
        return self.model.reads_other_series()

    def with_backbone(self, backbone: "Own") -> "WithEffects":
        return replace(self, model=self.model.with_backbone(backbone))

    def describe(self) -> str:
        return f"{self.model.describe()}, beside the covariates' effects"


@dataclass(frozen=True)
class BesideEffects(Estimator):
    """Fits a model to what the future covariates leave, if there are any."""

    inner: Estimator
    flexible: bool = False
    shared: Regressions | None = None  # of the very rows that it will be given
    keeps_flags: bool = True  # if it is flexible; it sees them either way

    def left_to_the_model(self, panel: Panel) -> BoolArray:
        return well_attested(panel.series, self.keeps_flags) & self.flexible

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Model:
        if not panel.series.future_columns:
            return self.inner.fit(panel, split, context)
        earlier = context.warm_start if isinstance(context.warm_start, WithEffects) else None
        context = replace(context, warm_start=earlier.model if earlier else None)
        multiplicative = earlier.effects.multiplies if earlier else None
        regressions = self.shared or Regressions.of(panel, split, multiplicative)
        effects = Effects.of(regressions, panel, self.left_to_the_model(panel))
        left = effects.left_of(panel)
        return WithEffects(self.inner.fit(left, split, context), effects)

    def most_origins(self, panel: Panel) -> int | None:
        return self.inner.most_origins(panel)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Model:
        if not isinstance(model, WithEffects):
            return self.inner.refit(model, panel, context)
        split = Split.all_training(panel.series)
        regressions = self.shared or Regressions.of(panel, split, model.effects.multiplies)
        # A short catching up cannot learn an effect that was kept from the model so far.
        never_taken_out = model.effects.pooled == 0
        left_out = self.left_to_the_model(panel) & never_taken_out
        effects = Effects.of(regressions, panel, left_out)
        left = effects.left_of(panel)
        return WithEffects(self.inner.refit(model.model, left, context), effects)
