"""Choose the head on held-out errors: the paper's, the one that keeps learning, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.series.series import Series
from tsl.autoregression.head import ErrorHead, Errors, fit_head
from tsl.autoregression.online import OnlineHead
from tsl.catalogue import CATALOGUE
from tsl.models.interface import Job, Model
from tsl.pipeline.engine import follow_online

CLEAR_GAIN = 0.01
MOST_FORECASTS = 300_000  # that the online head is tried on
MOST_ROWS = 10_000


@dataclass(frozen=True)
class Choice:
    fixed: ErrorHead
    corrected: list[np.ndarray]  # the held-out paths
    online: OnlineHead | None = None
    memories: Sequence[Any] = ()


def memorises(job: Job) -> bool:
    own_window = hasattr(job.backbone, "make")
    return own_window or (job.backbone is None and CATALOGUE[job.settings.model].memorises)


def own_head(model: Any) -> ErrorHead | None:
    """Return the head that a network was trained with, if it was."""
    return own_head(model.model) if hasattr(model, "effects") else getattr(model, "head", None)


def no_head(series: Sequence[Series]) -> ErrorHead:
    return ErrorHead(0, {one.id: np.zeros((one.horizon, 0)) for one in series})


def errors_of(
    series: Sequence[Series], paths: Sequence[np.ndarray], splits: Sequence[int]
) -> list[Errors]:
    """Return the errors of paths that cover the last rows of each series."""
    return [
        Errors(
            one.id,
            (one.targets()[-len(own) :] - own)[:-1] / one.step_size(),
            split - (len(one) + 1 - len(own)),
        )
        for one, own, split in zip(series, paths, splits, strict=True)
    ]


def fixed_head(
    job: Job, model: Model, paths: Sequence[np.ndarray], starts: Sequence[int]
) -> ErrorHead:
    series, settings = job.panel.series, job.settings
    if head := own_head(model):
        return head
    if (
        settings.order == 0
        or settings.head == "online"
        or (memorises(job) and settings.head == settings.order == "auto")
    ):
        return no_head(series)
    if memorises(job):  # it has held-out errors alone: one half to solve on, one to judge by
        starts = [(start + len(one)) // 2 for one, start in zip(series, starts, strict=True)]
    return fit_head(errors_of(series, paths, starts), settings, job.panel.seasons)


def choose_head(
    job: Job, model: Model, paths: Sequence[np.ndarray], starts: Sequence[int]
) -> Choice:
    """`paths` cover the last rows of each series, and are held out from `starts` on."""
    series, settings = job.panel.series, job.settings
    fixed = fixed_head(job, model, paths, starts)
    held = [
        own[start - len(one) - 1 :] for one, own, start in zip(series, paths, starts, strict=True)
    ]
    corrected = [
        fixed.correct(one.id, own, one.y[len(one) + 1 - len(own) :], None)[0][-len(part) :]
        for one, own, part in zip(series, paths, held, strict=True)
    ]
    may_learn = settings.head == "online" or (
        settings.head == settings.order == "auto" and settings.catch_up
    )
    if not may_learn or settings.order == 0:
        return Choice(fixed, corrected)

    if settings.head == "online":
        return online_choice(job, series, held)
    some = slice(None, None, 1 + sum(own[-MOST_ROWS:].size for own in held) // MOST_FORECASTS)
    trial = online_choice(job, series[some], [own[-MOST_ROWS:] for own in held[some]])
    ratios = []
    for one, online, other in zip(series[some], trial.corrected, corrected[some], strict=True):
        targets = one.targets()[-len(online) :]
        losses = [np.nansum((targets - own[-len(online) :]) ** 2) for own in (online, other)]
        ratios += [np.sqrt(losses[0] / losses[1])] if losses[1] > 0 else []
    if not np.mean(ratios or [1]) < 1 - CLEAR_GAIN:
        return Choice(fixed, corrected)
    return (
        trial
        if some.step == 1 and max(map(len, held)) <= MOST_ROWS
        else online_choice(job, series, held)
    )


def online_choice(job: Job, series: Sequence[Series], paths: Sequence[np.ndarray]) -> Choice:
    """Return the online head after it has followed these paths from nothing."""
    step, order = job.panel.schema.clock.step, max(job.settings.orders)
    head = OnlineHead.start([one.id for one in series], step, job.panel.period, order)
    head, corrected, memories = follow_online(head, series, paths, [None] * len(series))
    return Choice(no_head(series), corrected, head, memories)


def after_catching_up(job: Job, choice: Choice, paths: Sequence[np.ndarray]) -> Choice:
    """Give the online head the new model's latest errors: the old one's may be mended by now.

    It also learns afresh from them, unless the model can hide its errors on training rows.
    """
    series = job.panel.series
    if not memorises(job):
        return online_choice(job, series, paths)
    assert choice.online is not None
    return replace(
        choice, memories=follow_online(choice.online, series, paths, [None] * len(series))[2]
    )
