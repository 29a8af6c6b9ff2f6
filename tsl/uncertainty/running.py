"""Running means of many series at once, in which each row counts for less as it ages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from datamodules.numerics.arrays import Array
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Stacked

FEW_CYCLES = 8  # up to which a loop is quicker than a filter's call for each series


def discounted_sums(spans: Spans, values: Array, kept: float, before: Array) -> Array:
    """Return s_t = kept · s_{t-m} + x_t, with each series' m sums `before` ahead of its own.

    `values` is (rows, columns), and `before` (series, m, columns).

    >>> discounted_sums(Spans(np.array([3])), np.ones((3, 1)), 0.5, np.zeros((1, 2, 1))).ravel()
    array([0. , 0. , 1. , 1. , 1.5])
    """
    series, period, columns = before.shape
    if not spans.total:
        return before.reshape(-1, columns)
    if spans.total == series * spans.lengths.max():  # as usual, all have as many rows
        return summed_along(values.reshape(series, -1, columns), kept, before).reshape(-1, columns)
    sums = np.empty_like(values)
    for alike, rows in spans.alike():
        sums[rows] = summed_along(values[rows], kept, before[alike])[:, period:]
    return spans.after(before, sums)


def summed_along(table: Array, kept: float, before: Array) -> Array:
    """As `discounted_sums`, for a table (series, rows, columns)."""
    series, rows, columns = table.shape
    period = before.shape[1]
    if rows <= FEW_CYCLES * period:
        sums = np.concatenate([before, table], axis=1)
        for first in range(0, rows, period):
            stop = min(first + period, rows)
            sums[:, first + period : stop + period] += kept * sums[:, first:stop]
        return sums
    rest_of_cycle = np.zeros((series, -rows % period, columns))
    by_cycle = np.concatenate([before, table, rest_of_cycle], axis=1).reshape(
        series, -1, period, columns
    )
    sums = lfilter([1.0], [1.0, -kept], by_cycle, axis=1)
    return sums.reshape(series, -1, columns)[:, : period + rows]


@dataclass(frozen=True)
class DiscountedMean(Stacked):
    sums: Array  # (..., 2): of the values, and of the rows' weights

    @classmethod
    def none(cls, *shape: int) -> "DiscountedMean":
        return cls(np.zeros((*shape, 2)))

    @property
    def count(self) -> Array:
        return self.sums[..., 1]

    @cached_property
    def mean(self) -> Array:
        """It is 0 until there is a value."""
        return self.sums[..., 0] / np.maximum(self.count, 1e-300)

    def along(self, spans: Spans, values: Array, memory: float) -> "DiscountedMean":
        """Return it at every origin of these rows. A row's weight falls by e in `memory` steps.

        With a mean for each of m phases, a step is a season, and origin j has the m means from
        place j on.
        """
        is_known = ~np.isnan(values)
        terms = np.zeros((len(values), 2))
        np.copyto(terms[:, 0], values, where=is_known)
        terms[:, 1] = is_known
        before = self.sums[:, None] if self.sums.ndim == 2 else self.sums
        return DiscountedMean(discounted_sums(spans, terms, np.exp(-1 / memory), before))
