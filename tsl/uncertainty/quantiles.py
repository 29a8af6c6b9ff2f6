"""The quantiles that a model gives, and any other quantile from those."""

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.zeros import RARE_DEMAND

PROBABILITIES = np.array([0.025, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.975])
MEDIAN = 5  # its place
# The share of the distribution that each quantile stands for.
MASSES = np.diff(np.r_[0, (PROBABILITIES[1:] + PROBABILITIES[:-1]) / 2, 1])
RAMP = 0.15  # of further zeros, over which a point moves from the median to the mean


def at_probabilities(quantiles: Array, wanted: Array, given: Array = PROBABILITIES) -> Array:
    """Return (..., wanted), linear in normal scores: exact for a normal distribution, tails too.

    >>> at_probabilities(ndtri(PROBABILITIES), np.array([0.05, 0.995])).round(3)
    array([-1.645,  2.576])
    """
    return at_scores(quantiles, ndtri(wanted), given)


def at_scores(quantiles: Array, scores: Array, given: Array = PROBABILITIES) -> Array:
    """As `at_probabilities`, at normal scores: the same throughout, or each row's own."""
    known = ndtri(given)
    lower = known[1:-1].searchsorted(scores)  # beyond the ends, the last pair goes on
    share = (scores - known[lower]) / (known[lower + 1] - known[lower])
    low = picked(quantiles, lower)
    return low + share * (picked(quantiles, lower + 1) - low)


def picked(table: Array, places: IntArray) -> Array:
    """Index the last axis, with the same places throughout or with each row's own."""
    if places.ndim == 1 or table.ndim == 1:
        return table[..., places]
    return np.take_along_axis(table, places, -1)


def stretched(quantiles: Array, factor: Array | float) -> Array:
    """Move the quantiles away from the middle one."""
    median = quantiles[..., quantiles.shape[-1] // 2, None]
    return median + factor * (quantiles - median)


def with_normal_tails(deciles: Array) -> Array:
    """Return all the quantiles from the nine deciles."""
    scores = ndtri(PROBABILITIES)
    reach = (scores[-1] - scores[-2]) / (scores[-2] - scores[-3])
    low = deciles[..., :1] - reach * (deciles[..., 1:2] - deciles[..., :1])
    high = deciles[..., -1:] + reach * (deciles[..., -1:] - deciles[..., -2:-1])
    return np.concatenate([low, deciles, high], axis=-1)


def point_of(quantiles: Array, zeros: Array) -> Array:
    """Return the median, or the mean where that would just be zero. `zeros` is their share."""
    towards_mean = np.interp(np.nan_to_num(zeros) - RARE_DEMAND, (0, RAMP), (0, 1))
    median = quantiles[..., MEDIAN]
    return median + towards_mean * (quantiles @ MASSES - median)


def stretched_loss(
    misses: Array, reaches: Array, factor: Array | float, probabilities: Array
) -> float:
    """Return the mean pinball loss of the errors e = misses - factor · reaches.

    At probability p that is max(p·e, (p - 1)·e), or in fewer passes (p - 1/2)·e + |e|/2.
    """
    errors = misses - factor * reaches
    lean = (errors @ (probabilities - 0.5)).sum()
    return float(lean + 0.5 * np.abs(errors, out=errors).sum()) / errors.size
