"""Find dips that have ended: a sudden deep fall, and later the old level again.

Only hindsight can tell a dip from a new level. Sizes are in logarithms, with the season taken out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from datamodules.numerics.arrays import (
    NORMAL_MAD,
    Array,
    BoolArray,
    interpolated_rows,
    median,
    median_of,
    robust_deviation,
)
from datamodules.series.rows import Rows
from datamodules.series.series import Series

LEAD = 2  # shortest dips, whose rows show the level before a dip and after it
DEPTH = 0.3  # the least fall, and the least mean depth
SUDDEN = 5  # deviations of the usual fall over as many rows
WANDERS = 4  # the depth against how far the level usually wanders in that time
RECOVERED = 0.15  # so near the old level, a dip is about over
STILL_LOW = 2  # deviations of the noise; such rows beside a dip belong to it
LONGEST_SHARE = 1 / 3  # of the history
MOST_ZEROS = 0.1  # with more, the logarithms are mostly noise
FLOOR = 0.02  # of the median, which stands for a zero


class Dip(NamedTuple):
    start: int
    stop: int


def without_season(logs: Array, period: int) -> Array:
    """`logs` is (series, rows), as in the functions up to `dips_of`."""
    if period == 1:
        return logs
    series, rows = logs.shape
    swings = logs - uniform_filter1d(logs, period, mode="nearest")
    padded = np.c_[swings, np.full((series, -rows % period), np.nan)].reshape(series, -1, period)
    return logs - median_of(padded.swapaxes(0, 1))[:, np.arange(rows) % period]


def may_dip(y: Array) -> BoolArray:
    """Mark the series that have logarithms worth looking at."""
    counts = np.count_nonzero(~np.isnan(y), axis=1)
    few_zeros = np.count_nonzero(y == 0, axis=1) / np.maximum(counts, 1) <= MOST_ZEROS
    return (counts > 0) & few_zeros & ~(y < 0).any(axis=1)


def sudden_falls(logs: Array, shortest: int) -> BoolArray:
    """Mark the rows at which a deep and unusual fall begins."""
    lead = LEAD * shortest
    before = uniform_filter1d(logs, lead, origin=-(lead // 2))  # the mean from each row on
    ahead = uniform_filter1d(logs, shortest, origin=-(shortest // 2), mode="nearest")
    falls = before[:, :-lead] - ahead[:, lead:]
    deviations = NORMAL_MAD * median_of(np.abs(falls.T - median_of(falls.T)))
    sudden = np.zeros(logs.shape, bool)
    sudden[:, lead:] = falls > np.maximum(DEPTH, SUDDEN * deviations)[:, None]
    return sudden & np.diff(sudden, prepend=False)


def dips_of(
    panel: Rows, shortest: int, seasons: Sequence[int], returns: Sequence[int]
) -> dict[int, list[Dip]]:
    """Return the dips by the number of their series.

    `shortest` is a dip's least length, and `returns` the periods at which one may come round.
    """
    found = {}
    for series, rows in panel.spans.alike():
        length = rows.shape[1]
        suited = may_dip(panel.y[rows])
        if length < (3 * LEAD + 1) * shortest or not suited.any():
            continue
        y = panel.y[rows[suited]]
        logs = np.log(np.maximum(interpolated_rows(y), FLOOR * median_of(y.T)[:, None]))
        deep_enough = np.ptp(logs, axis=1) >= DEPTH
        logs = without_season(logs, max((p for p in seasons if 3 * p <= length), default=1))
        falls = sudden_falls(logs, shortest)
        for place in np.flatnonzero(deep_enough & falls.any(axis=1)):
            number = int(series[suited][place])
            starts = np.flatnonzero(falls[place]).tolist()
            found[number] = dips_from(starts, logs[place], panel[number], shortest, returns)
    return found


def dips_from(
    starts: list[int], logs: Array, series: Series, shortest: int, returns: Sequence[int]
) -> list[Dip]:
    dips: list[Dip] = []
    for row in starts:
        if dips and row < dips[-1].stop:
            continue
        dip = dip_from(row, logs, shortest)
        if dip and not comes_round(dip, logs, returns) and not explained(dip, series.covariates()):
            dips.append(dip)
    return dips


def dip_from(row: int, logs: Array, shortest: int) -> Dip | None:
    """Return the dip that begins within `shortest` rows of this one, if there is one."""
    lead = LEAD * shortest
    level = median(logs[row - lead : row])
    smooth = median_filter(logs, shortest, mode="nearest")
    inside = row + shortest
    recovered = np.flatnonzero(smooth[inside:] > level - RECOVERED)
    if not len(recovered) or inside + recovered[0] + shortest > len(logs):
        return None
    stop = inside + int(recovered[0])
    level_after = median(logs[stop:][: lead + shortest][-lead:])
    bridge = np.interp(np.arange(len(logs)), [row, stop + shortest], [level, level_after])
    low = logs < bridge - STILL_LOW * robust_deviation(np.diff(logs)) / np.sqrt(2)
    start = row + int(np.argmax(logs[row:] < level - DEPTH))
    while start > row - shortest and low[start - 1]:
        start -= 1
    while stop < len(logs) - shortest and low[stop]:
        stop += 1
    length = stop - start
    if not shortest <= length <= LONGEST_SHARE * len(logs):
        return None
    outside = smooth.copy()
    outside[start:stop] = np.nan
    moves = outside[length:] - outside[:-length]
    depth = np.mean((bridge - logs)[start:stop])
    deep = depth > max(DEPTH, WANDERS * robust_deviation(moves), 2 * abs(level_after - level))
    return Dip(start, stop) if deep else None


def comes_round(dip: Dip, logs: Array, returns: Sequence[int]) -> bool:
    """Say whether the level also falls a season earlier or later."""
    length = dip.stop - dip.start

    def fall_at(start: int) -> float:
        return float(logs[max(0, start - length) : start].mean() - logs[start:][:length].mean())

    starts = [
        dip.start + side * period for period in returns if period > length for side in (-1, 1)
    ]
    seen = [start for start in starts if 0 < start <= len(logs) - length // 2]
    return any(fall_at(start) > fall_at(dip.start) / 3 for start in seen)


def explained(dip: Dip, covariates: Array) -> bool:
    """Say whether some covariate is unusual in the dip, so that a model can learn from it."""
    inside = covariates[dip.start : dip.stop].mean(axis=0)
    outside = np.r_[covariates[: dip.start], covariates[dip.stop :]]
    return bool((np.abs(inside - outside.mean(axis=0)) > 3 * outside.std(axis=0) + 1e-6).any())
