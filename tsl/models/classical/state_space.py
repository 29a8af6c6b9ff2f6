"""Exponential smoothing in error-correction form, for many series and parameters at once.

With e the one-step error: level += alpha e, slope += beta e, season += gamma e. Under a
multiplicative season e is first divided by the other component (Hyndman et al. 2008).
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array
from tsl.models.classical.components import Components

TOGETHER = 256  # series in one pass, which keeps the arrays in the cache
SHORT_BITS = 6  # series of up to 2 ** this many rows count as one length


@dataclass(frozen=True)
class Form:
    """One series' smoothing parameters, and where its components start."""

    alpha: float
    beta: float
    gamma: float
    damping: float
    multiplies: bool
    start: Components


class Step(NamedTuple):
    """One row's forecast and error, and the components after it."""

    forecast: Array
    error: Array
    level: Array
    slope: Array
    term: Array


@dataclass(frozen=True)
class Forms:
    """Many forms with one kind of season. Each field is (..., series), the season (period, ...)."""

    alpha: Array
    beta: Array
    gamma: Array
    damping: Array
    multiplies: bool
    level: Array
    slope: Array
    season: Array

    def steps(self, y: Array) -> Iterator[Step]:
        """Take y (rows, series) through the forms. A missing value has no error."""
        level = self.level
        slope = self.slope
        season = list(self.season)
        has_gap = np.isnan(y).sum(axis=1) > 0
        for row, value in enumerate(y):
            term = season[row % len(season)]
            slope = self.damping * slope
            trend = level + slope
            forecast = trend * term if self.multiplies else trend + term
            error = value - forecast
            if has_gap[row]:
                error = np.where(np.isnan(value), 0, error)
            change = error / term if self.multiplies else error
            level = trend + self.alpha * change
            slope = slope + self.beta * change
            if self.multiplies:
                relative = (error / (np.abs(trend) + 1e-300)).clip(-1, 1)
                term = np.maximum(term + self.gamma * relative, 0.01)
            elif len(season) > 1:
                term = term + self.gamma * error
            season[row % len(season)] = term
            yield Step(forecast, error, level, slope, term)


def padded(histories: Sequence[Array]) -> Array:
    """Return (rows, series), with NaN after the end of the shorter ones."""
    table = np.full((max(map(len, histories)), len(histories)), np.nan)
    for column, history in enumerate(histories):
        table[: len(history), column] = history
    return table


def alike(lengths: Sequence[int], kinds: Sequence[Hashable] = ()) -> Iterator[list[int]]:
    """Yield groups of series that have about one length and, if kinds are given, one kind."""
    groups = defaultdict(list)
    for index in np.argsort(lengths, kind="stable").tolist():
        size = max(lengths[index].bit_length(), SHORT_BITS)
        groups[kinds[index] if kinds else None, size].append(index)
    for group in groups.values():
        yield from (group[at : at + TOGETHER] for at in range(0, len(group), TOGETHER))
