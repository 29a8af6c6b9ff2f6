"""The regressions of a panel's errors: for their scale, their lean and their upper tail.

Each coefficient has a normal prior, so a few errors leave it near what most panels have. The priors
were chosen on the development tasks of fev-bench.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.ridge import ridge


class NormalPrior(NamedTuple):
    mean: float
    deviation: float


# Powers of each term, beyond what the first scale has of it.
SCALE_PRIORS = {
    "constant": NormalPrior(0.0, 0.1),
    "lead": NormalPrior(0.0, 0.06),
    "growth": NormalPrior(0.0, 0.1),
    "level": NormalPrior(0.1, 0.2),
    "phase": NormalPrior(0.0, 0.2),
    "departure": NormalPrior(-0.3, 0.25),
    "few errors": NormalPrior(0.05, 0.3),
    "naive errors": NormalPrior(0.15, 0.1),
    "latest errors": NormalPrior(0.1, 0.07),
    "older errors": NormalPrior(0.3, 0.07),
    "surge": NormalPrior(1.1, 0.1),
    "calm": NormalPrior(1.0, 0.1),
    "own step": NormalPrior(0.3, 0.1),
    "own level": NormalPrior(0.5, 0.1),
}
SWITCH_DEVIATION = 0.5  # of the log factor that a switch has
# In scales. Errors tend to keep their sign, and a forecast to understate a change of level.
LEAN_PRIORS = {"sign": NormalPrior(0.2, 0.1), "rise": NormalPrior(0.35, 0.06)}
ITERATIONS = 6
WILD = 4.0  # scales, beyond which an error counts no more
NEAR_MEDIAN = 0.5  # scales, within which an error counts by its size, and not just by its sign
SLOPE_AT_MEDIAN = 0.6  # of that count's mean, for normal errors
TAIL = 0.05  # the share of scores above the quantile that orders mostly rest on
DENSITY_AT_TAIL = 0.12  # of a score's logarithm there, for a Student's t


def scale_coefficients(
    terms: Array, errors: Array, priors: list[NormalPrior], worth: float
) -> Array:
    """Return b in E|error| = exp(terms · b), by a gamma regression with a log link.

    `terms` is (cases, terms), and all cases together are `worth` so many independent ones.
    """
    sizes = np.abs(errors)

    def surprise(fitted: Array) -> Array:
        return np.minimum(sizes * np.exp(-fitted), WILD) - 1

    return posterior_mode(terms, surprise, 1.0, priors, worth)


def lean_coefficients(
    terms: Array, scores: Array, priors: list[NormalPrior], worth: float
) -> Array:
    """Return b in median(score) = terms · b, by Huber's regression."""

    def surprise(fitted: Array) -> Array:
        return np.clip((scores - fitted) / NEAR_MEDIAN, -1, 1)

    return posterior_mode(terms, surprise, SLOPE_AT_MEDIAN, priors, worth)


def tail_coefficients(terms: Array, scores: Array, prior: NormalPrior, worth: float) -> Array:
    """Return b in: the scores' upper quantile is exp(terms · b) times that of all.

    Under an offer, a few weeks may sell far more than any sells less.
    """
    overall = np.quantile(scores, 1 - TAIL) if terms.size else 0.0
    if overall <= 0:
        return np.zeros(terms.shape[1])
    weight = DENSITY_AT_TAIL / (TAIL * (1 - TAIL))

    def surprise(fitted: Array) -> Array:
        return weight * ((scores > overall * np.exp(fitted)) - TAIL)

    slope = weight * DENSITY_AT_TAIL
    return posterior_mode(terms, surprise, slope, [prior] * terms.shape[1], worth)


def posterior_mode(
    terms: Array,
    surprise: Callable[[Array], Array],
    slope: float,
    priors: list[NormalPrior],
    worth: float,
) -> Array:
    """Fisher scoring. `surprise` is the likelihood's gradient in the fit, with this mean slope."""
    means, deviations = np.array(priors).T
    weight = worth / max(len(terms), 1)
    information = weight * slope * terms.T @ terms
    coefficients = means
    for _ in range(ITERATIONS):
        gradient = weight * surprise(terms @ coefficients) @ terms
        gradient -= (coefficients - means) / deviations**2
        coefficients = coefficients + ridge(information, gradient, deviations**-2)
    return coefficients
