"""Cleaning, model, head and intervals as one filter, for the backtest and for `update`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.errors import log, some
from datamodules.series.cleaning import Cleaned, Event, Screen, cleaned
from datamodules.series.series import Series
from tsl.autoregression.drift import Watch
from tsl.autoregression.head import ErrorHead
from tsl.autoregression.online import OnlineHead
from tsl.autoregression.regressors import Feed, Memory
from tsl.models.interface import Model, Run
from tsl.models.per_series import NAIVE
from tsl.pipeline.calibration import first_tracker
from tsl.pipeline.intervals import Calibration, Tracker
from tsl.pipeline.limits import Extent, Limits, unsafe

SIDES = np.array([-1, 1]).reshape(2, 1, 1, 1)


@dataclass(frozen=True)
class Cursor:
    """All that is carried from one row of a series to the next."""

    model: Any
    errors: np.ndarray | None
    tracker: Tracker
    extent: Extent | None = None  # format 1 had none of these
    screen: Screen | None = None
    memory: Memory | None = None
    watch: Watch | None = None


@dataclass(frozen=True)
class Stretch:
    """The forecasts over n rows of a series, in its own units."""

    backbone: np.ndarray  # (n + 1, horizon)
    forecast: np.ndarray  # (n + 1, horizon)
    bounds: np.ndarray  # (2, n, horizon, levels), or for the next path alone if there are no rows
    events: tuple[Event, ...]  # outliers, shifts and alarms
    cursor: Cursor


@dataclass(frozen=True)
class Engine:
    model: Model
    head: ErrorHead  # which also lists the series that the model knows
    calibration: Calibration
    online: OnlineHead | None = None
    limits: Limits = Limits()
    period: int = 1
    peaks: tuple[int, ...] | None = None  # periods of real peaks, if series are cleaned

    def backbone(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        """Run the model on the series that it knows, and the naive forecast on others."""
        known = [i for i, one in enumerate(series) if one.id in self.head.alpha]
        runs = (
            self.model.run([series[i] for i in known], [states[i] for i in known]) if known else []
        )
        found = dict(zip(known, runs, strict=True))
        return [
            found[i] if i in found else NAIVE.run(series[i], states[i]) for i in range(len(series))
        ]

    def advance(
        self,
        series: Sequence[Series],
        cursors: Sequence[Cursor],
        levels: Sequence[float] | None = None,
    ) -> tuple["Engine", list[Stretch]]:
        """Take new rows. With `levels`, there are none, and the next path gets those intervals."""
        cleans = [cleaned(one, cursor.screen) for one, cursor in zip(series, cursors, strict=True)]
        seen = [clean.series for clean in cleans]
        with np.errstate(over="ignore", invalid="ignore"):
            runs = self.backbone(seen, [cursor.model for cursor in cursors])
        extents = [
            (c.extent or Extent(-np.inf, np.inf, whole=False)).along(
                np.where(np.isnan(own.y), np.nan, one.y)
            )
            for one, own, c in zip(series, seen, cursors, strict=True)
        ]
        replaced: set[str] = set()

        def guarded(index: int, paths: np.ndarray) -> np.ndarray:
            clean, extent = cleans[index], extents[index][0]
            if (bad := unsafe(clean.restored(paths), extent)).any():
                replaced.add(clean.series.id)
                paths = np.where(bad[:, None], clean.as_seen(extent[2]), paths)
            return paths

        backbones = [guarded(index, paths) for index, (paths, _) in enumerate(runs)]
        fixed = [
            self.head.correct(one.id, paths, one.y, cursor.errors)
            for one, paths, cursor in zip(seen, backbones, cursors, strict=True)
        ]
        online, corrected, memories = (
            self.online,
            [paths for paths, _ in fixed],
            [c.memory for c in cursors],
        )
        if online:
            online, corrected, memories = follow_online(online, seen, backbones, memories)
        corrected = [guarded(index, paths) for index, paths in enumerate(corrected)]
        if replaced:
            log.warning(
                f"Forecasts of {some(sorted(replaced), 5)} were not finite or far outside their "
                "history, and were replaced by the last value."
            )
        if levels is None:
            intervals = self.calibration.follow(
                [c.tracker for c in cursors], corrected, [one.y for one in seen]
            )
        else:
            intervals = [
                (self.calibration.widths(c.tracker, paths[0], levels)[:, None], c.tracker)
                for c, paths in zip(cursors, corrected, strict=True)
            ]
        stretches = []
        for i, (clean, cursor) in enumerate(zip(cleans, cursors, strict=True)):
            (extent, after), (widths, tracker), one = extents[i], intervals[i], clean.series
            backbone, forecast = (
                self.limits.clipped(clean.restored(paths[i]), extent[0])
                for paths in (backbones, corrected)
            )
            issued = slice(0, widths.shape[1])
            bounds = forecast[issued, :, None] + SIDES * widths * clean.factor[issued, :, None]
            watch, alarms = (
                cursor.watch.advance(one.y - backbones[i][:-1, 0]) if cursor.watch else (None, [])
            )
            events = (*clean.events, *((int(one.time[row]), kind) for row, kind in alarms))
            cursor = Cursor(
                runs[i][1],
                fixed[i][1],
                tracker,
                cursor.extent and after,
                clean.screen,
                memories[i],
                watch,
            )
            stretches.append(
                Stretch(
                    backbone,
                    forecast,
                    self.limits.intervals(bounds, forecast[issued], extent[:, issued]),
                    events,
                    cursor,
                )
            )
        return replace(self, online=online), stretches

    def start(self, cleans: Sequence[Cleaned], given: Sequence[Series]) -> list[Cursor]:
        """Return the cursors after the rows of series that were not calibrated on."""
        series = [
            replace(clean.series, wanted_from=max(0, len(clean.series) - self.head.order))
            for clean in cleans
        ]
        calibration, cursors = self.calibration, []
        for clean, raw, (paths, state) in zip(
            cleans, given, self.backbone(series, [None] * len(series)), strict=True
        ):
            one = clean.series
            skill = calibration.skill if one.id in self.head.alpha else 1.0
            tracker = first_tracker(one.y, self.period, skill, one.horizon, calibration.levels)
            errors = self.head.correct(one.id, paths, one.y, None)[1]
            cursors.append(
                Cursor(
                    state, errors, tracker, extent_of(raw, clean), clean.screen, None, Watch.start()
                )
            )
        return cursors


def extent_of(given: Series, clean: Cleaned) -> Extent:
    return Extent().along(np.where(np.isnan(clean.series.y), np.nan, given.y))[1]


def follow_online(
    head: OnlineHead,
    series: Sequence[Series],
    paths: Sequence[np.ndarray],
    memories: Sequence[Memory | None],
) -> tuple[OnlineHead, list[np.ndarray], list[Any]]:
    """Correct paths that cover the last rows of each series."""
    feeds = []
    for one, own, memory in zip(series, paths, memories, strict=True):
        start, (origin, step) = (
            len(one) + 1 - len(own),
            np.indices(own.shape, np.int32).reshape(2, -1),
        )
        before = (
            memory.time[-1:]
            if memory and len(memory.time)
            else one.time[start : start + 1] - head.step
        )
        feeds.append(
            Feed(
                one.id,
                np.r_[before, one.time[start : len(one)]],
                one.y[start:],
                origin,
                step + 1,
                own.ravel(),
            )
        )
    head, shifts, after = head.advance(feeds, memories)
    return (
        head,
        [own + shift[:, 0].reshape(own.shape) for own, shift in zip(paths, shifts, strict=True)],
        after,
    )
