"""The online head's regressions, how they are mixed, and how far the mixture is trusted."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.ridge import ridge

SMALLEST_VARIANCE = 0.05  # added to each regressor's own, so that a constant one is held too
LEARNING_RATE = 0.25  # of the exponential weights: half of a normal likelihood's, for wild errors
# Trust rises between these t statistics. They keep the cost on white errors near nothing.
FIRST_TRUST = 0.5
FULL_TRUST = 1.7


@dataclass(frozen=True)
class Expert:
    """One recursive least-squares regression."""

    regressors: str  # "ar", "few" or "all"; see `Design.columns`
    memory: float  # what a row keeps of its weight with each step
    ridge_rows: float  # as if so many more rows had no error


# A head stores its own, so these may change. The first must be the paper's head.
EXPERTS = (
    Expert("ar", 1.0, 8.0),
    Expert("few", 1.0, 4.0),
    Expert("few", 0.98, 2.0),
    Expert("all", 0.9998, 16.0),
    Expert("all", 0.999, 16.0),
)


def coefficients_of(products: Array, used: IntArray, ridge_rows: float) -> Array:
    """Regress the last column on those `used`, from sums of products (fits, d + 1, d + 1)."""
    gram = products[:, used[:, None], used]
    rows = np.maximum(products[:, :1, 0], 1e-9)
    mean_squares = np.einsum("ijj->ij", gram) / rows
    return ridge(gram, products[:, used, -1], ridge_rows * (mean_squares + SMALLEST_VARIANCE))


def expert_weights(squares: Array, counts: Array, overlap: float) -> Array:
    """Return exponential weights from sums of squared errors (blocks, advisers) of `counts` rows.

    `overlap` is how many of those errors make one independent error.
    """
    least = squares.min(axis=1, keepdims=True)
    excess = (squares - least) * counts[:, None] / (least + 1e-12)
    weights = np.exp(-LEARNING_RATE * excess / overlap)
    return weights / weights.sum(axis=1, keepdims=True)


def trust(gains: Array, squares: Array, overlap: Array | float) -> Array:
    """Return 0 to 1 by the t statistic of the long record. A bad recent record takes it away.

    `gains` and their `squares` are (blocks, 2): discounted with a long memory, and a short one.
    """
    long, short = (gains / np.sqrt(overlap * squares + 1e-12)).T
    evidence = np.maximum(long, short - 1)  # a short record must be clearer
    return earned_trust(evidence) * np.clip(short + 2, 0, 1)


def earned_trust(t_statistic: Array) -> Array:
    return np.clip((t_statistic - FIRST_TRUST) / (FULL_TRUST - FIRST_TRUST), 0, 1)
