"""Several series end to end in flat arrays, so that features are made for all of them at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.series import Series
from tsl.models.interface import ModelState


@dataclass(frozen=True)
class TabularState(ModelState):
    """A series' latest rows, gaps and all."""

    y: Array
    past: Array
    future: Array


def continued(
    state: TabularState | None, series: Series, compared: Sequence[int] = ()
) -> TabularState:
    """Return the remembered rows and the new ones. `future` runs on through the horizon."""
    if state is None:
        return TabularState(series.y, series.past, series.future)
    future = state.future
    if future.shape[1] < series.future.shape[1]:  # only the `compared` columns were worth keeping
        future = np.zeros((len(future), series.future.shape[1]), np.float32)
        future[:, compared] = state.future
    return TabularState(
        np.concatenate([state.y, series.y]),
        np.concatenate([state.past, series.past]),
        np.concatenate([future, series.future]),
    )


class RunningMean:
    """Means of any run of rows within a series, from cumulative sums, skipping missing ones."""

    def __init__(self, values: Array, starts: IntArray) -> None:
        known = ~np.isnan(values)
        self.sums = np.zeros((len(values) + 1, *values.shape[1:]))
        self.sums[1:] = np.where(known, values, 0)
        ends = [*starts[1:].tolist(), len(values)]
        # Each series has its own sums, so that none rounds another's.
        for start, end in zip(starts.tolist(), ends, strict=True) if values.size else ():
            part = self.sums[1 + start : 1 + end]
            np.add.accumulate(part, out=part)
        self.counts = np.concatenate([self.sums[:1], known.cumsum(axis=0)])

    def between(self, first: IntArray, stop: IntArray) -> Array:
        counts = self.counts[stop] - self.counts[first]
        return (self.sums[stop] - self.sums[first]) / np.where(counts > 0, counts, np.nan)


class History:
    """Each series has one empty row before it, for all that lies earlier, and its horizon after."""

    def __init__(self, panel: Sequence[Series], rows: Sequence[TabularState], horizon: int) -> None:
        lengths = np.array([len(part.y) for part in rows])
        self.start = np.r_[0, (1 + lengths + horizon).cumsum()[:-1]]  # of the empty row
        self.first_new = self.start + 1 + lengths - [len(series) for series in panel]
        self.size = int((1 + lengths + horizon).sum())
        self.y = self.flat([part.y for part in rows], self.start + 1, np.float64)
        self.past = self.flat([part.past for part in rows], self.start + 1, np.float32)
        self.future = self.flat([part.future for part in rows], self.start + 1, np.float32)
        self.time = np.zeros(self.size, np.int64)
        for first, series in zip(self.first_new, panel, strict=True):
            self.time[first : first + len(series.time)] = series.time
        self.static = np.array([series.static for series in panel], np.float32)

    def flat(self, parts: Sequence[Array], places: IntArray, kind: type) -> Array:
        joined: Array = np.full((self.size, *parts[0].shape[1:]), np.nan, kind)
        for place, part in zip(places, parts, strict=True):
            joined[place : place + len(part)] = part
        return joined

    def by_row(self, values: Array) -> Array:
        """Repeat one value for each series over all its rows."""
        return np.repeat(values, np.diff(self.start, append=self.size))
