"""The default head as a stage. It sees the series as the model does."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.by_series import last_values
from datamodules.series.clock import Clock
from tsl.heads.default import Recipe
from tsl.heads.delay import Answer, Backlog, Delay
from tsl.heads.mixture import Mixture
from tsl.heads.online import State
from tsl.heads.replacements import MODEL_ALONE
from tsl.heads.states import SeriesAxes
from tsl.models.interface import Occasion
from tsl.pipeline.stages.flow import Flow
from tsl.pipeline.stages.learning import Learning, LearningState, View

WARM_UP_BATCHES = 24  # at most: enough for a clear record, and quick on any history


@dataclass(frozen=True)
class MixtureStage(Learning):
    """The panel's part of it is learnt at the fit, and stays. So each series can go its own way."""

    pools_series: ClassVar[bool] = False

    recipe: Recipe
    clock: Clock
    horizon: int
    # It learns the errors of the members that take part in updates, so it corrects their share.
    share_in_updates: float = 1.0
    panel: State | None = None  # None while it is still being learnt

    @cached_property
    def head(self) -> Mixture:
        return self.recipe.head(pools=self.panel is None)

    @cached_property
    def delay(self) -> Delay:
        axes = SeriesAxes.of(self.head, self.horizon)
        return Delay(self.head, self.clock, axes, self.panel is None, ("shares",))

    def of_series(self, state: State) -> State:
        return {name: own for name, own in state.items() if self.delay.axes.is_per_series(name)}

    def ageing(self, history: Flow) -> State:
        """A model is old once as many rows have come as it had, and the naive forecast at once."""
        return {
            "age": 1.0 * ~history.modelled,
            "ageing": self.recipe.batch_rows / history.rows.lengths,
        }

    def behind_new_model(self, flow: Flow, state: LearningState) -> LearningState:
        """Go through the new model's latest forecasts too, which shows what it no longer needs."""
        assert isinstance(state.learnt, dict)
        assert self.panel is not None
        before = self.panel | self.head.without_takeovers(state.learnt)
        before["ageing"] = np.zeros(len(state))
        answer = self.hurried(flow).answer(flow, before, Backlog.none(len(flow.rows)))
        return LearningState(answer.backlog, self.of_series(answer.state) | self.ageing(flow))

    def hurried(self, flow: Flow) -> Self:
        """Return it with batches that are long enough to go through these forecasts quickly."""
        origins = flow.forecast.origins
        lengths = flow.rows.lengths
        first = origins.spans.reduced(np.minimum, origins.values, lengths.max(initial=0))
        batch_rows = int((lengths - first).max(initial=0)) // WARM_UP_BATCHES
        recipe = replace(self.recipe, batch_rows=max(self.recipe.batch_rows, batch_rows))
        return replace(self, recipe=recipe)

    def start(self, flow: Flow) -> tuple[Flow, LearningState]:
        blank = self.of_series(self.head.start(len(flow.rows), self.horizon)) | self.ageing(flow)
        view = View.cleaned(flow).since_launch(flow, False)
        return flow, LearningState(self.backlog_of(flow, view), blank)

    def warmed_up(self, flow: Flow) -> tuple[Self, Flow, LearningState]:
        series = len(flow.rows)
        blank = self.head.start(series, self.horizon)
        answer = self.hurried(flow).answer(flow, blank, Backlog.none(series))
        own = self.of_series(answer.state)
        panel = {name: values for name, values in answer.state.items() if name not in own}
        state = LearningState(answer.backlog, own | self.ageing(flow))
        return replace(self, panel=panel), self.corrected(flow, answer, 1.0), state

    def advance(self, flow: Flow, state: LearningState) -> tuple[Flow, LearningState]:
        assert isinstance(state.learnt, dict)
        assert self.panel is not None
        answer = self.answer(flow, self.panel | state.learnt, state.backlog)
        share = 1.0 if flow.request.occasion is Occasion.UPDATE else self.share_in_updates
        after = LearningState(answer.backlog, self.of_series(answer.state))
        return self.corrected(flow, answer, share), after

    def answer(self, flow: Flow, state: State, backlog: Backlog) -> Answer:
        regressors = self.recipe.regressors
        assert regressors is not None
        # Held-out forecasts come without their members, and a refit may have dropped some.
        members = [] if flow.backbone.members is None else list(flow.backbone.members)
        alternatives = members + [flow.forecast.point] * regressors.alternatives
        alternatives = alternatives[: regressors.alternatives]
        if self.recipe.offers_model_alone:
            alternatives.append(flow.backbone.point)
        is_launched = backlog.has_values()
        view = View.cleaned(flow).since_launch(flow, is_launched)
        feed = view.feed(flow, alternatives)
        if not is_launched.all():  # a forecast from before a launch has nothing to teach
            lasts = last_values(
                feed.rows.with_values(view.values), np.where(is_launched, 0, np.nan)
            )
            feed.scored[np.isnan(lasts[flow.rows.origin_numbers(feed.origins)])] = False
        return self.delay.advance(state, backlog, feed)

    def corrected(self, flow: Flow, answer: Answer, share: float) -> Flow:
        if not len(answer.corrections):
            return flow
        own = dict(zip(self.head.proposals, answer.notes["shares"].T, strict=True))
        kept = 1 - own.pop(MODEL_ALONE, 0.0)
        shares = {name: kept * earlier for name, earlier in flow.shares.items()} | own
        flow = replace(flow, shares=shares)
        if not answer.corrections.any():
            return flow
        return replace(flow, forecast=flow.forecast.plus(share * answer.corrections))

    def shares(self, state: LearningState) -> dict[str, Array]:
        assert isinstance(state.learnt, dict)
        return dict(zip(self.head.proposals, state.learnt["shares"].T, strict=True))
