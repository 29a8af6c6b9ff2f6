"""The shape of a panel's errors, once each is divided by its scale."""

import numpy as np
from scipy.special import ndtr, stdtrit

from datamodules.numerics.arrays import Array
from tsl.uncertainty.quantiles import at_scores

NORMAL_SCORES = np.linspace(-3.25, 3.25, 27)  # at which quantiles are worked out
GRID = ndtr(NORMAL_SCORES)
MASSES = np.diff(ndtr(np.r_[-np.inf, (NORMAL_SCORES[1:] + NORMAL_SCORES[:-1]) / 2, np.inf]))
STUDENT = 1.08 * stdtrit(5, GRID)  # with a mean absolute value of about 1, as the scores have
PRIOR_SCORES = 40  # independent ones that it counts as at the median, and more in the tails
SYMMETRY_SCORES = 50  # and so many, that both sides are alike
KEPT_BIAS = 0.5  # the rest of the held-out errors' bias belongs to their period alone


def shape_of(left: Array, share: float, worth: float) -> Array:
    """Return the quantiles on the `GRID` of a `share` of the scores.

    `left` is (cases, GRID): each score, less what the model's own quantile gives it there. That is
    conformalised quantile regression (Romano, Patterson and Candès 2019). As scores grow many, the
    shape goes from a Student's t to their sizes, and then to each side's own.
    """
    unknown_scale = np.sqrt(1 + 1 / (worth + 2))
    prior = share * unknown_scale * STUDENT
    if not len(left):
        return prior
    # A further score falls below the k-th of n with the chance k / (n + 1).
    ranks = np.clip(np.rint(GRID * (len(left) + 1)).astype(int) - 1, 0, len(left) - 1)
    sides = np.sort(left, axis=0)[ranks, np.arange(len(GRID))]
    # A forecast of the mean, or of the median, has no bias.
    bias = np.median([0, sides[len(GRID) // 2], sides @ MASSES])
    sides -= (1 - KEPT_BIAS) * bias
    skew = worth / (worth + SYMMETRY_SCORES)
    shown = skew * sides + (1 - skew) * (sides - sides[::-1]) / 2
    telling = worth * 4 * GRID * (1 - GRID)
    return prior + telling / (telling + PRIOR_SCORES) * (shown - prior)


def on_the_grid(quantiles: Array, scores: Array) -> Array:
    """Interpolate (..., GRID) at normal scores (..., wanted). The other axes broadcast.

    >>> on_the_grid(2 * NORMAL_SCORES, np.array([0.1, 4.0]))
    array([0.2, 8. ])
    """
    return at_scores(quantiles, scores, GRID)
