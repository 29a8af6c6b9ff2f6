"""Free a series and its regressors of the level and the season, so that the errors are white.

Both become moves from row to row, less the mean move of their slot in the week or the year, and
then pass through one autoregressive filter. Least squares on those is generalised least squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from datamodules.numerics.arrays import Array, BoolArray, IntArray, zero_filled
from datamodules.numerics.ridge import ridge
from datamodules.series.clock import Clock
from datamodules.series.rows import Rows
from tsl.models.effect_regressions import filtered

MOST_ROWS = 10_000  # the latest of each series
FEWEST_CYCLES = 3  # for a slot to have a mean move
MOST_LAGS = 16  # in a row; a longer season adds its own
ROWS_PER_LAG = 12
SMALLEST_NOISE = 0.05  # of the usual series', so that an exact one does not outweigh all others


@dataclass(frozen=True)
class Filter:
    lags: IntArray
    alpha: Array

    @classmethod
    def none(cls) -> "Filter":
        return cls(np.zeros(0, int), np.zeros(0))

    @classmethod
    def of(cls, moves: Array, period: int) -> "Filter":
        """Return the one that the series share. `moves` is (series, rows), all of one size."""
        rows = moves.shape[1]
        lags = np.arange(1, min(MOST_LAGS, moves.size // ROWS_PER_LAG, rows // 2) + 1)
        if MOST_LAGS + 1 < period < rows / FEWEST_CYCLES:
            lags = np.r_[lags, period - 1 : period + 2]
        padded = np.pad(moves, [(0, 0), (lags.max(initial=0), 0)])
        earlier = padded[:, lags.max(initial=0) + np.arange(rows)[:, None] - lags]
        earlier = earlier.reshape(moves.size, len(lags))
        return cls(lags, ridge(earlier.T @ earlier, moves.ravel() @ earlier, 1.0))

    def applied(self, moves: Array) -> Array:
        """`moves` is (series, rows, columns)."""
        if not (len(self.lags) and moves.size):
            return moves
        padded = np.pad(moves, [(0, 0), (self.lags.max(), 0), (0, 0)])
        return filtered(padded, np.tile(self.alpha, (len(moves), 1)), self.lags)


@dataclass(frozen=True)
class Whitening:
    """Lays some series side by side, with their ends in line."""

    rows: IntArray  # (series, rows + 1): places in the panel's flat arrays
    steps: IntArray
    y: Array  # NaN before a series' start
    slots: IntArray  # (series, rows)
    filter: Filter

    @classmethod
    def of(cls, rows: Rows, clock: Clock, period: int, filter: Filter) -> "Whitening":
        length = max(min(int(rows.lengths.max()), MOST_ROWS), 2)
        places = rows.lengths[:, None] - length + np.arange(length)
        steps = rows.steps.starts[:, None] + np.maximum(places, 0)
        own_rows = rows.spans.starts[:, None] + np.maximum(places, 0)
        slots = clock.slots(rows.time[steps[:, 1:]].ravel(), period).reshape(len(rows), -1)
        return cls(own_rows, steps, np.where(places >= 0, rows.y[own_rows], np.nan), slots, filter)

    @cached_property
    def known(self) -> BoolArray:
        """Marks the moves, (series, rows)."""
        return ~np.isnan(np.diff(self.y))

    @cached_property
    def cells(self) -> IntArray:
        """Numbers each slot of each series."""
        return (np.arange(len(self.y))[:, None] * (self.slots.max() + 1) + self.slots).ravel()

    @cached_property
    def averaging(self) -> csr_array:
        """Takes moves to their cells' means."""
        known = self.known.ravel()
        counts = np.bincount(self.cells, known)[self.cells]
        weights = known * (counts >= FEWEST_CYCLES) / np.maximum(counts, 1)
        return csr_array((weights, (self.cells, np.arange(len(known)))))

    def with_filter(self, filter: Filter) -> "Whitening":
        return replace(self, filter=filter)

    def white(self, levels: Array) -> Array:
        """Take (series, rows + 1, columns) to (series, rows, columns)."""
        known = self.known[..., None]
        moves = zero_filled(np.diff(levels, axis=1))
        means = (self.averaging @ moves.reshape(len(self.cells), -1))[self.cells]
        return self.filter.applied((moves - means.reshape(moves.shape)) * known) * known

    def target(self) -> Array:
        return self.white(self.y[..., None])[..., 0]

    def regressors(self, by_step: Array) -> Array:
        return self.white(by_step[self.steps])


@dataclass(frozen=True)
class Noise:
    """What some errors of the moves say of the filter, and of each series' weight."""

    whitening: Whitening
    errors: Array  # (series, rows), through its filter
    deviations: Array  # (series, 1)

    @classmethod
    def of(cls, moves: Whitening, errors: Array, period: int) -> "Noise":
        counts = np.maximum(moves.known.sum(axis=1, keepdims=True), 1)

        def deviations_of(values: Array) -> Array:
            own = np.sqrt(np.sum(values**2, axis=1, keepdims=True) / counts)
            return np.maximum(own, SMALLEST_NOISE * own.mean() + 1e-6)

        filter = Filter.of(errors / deviations_of(errors), period)
        white = filter.applied(errors[..., None])[..., 0] * moves.known
        return cls(moves.with_filter(filter), white, deviations_of(white))

    @cached_property
    def independent_rows(self) -> float:
        """Series that share their shocks count as fewer, and each slot's mean takes a row."""
        whitening = self.whitening
        scores = self.errors / self.deviations
        together = np.sum(scores.sum(axis=0) ** 2) / (np.sum(scores**2) + 1e-12)
        rows = whitening.known.sum() - whitening.averaging.sum()
        return float(max(rows / max(together, 1), 1))

    @property
    def usual(self) -> float:
        return float(np.median(self.deviations))
