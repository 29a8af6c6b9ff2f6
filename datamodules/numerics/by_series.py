"""Statistics of every series at once. Each is tested against its twin for one series."""

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray, running_level
from datamodules.numerics.stacked import Ragged

ROWS_PER_CALL = 3  # a filter's call on one series costs about as much as so many rows in lockstep


def observed_values(y: Ragged[Array]) -> Ragged[Array]:
    return y.where(~np.isnan(y.values))


def mean_changes(y: Ragged[Array], lag: IntArray | int, power: int = 1) -> Array:
    """Return each series' mean of |y_t - y_{t-lag}|^power, or 0 if no such pair was observed."""
    changes = np.abs(y.values - y.spans.lagged(y.values, lag))
    return y.spans.means(changes if power == 1 else changes**power, empty=0.0)


def rms_moves(y: Ragged[Array]) -> Array:
    """Return each series' root mean square move between observed values."""
    return np.sqrt(mean_changes(observed_values(y), 1, power=2))


def best_lags(y: Ragged[Array], period: int) -> IntArray:
    """Return `period` where the value a season back says more than the last one, else 1."""
    if period == 1:
        return np.ones(len(y), int)
    better = (y.lengths > period + 2) & (mean_changes(y, period) < mean_changes(y, 1))
    return np.where(better, period, 1)


def first_nonzero(*choices: Array | float) -> Array:
    """As `a or b or c`, for each series."""
    result = np.asarray(choices[-1], float)
    for choice in choices[-2::-1]:
        result = np.where(choice != 0, choice, result)
    return result


class Ranked:
    """Each series' observed values in rising order."""

    def __init__(self, y: Ragged[Array]) -> None:
        self.starts = y.spans.starts
        self.counts = y.spans.counts(~np.isnan(y.values))
        self.values = np.append(y.spans.ranked(y.values), np.nan)

    def at(self, ranks: IntArray) -> Array:
        """Return NaN for a series without values."""
        return self.values[np.where(self.counts > 0, self.starts + ranks, -1)]

    def medians(self) -> Array:
        return (self.at((self.counts - 1) // 2) + self.at(self.counts // 2)) / 2


def last_values(y: Ragged[Array], before: Array) -> Array:
    """Return the last observed value at each origin: before each row, and after the last."""
    return y.spans.widened(1).filled_forward(y.spans.after(before[:, None], y.values), np.nan)


def running_levels(y: Ragged[Array], factors: Array, levels: Array) -> Array:
    """Return each series' smoothed level at each of its origins, skipping missing values."""
    longest = int(y.lengths.max(initial=0))
    if longest > ROWS_PER_CALL * len(y):
        parts = map(running_level, y.spans.split(y.values), factors.tolist(), levels.tolist())
        return np.concatenate(list(parts))
    order = np.argsort(-y.lengths, kind="stable")  # so that those with rows left come first
    still_running = np.searchsorted(-y.lengths[order], -np.arange(longest), side="left")
    first_rows = y.spans.starts[order]
    first_origins = first_rows + order
    factor = factors[order]
    level = levels[order].astype(float)
    result = np.empty(y.spans.total + len(y))
    result[first_origins] = level
    for row, count in enumerate(still_running.tolist()):
        level = level[:count]
        values = y.values[first_rows[:count] + row]
        moved = factor[:count] * values + (1 - factor[:count]) * level
        level = np.where(np.isnan(values), level, moved)
        result[first_origins[:count] + row + 1] = level
    return result


def matching_rows(times: Ragged[IntArray], others: Ragged[IntArray]) -> IntArray:
    """Return for each row the one of `others` with its series and time, or -1. Times rise."""
    if not (times.spans.total and others.spans.total):
        return np.full(times.spans.total, -1)
    ranks, distinct = pd.factorize(np.concatenate([times.values, others.values]), sort=True)
    keys = times.spans.owner * len(distinct) + ranks[: times.spans.total]
    other_keys = others.spans.owner * len(distinct) + ranks[times.spans.total :]
    places = np.minimum(other_keys.searchsorted(keys), len(other_keys) - 1)
    return np.where(other_keys[places] == keys, places, -1)
