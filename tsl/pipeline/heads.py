"""Choose the head on held-out errors: the paper's, the one that keeps learning, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from tsl.autoregression.feeds import Memory
from tsl.autoregression.head import ErrorHead, Errors, fit_head
from tsl.autoregression.online import OnlineHead
from tsl.pipeline.stages import fixed_correction, online_correction
from tsl.settings import Settings
from tsl.uncertainty.calibration import HeldOut
from tsl.uncertainty.quantiles import Offsets

CLEAR_GAIN = 0.01  # of the online head over the fixed one, which is simpler and quicker
MOST_FORECASTS = 300_000  # that the online head is tried on
MOST_ROWS = 10_000


@dataclass(frozen=True)
class Trial:
    """A model's forecasts from the last origins of a series, in the units that it sees."""

    series: Series
    points: Array  # (origins, horizon)
    held_out_from: int  # the model had not been trained on the rows from here on
    unit: float  # the series' usual move
    offsets: Offsets | None = None

    def held_out(self, points: Array) -> HeldOut:
        """Return the held-out part of these forecasts, which end at the present as ours do."""
        return HeldOut(self.series, points[self.held_out_from - len(self.series) - 1 :])

    def errors(self, judged_from: int) -> Errors:
        """Return the errors for a fixed head, which is solved on the rows before `judged_from`."""
        every = HeldOut(self.series, self.points)
        return Errors(self.series.id, every.errors() / self.unit, judged_from - every.start)


@dataclass(frozen=True)
class Heads:
    fixed: ErrorHead
    corrected: list[HeldOut]
    online: OnlineHead | None = None
    memories: Sequence[Memory | None] = ()


def no_head(panel: Sequence[Series]) -> ErrorHead:
    return ErrorHead(0, {series.id: np.zeros((series.horizon, 0)) for series in panel})


def fixed_head(
    trials: Sequence[Trial], panel: Panel, settings: Settings, memorises: bool
) -> ErrorHead:
    unasked = settings.head == settings.order == "auto"
    if settings.order == 0 or settings.head == "online" or (memorises and unasked):
        return no_head(panel.series)
    if memorises:  # it has held-out errors alone: one half to solve on, one to judge by
        errors = [trial.errors((trial.held_out_from + len(trial.series)) // 2) for trial in trials]
    else:
        errors = [trial.errors(trial.held_out_from) for trial in trials]
    return fit_head(errors, settings, panel.seasons)


def choose_heads(
    trials: Sequence[Trial], fixed: ErrorHead, panel: Panel, settings: Settings
) -> Heads:
    """Return the fixed head, unless the online one is asked for or does clearly better."""
    corrected = [
        trial.held_out(fixed_correction(fixed, trial.series, trial.points, np.empty(0)).points)
        for trial in trials
    ]
    uncorrected = [trial.held_out(trial.points) for trial in trials]
    if settings.order != 0 and settings.head == "online":
        return learnt_online(uncorrected, panel, settings)
    if not (settings.head == settings.order == "auto" and settings.catch_up):
        return Heads(fixed, corrected)

    latest = [HeldOut(held.series, held.points[-MOST_ROWS:]) for held in uncorrected]
    stride = 1 + sum(held.points.size for held in latest) // MOST_FORECASTS
    sampled = learnt_online(latest[::stride], panel, settings)
    if not error_ratio(sampled.corrected, corrected[::stride]) < 1 - CLEAR_GAIN:
        return Heads(fixed, corrected)
    saw_all = stride == 1 and all(len(held.points) <= MOST_ROWS for held in uncorrected)
    return sampled if saw_all else learnt_online(uncorrected, panel, settings)


def error_ratio(challenger: Sequence[HeldOut], holder: Sequence[HeldOut]) -> float:
    """Return the mean over series of the ratio of RMSEs, on the challenger's origins."""
    ratios = []
    for new, old in zip(challenger, holder, strict=True):
        old_loss = np.nansum(HeldOut(old.series, old.points[-len(new.points) :]).errors() ** 2)
        if old_loss > 0:
            ratios.append(np.sqrt(np.nansum(new.errors() ** 2) / old_loss))
    return float(np.mean(ratios or [1]))


def followed_by(head: OnlineHead, forecasts: Sequence[HeldOut]) -> Heads:
    panel = [held.series for held in forecasts]
    points = [held.points for held in forecasts]
    head, corrections = online_correction(head, panel, points, [None] * len(panel))
    corrected = [HeldOut(s, c.points) for s, c in zip(panel, corrections, strict=True)]
    return Heads(no_head(panel), corrected, head, [c.memory for c in corrections])


def learnt_online(forecasts: Sequence[HeldOut], panel: Panel, settings: Settings) -> Heads:
    """Return the online head after it has followed these forecasts from nothing."""
    names = [held.series.id for held in forecasts]
    head = OnlineHead.start(names, panel.schema.clock.step, panel.period, max(settings.orders))
    return followed_by(head, forecasts)


def with_memories_of(heads: Heads, forecasts: Sequence[HeldOut]) -> Heads:
    """Give the online head another model's latest errors to go on from, and teach it nothing."""
    assert heads.online is not None
    return replace(heads, memories=followed_by(heads.online, forecasts).memories)
