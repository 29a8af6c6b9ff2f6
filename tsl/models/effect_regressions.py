"""Each series' regression on its future covariates, with autoregressive errors.

It is on the moves, and by Cochrane and Orcutt's (1949) passes, so a few recent offers or holidays
are enough to learn from.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from datamodules.numerics.arrays import Array, BoolArray, IntArray, at_most
from datamodules.numerics.ridge import ridge
from datamodules.numerics.spans import TABLE_CELLS, Alike
from datamodules.numerics.stacked import Stacked
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.compute.threads import in_threads
from tsl.models.logarithms import in_logs

RIDGE = 0.2  # prior precision of an effect, in usual moves
PULL = 4.0  # and of a series' departure from the pooled effect
WHITENING_RIDGE = 0.05 * RIDGE  # only keeps the passes solvable
WHITENING_PASSES = 3
FEWEST_LAGS = 8
LONGEST_DOUBLED_PERIOD = 24  # the errors' lags reach back two seasons up to this length
MOST_ROWS = 20_000
MOST_SERIES = 100  # that decide whether the effects multiply
MOST_ZEROS = 0.01  # of a series whose effects multiply; they count as missing in the regression
CLEAR_DEVIANCE = 10.0
BLOCK_ROWS = 16


@dataclass(frozen=True)
class Whitened(Stacked):
    """The regressions of moves on the covariates' moves, with their errors made white."""

    gram: Array  # (series, columns, columns): X'X and X'y, over the variance that is left
    cross: Array
    unit: Array  # the series' usual move, which y is measured in
    log_variance: Array  # of what is left, in the series' own units

    def leaving_out(self, columns: BoolArray) -> "Whitened":
        kept = ~columns
        return replace(self, gram=self.gram * np.outer(kept, kept), cross=self.cross * kept)

    def pooled(self) -> Array:
        return ridge(self.gram.sum(axis=0), self.cross.sum(axis=0), RIDGE)

    def shrunk_to(self, pooled: Array) -> Array:
        """Return each series' effects in its own units."""
        return self.unit[:, None] * ridge(self.gram, self.cross + PULL * pooled, PULL)


def error_lags(period: int, rows: int) -> IntArray:
    wanted = 2 * period if period <= LONGEST_DOUBLED_PERIOD else 0
    reach = min(max(wanted, FEWEST_LAGS), rows // 8)
    lags = set(range(1, reach + 1))
    if max(reach, 1) < period < rows / 4:
        lags |= {period - 1, period, period + 1}
    return np.array(sorted(lags), int)


def filtered(moves: Array, alpha: Array, lags: IntArray) -> Array:
    """Return each row less alpha times those so many lags before, from the longest lag on.

    Blocks of rows are multiplied by a banded matrix, which is far quicker than a pass for each lag.
    """
    series, rows, columns = moves.shape
    first = int(lags.max(initial=0))
    blocks = -(-(rows - first) // BLOCK_ROWS)
    padded = np.pad(moves, [(0, 0), (0, first + blocks * BLOCK_ROWS - rows), (0, 0)])
    windows = sliding_window_view(padded, first + BLOCK_ROWS, axis=1)[:, ::BLOCK_ROWS]
    band = np.zeros((series, 1, BLOCK_ROWS, first + BLOCK_ROWS))
    own = np.arange(BLOCK_ROWS)[:, None]
    band[:, 0, own, first + own] = 1
    band[:, 0, own, first + own - lags] = -alpha[:, None]
    return (band @ windows.mT).reshape(series, -1, columns)[:, : rows - first]


def whitened_alike(levels: Array, units: Array, period: int) -> Whitened:
    """`levels` is (series, rows, columns), with the target in its usual moves as the last."""
    moves = np.diff(levels, axis=1)
    rows = moves.shape[1]
    moves[..., -1] -= np.nansum(moves[..., -1], axis=1, keepdims=True) / rows
    moves[np.isnan(moves[..., -1])] = 0
    lags = error_lags(period, rows)
    first = int(lags.max(initial=0))
    white = moves
    for _ in range(WHITENING_PASSES):
        sums = white.mT @ white
        effects = ridge(sums[:, :-1, :-1], sums[:, :-1, -1], WHITENING_RIDGE)
        contrast = np.c_[-effects, np.ones(len(effects))][..., None]
        errors = (moves @ contrast)[..., 0]
        earlier = sliding_window_view(errors, first + 1, axis=1).mT[:, first - lags].mT
        alpha = ridge(earlier.mT @ earlier, (errors[:, None, first:] @ earlier)[:, 0], 1e-6)
        white = filtered(moves, alpha, lags)
    variance = ((white @ contrast) ** 2).sum(axis=(1, 2)) / max(white.shape[1], 1) + 1e-4
    sums = white.mT @ white / variance[:, None, None]
    log_variance = np.log(variance) + 2 * np.log(units)
    return Whitened(sums[:, :-1, :-1], sums[:, :-1, -1], units, log_variance)


def whitened(panel: Rows, split: Split, period: int) -> Whitened:
    stops = split.validation_starts(panel)
    training = panel.between(np.maximum(stops - MOST_ROWS, 0), stops)
    units = split.usual_moves(panel)
    levels = np.c_[training.on_rows(training.future), training.y / training.spans.each(units)]

    def of_group(group: Alike) -> Whitened:
        return whitened_alike(levels.take(group.rows, axis=0), units[group.series], period)

    groups = list(training.spans.alike(TABLE_CELLS // levels.shape[1]))
    order = np.concatenate([group.series for group in groups]).argsort()
    return Whitened.concat(in_threads(of_group, groups)).take(order)


def multiplies(panel: Rows, split: Split, period: int) -> bool:
    """Say whether the regression on logarithms is clearly the likelier one."""
    training = panel.values.between(0, split.validation_starts(panel))
    if (training.spans.counts(training.values <= 0) / training.lengths > MOST_ZEROS).any():
        return False
    sample = Rows.of(at_most(panel, MOST_SERIES))
    logs = in_logs(sample)
    values = split.training_part(logs).values.last(MOST_ROWS)
    jacobians = 2 * values.spans.means(values.values)
    plain = whitened(sample, split, period).log_variance
    logged = whitened(logs, split, period).log_variance + jacobians
    return bool(values.lengths @ (plain - logged) > CLEAR_DEVIANCE)


@dataclass(frozen=True)
class Regressions:
    """The costly part of finding the effects, which the members of `auto` share."""

    by_series: Whitened
    multiplies: bool

    @classmethod
    def of(cls, panel: Panel, split: Split, multiplicative: bool | None = None) -> "Regressions":
        if multiplicative is None:
            multiplicative = multiplies(panel.series, split, panel.period)
        measured = in_logs(panel.series) if multiplicative else panel.series
        return cls(whitened(measured, split, panel.period), multiplicative)
