"""Choose where each series' validation and test rows begin.

A model learns from all series together. So where they cover different times, their tests begin on
one date, and no forecast comes from a model that has seen a later row of any series.
"""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.numerics.stacked import Ragged
from datamodules.options import FEWEST_BEFORE_TEST, DataOptions

# The date is early enough for all but this share of the series to keep their whole test,
SHORTENED_TESTS = 0.25
LEARNT_ROWS = 0.5  # unless that leaves the model less than this share of the rows that it would get


@dataclass(frozen=True)
class Boundaries:
    """First rows, for each series."""

    validation: IntArray
    test: IntArray
    is_late: BoolArray  # it begins too late for the model to learn from it before the test

    @classmethod
    def by_length(cls, lengths: IntArray, options: DataOptions) -> "Boundaries":
        distinct, which = np.unique(lengths, return_inverse=True)
        validation, test = np.array([options.split_points(rows) for rows in distinct.tolist()]).T
        return cls(validation[which], test[which], np.zeros(len(lengths), bool))

    @classmethod
    def on_one_date(cls, times: Ragged[IntArray], options: DataOptions) -> "Boundaries":
        """A late series joins the backtest as a new one would, and keeps its own test."""
        own = cls.by_length(times.lengths, options)
        is_tested = own.test < times.lengths
        last_learnt = times.values[times.spans.starts + own.test - 1]
        first_tested = times.values[(times.spans.starts + own.test)[is_tested]]
        if (first_tested > last_learnt.max()).all():
            return own
        cutoff = common_cutoff(times, last_learnt[is_tested], own.test.sum())
        known = times.spans.counts(times.values <= cutoff)
        is_late = (known < FEWEST_BEFORE_TEST) & (known < own.test)
        test = np.where(is_late, own.test, known)
        moved = np.array([options.validation_start(rows) for rows in test.tolist()])
        return cls(np.where(test == own.test, own.validation, moved), test, is_late)

    def without_test(self, lengths: IntArray) -> "Boundaries":
        """The test's rows validate."""
        validation = np.where(self.test < lengths, self.test, self.validation)
        return Boundaries(validation, lengths, self.is_late)


def common_cutoff(times: Ragged[IntArray], own_cutoffs: IntArray, own_rows: int) -> int:
    """Return the last time that the model learns from."""
    early = np.quantile(own_cutoffs, SHORTENED_TESTS, method="lower")
    rank = int(LEARNT_ROWS * own_rows)
    with_enough_rows = np.partition(times.values, rank)[rank]
    return int(np.clip(with_enough_rows, early, own_cutoffs.max()))
