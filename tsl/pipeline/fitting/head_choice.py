"""Choose the head on held-out errors: the paper's, the one that keeps learning, another or none."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, Protocol, Self, TypeVar

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Stacked
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from tsl.autoregression.head import ErrorHead, Errors, fit_head, refit_head
from tsl.autoregression.online import OnlineHead
from tsl.pipeline.stages.flow import Flow
from tsl.pipeline.stages.heads import FixedHead, HeadStage, LearningHead, OnlineState
from tsl.settings import Settings
from tsl.uncertainty.forecast import Forecast, HeldOut

if TYPE_CHECKING:
    from tsl.models.interface import TrainedHead
    from tsl.pipeline.stages.other_heads import OtherHead

Solved = TypeVar("Solved", bound="FixedHead | OtherHead")

CLEAR_GAIN = 0.01  # of the online head over the fixed one, which is simpler and quicker
MOST_FORECASTS = 300_000  # that the online head is tried on
MOST_ROWS = 10_000
ONLINE_ROWS = 500  # that the online head looks back


@dataclass(frozen=True)
class Record:
    """A model's forecasts from every origin of each series' last rows, in the units it sees."""

    rows: Rows
    forecast: Forecast
    start: IntArray  # it had not been trained on the rows from here on
    memorises: bool  # so that it has no honest errors before those

    def held_out(self, forecast: Forecast | None = None) -> HeldOut:
        return HeldOut(self.rows, (forecast or self.forecast).since(self.start), self.start)

    @property
    def judged_from(self) -> IntArray:
        """With held-out errors alone, one half is to solve on, and one to judge by."""
        return (self.start + self.rows.lengths) // 2 if self.memorises else self.start

    def errors(self, units: Array, judged_from: IntArray) -> list[Errors]:
        """Return the errors for a fixed head, which is solved on the rows before `judged_from`."""
        origins = self.forecast.origins
        errors = self.forecast.errors(self.rows)
        errors /= origins.spans.each(units)[:, None]
        solved_on = judged_from - origins.values[origins.spans.starts]
        by_series = zip(self.rows.ids, origins.spans.split(errors), solved_on.tolist(), strict=True)
        return [Errors(name, values[:-1], rows) for name, values, rows in by_series]


class Choice(Protocol):
    """A head, and the held-out forecasts as it corrects them."""

    @property
    def corrected(self) -> HeldOut: ...

    @property
    def lookback(self) -> int: ...

    def caught_up(
        self, first: Record, refitted: Record, trained: "TrainedHead | None", settings: Settings
    ) -> "Choice": ...

    def state(self, final: Record) -> tuple[HeadStage, Stacked]: ...


@dataclass(frozen=True)
class SolvedChoice(Generic[Solved]):
    """Of a head that is solved once, and whose state is the latest errors."""

    head: Solved
    corrected: HeldOut

    @classmethod
    def of(cls, head: Solved, record: Record) -> Self:
        flow = Flow.after_model(record.rows, record.forecast)
        flow, _ = head.advance(flow, head.blank_state(flow))
        return cls(head, record.held_out(flow.forecast))

    @property
    def lookback(self) -> int:
        return self.head.lookback

    def state(self, final: Record) -> tuple[HeadStage, Stacked]:
        return self.head, self.head.start(Flow.after_model(final.rows, final.forecast))[1]


@dataclass(frozen=True)
class FixedChoice(SolvedChoice[FixedHead]):
    def caught_up(
        self, first: Record, refitted: Record, trained: "TrainedHead | None", settings: Settings
    ) -> "FixedChoice":
        """Solve again, on the refitted model's errors unless that can hide them on these rows."""
        if not self.head.fitted.order:
            return self
        record = first if first.memorises else refitted
        if not isinstance(trained, ErrorHead):
            errors = record.errors(record.rows.usual_moves(), record.rows.lengths)
            trained = refit_head(self.head.fitted, errors, settings)
        return replace(self, head=FixedHead(trained))


@dataclass(frozen=True)
class OnlineChoice:
    head: LearningHead
    corrected: HeldOut
    learnt: OnlineState
    lookback: int = ONLINE_ROWS

    @classmethod
    def of(cls, held: HeldOut, panel: Panel, settings: Settings) -> "OnlineChoice":
        """Return the head after it has followed these forecasts from nothing."""
        names = held.panel.ids.tolist()
        blank = OnlineHead.start(names, panel.schema.clock.step, panel.period, max(settings.orders))
        blank = replace(blank, learns_before_gaps=False)
        return cls.following(LearningHead(blank), blank, held)

    @classmethod
    def following(cls, head: LearningHead, shared: OnlineHead, held: HeldOut) -> "OnlineChoice":
        origins = held.forecast.origins
        first = origins.values[origins.spans.starts]
        alone = replace(held, start=first).alone()
        flow, blank = head.start(Flow.after_model(alone.panel, alone.forecast))
        flow, learnt = head.advance(flow, replace(blank, shared=shared))
        return cls(head, replace(held, forecast=flow.forecast.renumbered(first)), learnt)

    def caught_up(
        self, first: Record, refitted: Record, trained: "TrainedHead | None", settings: Settings
    ) -> "OnlineChoice":
        """Learn afresh from the refitted model's errors, or else only go on from its latest."""
        shared = self.learnt.shared if first.memorises else self.head.blank
        learnt = self.following(self.head, shared, refitted.held_out()).learnt
        return replace(self, learnt=replace(learnt, shared=shared) if first.memorises else learnt)

    def state(self, final: Record) -> tuple[HeadStage, Stacked]:
        return self.head, self.learnt


def fixed_head(record: Record, units: Array, panel: Panel, settings: Settings) -> FixedHead:
    unasked = settings.head == settings.order == "auto"
    if settings.order == 0 or settings.head == "online" or (record.memorises and unasked):
        return FixedHead.none()
    return FixedHead(fit_head(record.errors(units, record.judged_from), settings, panel.seasons))


def chosen_head(record: Record, head: FixedHead, panel: Panel, settings: Settings) -> Choice:
    """Return the fixed head, unless the online one is asked for or does clearly better."""
    uncorrected = record.held_out()
    if settings.order != 0 and settings.head == "online":
        return OnlineChoice.of(uncorrected, panel, settings)
    fixed = FixedChoice.of(head, record)
    if not (settings.head == settings.order == "auto" and settings.catch_up):
        return fixed

    first = np.maximum(record.start, record.rows.lengths + 1 - MOST_ROWS)
    latest = latest_part(uncorrected, first)
    stride = 1 + latest.forecast.point.size // MOST_FORECASTS
    sample = np.arange(0, len(record.rows), stride)
    sampled = OnlineChoice.of(latest.take(sample), panel, settings)
    holder = latest_part(fixed.corrected, first).take(sample)
    if not error_ratio(sampled.corrected, holder) < 1 - CLEAR_GAIN:
        return fixed
    saw_all = stride == 1 and (first == record.start).all()
    return sampled if saw_all else OnlineChoice.of(uncorrected, panel, settings)


def latest_part(held: HeldOut, first: IntArray) -> HeldOut:
    return HeldOut(held.panel, held.forecast.since(first), first)


def error_ratio(challenger: HeldOut, holder: HeldOut) -> float:
    """Return the mean over series of the ratio of RMSEs."""
    spans = holder.forecast.origins.spans
    new, old = (spans.sums(np.nansum(held.errors**2, axis=1)) for held in (challenger, holder))
    return float(np.sqrt(new[old > 0] / old[old > 0]).mean()) if old.any() else 1.0
