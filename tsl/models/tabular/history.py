"""Several series end to end in flat arrays, so that features are made for all of them at once."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.spans import Spans, interleaved
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.models.tabular.design import Design, Scales


@dataclass(frozen=True)
class Remembered(Stacked):
    """Rows, gaps and all, with those covariates that are compared with their own past."""

    y: Array
    past: Array
    future: Array

    @classmethod
    def by_series(cls, panel: Rows, design: Design) -> "Ragged[Remembered]":
        future = panel.on_rows(panel.future.take(design.compared_future, axis=1))
        past = panel.past.take(design.compared_past, axis=1)
        return Ragged(panel.lengths, cls(panel.y, past, future))


@dataclass(frozen=True)
class TabularState(Stacked):
    scales: Scales
    rows: Ragged[Remembered]  # the latest

    @classmethod
    def start(cls, scales: Scales, design: Design) -> "TabularState":
        compared = (design.compared_past, design.compared_future)
        past, future = (np.empty((0, len(columns)), np.float32) for columns in compared)
        return cls(scales, Ragged.empty(len(scales), Remembered(np.empty(0), past, future)))

    def after(self, panel: Rows, design: Design) -> "TabularState":
        rows = self.rows.then(Remembered.by_series(panel, design))
        return replace(self, rows=rows.last(design.reach))


class RunningMean:
    """Means of any run of rows within a series, from cumulative sums, skipping missing ones."""

    def __init__(self, values: Array, spans: Spans) -> None:
        known = ~np.isnan(values)
        self.sums = spans.accumulated(np.add, np.where(known, values, 0).astype(float, copy=False))
        self.counts = known.cumsum(axis=0, dtype=np.int32)

    def between(self, first: IntArray, stop: IntArray) -> Array:
        """`first` is never a series' first row, which is empty."""
        counts = self.counts[stop - 1] - self.counts[first - 1]
        return (self.sums[stop - 1] - self.sums[first - 1]) / np.where(counts > 0, counts, np.nan)


class History:
    """Each series has one empty row before it, for all that lies earlier, and its horizon after."""

    def __init__(self, panel: Rows, before: Ragged[Remembered], design: Design) -> None:
        rows = before.then(Remembered.by_series(panel, design))
        self.spans = rows.spans.widened(1 + design.horizon)
        self.start = self.spans.starts  # of the empty row
        self.first_new = self.start + 1 + before.lengths
        is_row = self.spans.between(1, 1 + rows.lengths)

        def flat(values: Array) -> Array:
            shape = (self.spans.total - len(values), *values.shape[1:])
            return interleaved(is_row, np.full(shape, np.nan, values.dtype), values)

        self.y = flat(rows.values.y)
        self.past = flat(rows.values.past)
        self.future = flat(rows.values.future)
        ahead = panel.future[~panel.is_row].take(design.compared_future, axis=1)
        self.future[self.spans.between(1 + rows.lengths, self.spans.lengths)] = ahead
