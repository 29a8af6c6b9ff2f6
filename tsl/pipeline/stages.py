"""The stages that every forecast goes through, each a function of new rows and a state.

    clean → model → guard → head → guard → intervals → limits,    and the drift detector beside

Until the last stage, forecasts are in the units that the model sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.cleaning import Cleaned
from datamodules.series.closures import Closures
from datamodules.series.outliers import OutlierFilter
from datamodules.series.series import Series
from tsl.autoregression.drift import DriftDetector
from tsl.autoregression.feeds import Feed, Memory
from tsl.autoregression.head import ErrorHead
from tsl.autoregression.online import OnlineHead
from tsl.models.interface import Forecast, ModelState
from tsl.uncertainty.conformal import ConformalState
from tsl.uncertainty.limits import Extent, Extents
from tsl.uncertainty.quantiles import Offsets


@dataclass(frozen=True)
class SeriesState:
    """All that is carried from one row of a series to the next: a part for each stage."""

    outlier_filter: OutlierFilter | None  # None if the series is not cleaned
    extent: Extent
    model: ModelState
    errors: Array  # the latest one-step errors, for the fixed head
    memory: Memory | None  # for the online head
    conformal: ConformalState
    drift: DriftDetector
    closures: Closures | None = None  # None if zeros are taken as they come


@dataclass(frozen=True)
class Prepared:
    """New rows of a series after cleaning."""

    clean: Cleaned
    extents: Extents

    @classmethod
    def of(cls, given: Series, clean: Cleaned, before: Extent) -> "Prepared":
        tame = np.where(np.isnan(clean.series.y), np.nan, given.y)
        return cls(clean, before.along(tame))

    @property
    def series(self) -> Series:
        return self.clean.series

    def restored_offsets(self, offsets: Offsets) -> Offsets:
        return offsets.times(self.clean.factors_at(offsets.origins))

    def offsets_as_seen(self, offsets: Offsets) -> Offsets:
        return offsets.times(1 / self.clean.factors_at(offsets.origins))


class Guard:
    """Puts the last value in place of a forecast that is not finite, or is wildly out of range."""

    def __init__(self) -> None:
        self.replaced: set[str] = set()

    def checked(self, rows: Prepared, points: Array, origins: IntArray) -> Array:
        """`points` has a row for every origin, and forecasts at these."""
        unsafe = np.zeros(len(points), bool)
        unsafe[origins] = rows.extents.unsafe(rows.clean.restored(points))[origins]
        if not unsafe.any():
            return points
        self.replaced.add(rows.series.id)
        return np.where(unsafe[:, None], rows.clean.as_seen(rows.extents.last[:, None]), points)

    def note(self) -> None:
        if self.replaced:
            log.warning(
                f"Forecasts of {some(sorted(self.replaced), 5)} were not finite or far outside "
                "their history, and were replaced by the last value."
            )


def points_from(first: int, series: Series, forecast: Forecast) -> Array:
    """Return a row for each origin from `first` to the present, NaN where it was skipped."""
    origins = len(series) + 1 - first
    if len(forecast.origins) == origins:
        return forecast.point
    points = np.full((origins, series.horizon), np.nan)
    points[forecast.origins - first] = forecast.point
    return points


def offsets_of(series: Series, forecast: Forecast) -> Offsets | None:
    if forecast.quantiles is None:
        return None
    return Offsets(len(series) - forecast.origins, forecast.quantiles - forecast.point[..., None])


def one_step_errors(series: Series, points: Array) -> Array:
    """Return (n,) from the forecasts at a series' last origins; NaN before those."""
    forecasts = np.full(len(series) + 1, np.nan)
    forecasts[len(forecasts) - len(points) :] = points[:, 0]
    return series.y - forecasts[:-1]


@dataclass(frozen=True)
class Corrected:
    points: Array
    errors: Array  # to be carried to the next rows, as is the memory
    memory: Memory | None


def fixed_correction(head: ErrorHead, series: Series, points: Array, earlier: Array) -> Corrected:
    errors = np.concatenate([earlier, one_step_errors(series, points)])
    return Corrected(head.correct(series.id, points, errors), head.carried(errors), None)


def feed_of(series: Series, points: Array, memory: Memory | None, step: int) -> Feed:
    """Return what the online head is given of forecasts from the last origins of a series."""
    first = len(series) + 1 - len(points)
    origin, steps_ahead = np.indices(points.shape, np.int32).reshape(2, -1)
    time_before = memory.time[-1] if memory and len(memory.time) else series.time[first] - step
    time = np.concatenate([[time_before], series.time[first : len(series)]])
    return Feed(series.id, time, series.y[first:], origin, steps_ahead + 1, points.ravel())


def online_correction(
    head: OnlineHead,
    panel: Sequence[Series],
    points: Sequence[Array],
    memories: Sequence[Memory | None],
) -> tuple[OnlineHead, list[Corrected]]:
    """Return the head after it has learnt from these rows, and what it made of each forecast."""
    feeds = [feed_of(*given, head.step) for given in zip(panel, points, memories, strict=True)]
    head, answers, remembered = head.advance(feeds, memories)
    return head, [
        Corrected(given + answer.shift.reshape(given.shape), np.empty(0), memory)
        for given, answer, memory in zip(points, answers, remembered, strict=True)
    ]
