"""Discounted sums over blocks of rows.

Blocks lie on a fixed grid of times, and a sum counts only once its block is over. So rows give the
same sums however they are cut into calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from datamodules.numerics.arrays import Array, IntArray

MANY_COLUMNS = 100  # beyond these, a loop over blocks is quicker than a filter


@dataclass(frozen=True)
class Tally:
    finished: Array  # (rates, ...): the discounted sums of the blocks that are over
    unfinished: Array  # (...): the plain sum of the block that is still open


@dataclass(frozen=True)
class Blocks:
    """The blocks that one call touches, in time order."""

    count: int
    finished: int  # the first so many are over
    of_rows: IntArray  # the block of each scored row

    def totals(self, values: Array) -> Array:
        """Return (blocks, columns) from the scored rows' values (rows, columns)."""
        sums = [np.bincount(self.of_rows, column, self.count) for column in values.T]
        return np.stack(sums, axis=1).astype(float)

    def products(self, table: Array, pool_of_rows: IntArray, pools: int) -> Array:
        """Return (blocks, pools, d, d): X'X of all rows in pool 0, then of each further pool's."""
        cells = self.of_rows * pools + pool_of_rows
        order = np.argsort(cells, kind="stable")
        table = table[order]
        width = table.shape[1]
        products = np.zeros((self.count * pools, width, width))
        filled, starts = np.unique(cells[order], return_index=True)
        stops = np.r_[starts, len(table)][1:]
        for cell, start, stop in zip(filled.tolist(), starts.tolist(), stops.tolist(), strict=True):
            products[cell] = table[start:stop].T @ table[start:stop]
        by_block = products.reshape(self.count, pools, width, width)
        by_block[:, 0] = by_block.sum(axis=1)
        return by_block


def discounted(
    before: Tally | None, totals: Array, rates: Sequence[float], finished: int
) -> tuple[Array, Tally]:
    """Return (finished + 1, rates, ...): the sums at first and after each block, and the tally.

    The block that was open is the first of `totals`, and is added to it in place.
    """
    history = np.zeros((finished + 1, len(rates), *totals.shape[1:]))
    if before is not None:
        history[0] = before.finished
        totals[:1] += before.unfinished
    if totals[:1].size > MANY_COLUMNS:
        kept = np.reshape(rates, (-1, *[1] * (totals.ndim - 1)))
        for block in range(finished):
            history[block + 1] = kept * history[block] + totals[block]
    elif finished:
        for k, rate in enumerate(rates):
            start = rate * history[:1, k]
            history[1:, k], _ = lfilter([1], [1, -rate], totals[:finished], 0, start)
    return history, Tally(history[-1].copy(), totals[finished:].sum(axis=0))
