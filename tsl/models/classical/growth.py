"""Steady growth by a factor: Theta on logarithms, with its whole trend instead of half."""

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged
from tsl.models.classical import theta
from tsl.models.classical.smoothers import SmootherState

FEWEST_STRETCHES = 4
MOST_STRETCHES = 6
SHORTEST_STRETCH = 3  # rows
# Short of this factor from the first stretch to the last, a line would do as well.
LEAST_GROWTH = 1.5
# How far the growth may stray from its mean. A straight line's falls by more.
STEADY = 0.25


def estimate(panel: Ragged[Array], period: int) -> SmootherState:
    return theta.estimate(panel, period, trend_share=1.0, may_multiply=False)


def compounds(y: Ragged[Array], period: int) -> BoolArray:
    """Mark the series that grew, or shrank, by about the same factor in every stretch of time.

    The stretches are whole seasons, and end with the series.
    """
    seasons = np.maximum(y.lengths // (MOST_STRETCHES * period), -(-SHORTEST_STRETCH // period))
    counts = y.lengths // (seasons * period)
    stretches = Spans(counts)
    rows = Spans(stretches.each(seasons * period))
    values = y.last(counts * seasons * period).values
    means = rows.means(np.log(np.where(values > 0, values, np.nan)))
    growth = means - stretches.lagged(means, 1)
    usual = stretches.means(growth)
    is_steady = stretches.maxima(np.abs(growth - stretches.each(usual))) < STEADY * np.abs(usual)
    is_large = np.abs(usual) * (counts - 1) > np.log(LEAST_GROWTH)
    return is_steady & is_large & (counts >= FEWEST_STRETCHES)
