"""The last stage that moves a forecast is an online head. This is what any such stage has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, zero_filled
from datamodules.numerics.stacked import Ragged, Shared, Stacked
from tsl.heads.delay import Backlog, Feed, Observed
from tsl.heads.online import OnlineHead, State
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.settings import HeadChoice
from tsl.uncertainty.forecast import Forecast


@dataclass(frozen=True)
class WholeState:
    """A user's head's state, for all of a run's series."""

    series: int
    arrays: State


@dataclass(frozen=True)
class LearningState(Stacked):
    backlog: Backlog
    learnt: State | Shared[WholeState]  # of the mixture, only the rows of these series


@dataclass(frozen=True)
class View:
    """A flow as a head sees it."""

    values: Array  # (rows,)
    backbone: Forecast
    forecast: Forecast
    future: Array  # (steps, columns)

    @classmethod
    def cleaned(cls, flow: Flow) -> "View":
        return cls(flow.rows.y, flow.backbone, flow.forecast, flow.rows.future)

    def since_launch(self, flow: Flow, is_launched: BoolArray | bool) -> "View":
        """Blank the zeros before a series' first other value: they say nothing of its demand."""
        if np.all(is_launched):
            return self
        spans = flow.rows.spans
        has_begun = spans.accumulated(np.logical_or, np.abs(self.values) > 0)
        has_begun |= spans.each(np.broadcast_to(is_launched, len(spans)))
        return replace(self, values=np.where(has_begun, self.values, np.nan))

    def rows_of(self, flow: Flow) -> Ragged[Observed]:
        rows = flow.rows
        errors = self.values - self.backbone.one_step(rows)
        return rows.values.with_values(Observed(rows.on_rows(rows.time), errors))

    def feed(self, flow: Flow, alternatives: list[Array]) -> Feed:
        """The head learns from the first origin on, as soon as the rows of a batch have come."""
        rows = self.rows_of(flow)
        origins = self.forecast.origins
        point = self.forecast.point
        stacked = np.stack(alternatives, axis=-1) if alternatives else np.empty((*point.shape, 0))
        return Feed(
            rows=rows,
            values=self.values,
            origins=origins,
            forecast=zero_filled(point),
            scored=flow.scored(),
            alternatives=stacked,
            first_step=origins.spans.each(flow.rows.steps.starts) + origins.values,
            step_times=flow.rows.time,
            step_future=self.future,
            stops=rows.values.time,
        )


class Learning(Stage[LearningState], ABC):
    # What one series teaches it can change another's forecast, so they go through updates together.
    pools_series: ClassVar[bool]

    @property
    @abstractmethod
    def head(self) -> OnlineHead: ...

    @abstractmethod
    def start(self, flow: Flow) -> tuple[Flow, LearningState]: ...

    @abstractmethod
    def advance(self, flow: Flow, state: LearningState) -> tuple[Flow, LearningState]: ...

    def warmed_up(self, flow: Flow) -> tuple[Self, Flow, LearningState]:
        """Follow the held-out forecasts of whole histories, from nothing."""
        series = len(flow.rows)
        blank = replace(self.start(flow)[1], backlog=Backlog.none(series))
        return self, *self.advance(flow, blank)

    def behind_new_model(self, flow: Flow, state: LearningState) -> LearningState:
        """Keep what the head has learnt, but go on from this flow's latest errors."""
        return replace(state, backlog=self.start(flow)[1].backlog)

    def shares(self, state: LearningState) -> dict[str, Array]:
        """Return each proposal's present share in each series."""
        return {name: np.ones(len(state)) for name in self.head.proposals}

    def with_code_of(self, options: HeadChoice) -> Self:
        """Return it with the user's own head, which a stored run cannot hold."""
        return self

    def backlog_of(self, flow: Flow, view: View) -> Backlog:
        return Backlog.after(
            view.rows_of(flow), flow.rows.values.with_values(view.values), self.head
        )
