"""Bounds that a history shows: a capacity that it keeps reaching, or a way that it never moves."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray
from datamodules.numerics.by_series import last_values
from datamodules.numerics.stacked import Ragged, Stacked

# Values thin out towards the highest, unless they pile up at a capacity. It counts as one when the
# series has come back to it so much more often than to the next value below.
FEWEST_RETURNS = 4
FEWEST_MOVES = 24  # all one way; a shorter run may well be a trend's


@dataclass(frozen=True)
class Barrier(Stacked):
    """Above a series: for each series, or at each origin. That below is the one above -y."""

    last: Array
    highest: Array
    second: Array  # the highest of the other values
    returns: Array  # to the highest, less those to the second
    falls: Array  # their count, or -inf once it has risen

    @classmethod
    def none(cls, series: int) -> "Barrier":
        nothing = np.full(series, -np.inf)
        return cls(np.full(series, np.nan), nothing, nothing, np.zeros(series), np.zeros(series))

    def along(self, y: Ragged[Array]) -> "Barrier":
        """Return it at every origin of these rows."""
        rows = y.spans
        if not rows.total:
            return self
        origins = rows.widened(1)
        before_row = rows.origin_before
        so_far = rows.at_origins
        lasts = last_values(y, self.last)
        moves = y.values - lasts[before_row]
        highest = so_far(np.fmax, self.highest, y.values)
        earlier = highest[before_row]
        others = np.where(y.values == earlier, -np.inf, np.minimum(y.values, earlier))
        second = so_far(np.fmax, self.second, others)
        arrivals = (moves != 0) * (1.0 * (y.values == earlier) - (y.values == second[before_row]))
        totals = so_far(np.add, self.returns, arrivals)
        is_record = rows.after(np.zeros((len(y), 1), bool), y.values > earlier)
        at_record = np.where(is_record, totals, np.where(origins.place, np.nan, 0))
        falls = so_far(np.add, self.falls, np.where(moves > 0, -np.inf, moves < 0))
        return Barrier(lasts, highest, second, totals - origins.filled_forward(at_record, 0), falls)

    @property
    def only_falls(self) -> BoolArray:
        return self.falls >= FEWEST_MOVES

    @property
    def value(self) -> Array:
        """It is infinite where the history shows none."""
        capacity = np.where(self.returns >= FEWEST_RETURNS, self.highest, np.inf)
        return np.where(self.only_falls, self.last, capacity)


@dataclass(frozen=True)
class Barriers(Stacked):
    above: Barrier
    below: Barrier

    @classmethod
    def none(cls, series: int) -> "Barriers":
        return cls(Barrier.none(series), Barrier.none(series))

    def along(self, y: Ragged[Array]) -> "Barriers":
        return Barriers(self.above.along(y), self.below.along(y.with_values(-y.values)))
