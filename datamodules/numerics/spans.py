"""Where each series stands in one flat array, and sums, windows and scans that keep within it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, filled_forward, zero_filled

TABLE_CELLS = 100_000  # so that a table and its temporaries stay in the cache
CELLS_PER_CALL = 200  # gathering so many into a table costs as much as a call for one series


class Alike(NamedTuple):
    """Series of one length."""

    series: IntArray  # (series,)
    rows: IntArray  # (series, length): their places in the flat array


@dataclass(frozen=True)
class Spans:
    """Series of these lengths, end to end. Methods take the flat array as `values`.

    >>> Spans(np.array([2, 0, 1])).sums(np.array([1.0, 2.0, 5.0]))
    array([3., 0., 5.])
    """

    lengths: IntArray

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def stops(self) -> IntArray:
        return self.lengths.cumsum()

    @cached_property
    def starts(self) -> IntArray:
        return self.stops - self.lengths

    @property
    def total(self) -> int:
        return int(self.stops[-1]) if len(self) else 0

    @cached_property
    def owner(self) -> IntArray:
        """The series of each row."""
        return self.each(np.arange(len(self)))

    @cached_property
    def place(self) -> IntArray:
        """Each row's number within its series."""
        return np.arange(self.total) - self.each(self.starts)

    @cached_property
    def origin_before(self) -> IntArray:
        """The origin before each row, as a place among those of all series. Each has one more."""
        return np.arange(self.total) + self.owner

    def each(self, by_series: np.ndarray) -> np.ndarray:
        """Repeat each series' value over its rows."""
        return np.repeat(by_series, self.lengths, axis=0)

    def widened(self, rows: IntArray | int) -> "Spans":
        return Spans(self.lengths + rows)

    def rows_of(self, series: IntArray) -> IntArray:
        chosen = Spans(self.lengths[series])
        return np.arange(chosen.total) + chosen.each(self.starts[series] - chosen.starts)

    def between(self, first: IntArray | int, stop: IntArray) -> BoolArray:
        """Mark each series' rows from `first` up to `stop`, which must lie within it."""
        counts = np.stack(np.broadcast_arrays(first, stop - first, self.lengths - stop), axis=1)
        return np.repeat(np.tile([False, True, False], len(self)), counts.ravel())

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        ends = zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        return [values[start:stop] for start, stop in ends]

    def reduced(self, how: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        """Return one value for each series, and `empty` for one without rows."""
        result = np.full((len(self), *values.shape[1:]), empty)
        filled = self.lengths > 0
        if values.size:
            result[filled] = how.reduceat(values, self.starts[filled], axis=0, dtype=result.dtype)
        return result

    def sums(self, values: Array | IntArray) -> Array:
        return self.reduced(np.add, values, 0.0)

    def counts(self, marked: BoolArray | IntArray) -> IntArray:
        return self.reduced(np.add, marked, 0)

    def any(self, marked: BoolArray) -> BoolArray:
        return self.reduced(np.logical_or, marked, False)

    def minima(self, values: Array) -> Array:
        """Missing values are skipped, as in `maxima` and `means`."""
        return self.reduced(np.fmin, values, np.nan)

    def maxima(self, values: Array) -> Array:
        return self.reduced(np.fmax, values, np.nan)

    def means(self, values: Array, empty: float = np.nan) -> Array:
        counts = self.counts(~np.isnan(values))
        return np.where(counts > 0, self.sums(zero_filled(values)) / np.maximum(counts, 1), empty)

    def last_marked(self, marked: BoolArray) -> IntArray:
        """Return the place of each series' last marked row, or -1."""
        return self.reduced(np.maximum, np.where(marked, self.place, -1), -1)

    def alike(self, cells: int = TABLE_CELLS) -> Iterator[Alike]:
        """Yield all series that have rows, in tables of about so many cells."""
        order = np.argsort(self.lengths, kind="stable")
        lengths, firsts = np.unique(self.lengths[order], return_index=True)
        for length, group in zip(lengths.tolist(), np.split(order, firsts[1:]), strict=False):
            size = 1 + cells // max(length, 1)
            for first in range(0, len(group) if length else 0, size):
                series = group[first : first + size]
                yield Alike(series, self.starts[series, None] + np.arange(length))

    def accumulated(self, how: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Each series has its own sums, so that none rounds another's."""
        if len(self) and (self.lengths == self.lengths[0]).all():
            table = values.reshape(len(self), self.lengths[0], *values.shape[1:])
            return how.accumulate(table, axis=1).reshape(values.shape)
        result = np.empty_like(values)
        if values.size > CELLS_PER_CALL * len(self):
            for own, accumulated in zip(self.split(values), self.split(result), strict=True):
                how.accumulate(own, out=accumulated)
            return result
        for _, rows in self.alike():
            result[rows] = how.accumulate(values[rows], axis=1)
        return result

    def at_origins(self, how: np.ufunc, before: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Accumulate from each series' `before`, and return the result at every origin."""
        return self.widened(1).accumulated(how, self.after(before[:, None], values))

    def ranked(self, values: Array) -> Array:
        """Sort each series, with its missing values last."""
        result = np.empty_like(values)
        for _, rows in self.alike():
            result[rows] = np.sort(values[rows], axis=1)
        return result

    def lagged(self, values: Array | IntArray, lag: IntArray | int) -> Array:
        """Return the value so many rows earlier in the same series, or NaN."""
        reach = np.minimum(lag, self.lengths)
        result = np.full(len(values), np.nan)
        result[self.between(reach, self.lengths)] = values[self.between(0, self.lengths - reach)]
        return result

    def filled_forward(self, values: Array, before: float) -> Array:
        """Replace each NaN by the last number in its series, or by `before`."""
        if not np.isnan(values).any():
            return values
        if values.ndim > 1:
            return np.column_stack([self.filled_forward(column, before) for column in values.T])
        firsts = self.starts[self.lengths > 0]
        values = values.copy()
        # Infinity stops the filling at a series' start, where NaN would let it through.
        values[firsts] = np.where(np.isnan(values[firsts]), np.inf, values[firsts])
        filled = filled_forward(values)
        return np.where(filled == np.inf, before, filled).astype(values.dtype)

    def after(self, earlier: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the values with each series' `earlier` (series, rows, ...) before its own."""
        count = earlier.shape[1]
        flat = earlier.reshape(len(self) * count, *earlier.shape[2:])
        wide = self.widened(count)
        return interleaved(wide.between(count, wide.lengths), flat, values)

    def latest(self, earlier: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return (series, rows, ...): the window `earlier`, moved on by the values."""
        count = earlier.shape[1]
        if not (self.total and earlier.size):
            return earlier
        result = earlier.copy()
        for series, rows in self.alike():
            new = min(count, rows.shape[1])
            result[series, : count - new] = earlier[series, new:]
            result[series, count - new :] = values[rows[:, -new:]]
        return result


def as_items(values: np.ndarray) -> np.ndarray:
    """Return a view with one item for each row. A mask picks those several times faster."""
    if values.ndim == 1 or not values.size or values.dtype == object:
        return values
    table = np.ascontiguousarray(values).reshape(len(values), -1)
    return table.view(f"V{table.shape[1] * table.itemsize}")[:, 0]


def marked_rows(values: np.ndarray, marked: BoolArray) -> np.ndarray:
    """As `values[marked]`."""
    shape = (np.count_nonzero(marked), *values.shape[1:])
    if not values.size:
        return np.empty(shape, values.dtype)
    return as_items(values)[marked].view(values.dtype).reshape(shape)


def interleaved(is_second: BoolArray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the rows of both, with those of the second where they are marked.

    >>> interleaved(np.array([False, True, False]), np.array([1, 2]), np.array([9]))
    array([1, 9, 2])
    """
    result = np.empty((len(is_second), *first.shape[1:]), np.result_type(first, second))
    for part, places in ((first, ~is_second), (second, is_second)):
        if part.size:
            as_items(result)[places] = as_items(part.astype(result.dtype, copy=False))
    return result
