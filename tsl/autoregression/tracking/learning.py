"""Two ridge regressions of the errors, with a long and a short memory, and their record.

There are three proposals for a correction: each regression's, and the *follower's*, which puts a
simple forecast in the model's place. The record is exponential weighting (Cesa-Bianchi and Lugosi
2006) over a few mixtures of them, among them none at all. It scores each correction as it was made,
before its rows came. Errors are in the unit of `regressors.View`.
"""

from functools import cache

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.spans import Spans

# A coefficient's prior is worth so many errors, in the long and in the short regression.
PRIOR_ERRORS = np.array([15.0, 3.0])
SMALLEST_RIDGE = 1e-4  # of the regressors' mean square, where errors all but vanish
PROPOSALS = 3

# One row for each mixture. Its shares of the long, the short and the follower's proposal; its log
# weight at the fit; how far it can fall behind the leader, so that it can lead soon after a change;
# and what it gains for nothing as the model ages, since a stale model is seldom best left alone.
TABLE = np.array(
    [
        [0.0, 0.0, 0.0, 0, 6, 0],
        [0.5, 0.0, 0.0, -3, 8, 3],
        [1.0, 0.0, 0.0, -4, 8, 7],
        [0.5, 0.5, 0.0, -7, 10, 3],
        [0.0, 1.0, 0.0, -8, 11, 0],
        [0.0, 0.5, 0.5, -8, 11, 0],
        [0.0, 0.0, 1.0, -8, 11, 0],
    ]
)
MIXTURES = TABLE[:, :PROPOSALS]
PRIOR, FURTHEST_BEHIND, AGE_BONUS = TABLE[:, PROPOSALS:].T
# Against the leader, in one round. So one odd week cannot hand over the lead.
MOST_GAINED = 1.5
MOST_LOST = 4.0
NEGLIGIBLE = 0.1  # of the weight: a mixture with less gets no share
SMALLEST_SCALE = 0.1  # is added to a mean error, so that chance hits do not count without end
LARGEST_LUMP = 8.0  # of rare demand, beyond which an error counts no more
RARE_VARIANCE = 2.0  # of its errors


def row_weights(regressors: Array, errors: Array, rare: BoolArray) -> Array:
    """Every row counts about alike, however wild. Rare demand keeps its lumps, and so its mean."""
    squares = np.einsum("ij,ij->i", regressors, regressors) / regressors.shape[1] + errors**2
    size = np.sqrt(squares)
    return 1 / (1 + np.where(rare, np.maximum(size - LARGEST_LUMP, 0), size)) ** 2


@cache
def upper_triangle(size: int) -> tuple[IntArray, IntArray]:
    """Return the flat places of a matrix's upper triangle, and each entry's place among those."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, places


def moments_size(width: int) -> int:
    return 1 + len(upper_triangle(width + 1)[0])


def moments_of(regressors: Array, errors: Array, weights: Array, groups: Spans) -> Array:
    """Return each group's count, and the weighted products of its regressors and errors."""
    rows = np.c_[regressors, errors] * np.sqrt(weights)[:, None]
    table = np.zeros((len(groups), groups.lengths.max(initial=0), rows.shape[1]))
    table[groups.owner, groups.place] = rows
    products = (table.swapaxes(1, 2) @ table).reshape(len(groups), -1)
    return np.c_[groups.lengths, products[:, upper_triangle(rows.shape[1])[0]]]


def coefficients_of(moments: Array, width: int) -> Array:
    """Return (..., 2, width), from moments (..., 2, size)."""
    products = moments[..., 1:].astype(float)[..., upper_triangle(width + 1)[1]]
    gram = products[..., :width, :width]
    diagonal = np.einsum("...ii->...i", gram)
    variance = products[..., width, width] / (1 + moments[..., 0])
    ridge = PRIOR_ERRORS * variance + SMALLEST_RIDGE * diagonal.mean(axis=-1) + 1e-12
    diagonal += ridge[..., None]
    return np.linalg.solve(gram, products[..., :width, width:])[..., 0]


def proposals_of(coefficients: Array, follower: int) -> Array:
    """Return (series, proposals, width), from the two regressions' (series, 2, width)."""
    following = np.zeros_like(coefficients[:, :1])
    following[..., follower] = 1
    return np.concatenate([coefficients, following], axis=1)


def losses_of(errors: Array, corrections: Array, rare: BoolArray, groups: Spans) -> Array:
    """Return (groups, mixtures): minus the log likelihood. `corrections` is (rows, proposals).

    It is Laplace's at each group's own scale, so one wild round cannot outweigh all. For rare
    demand it is the normal's, since its forecast is a mean and its median is zero.
    """
    left = np.abs(errors[:, None] - corrections @ MIXTURES.T)
    rare = rare[:, None]
    counts = groups.counts(~rare)
    scales = groups.sums(left * ~rare) / np.maximum(counts, 1) + SMALLEST_SCALE
    lumps = np.minimum(left * rare, LARGEST_LUMP)
    return counts * np.log(scales) + groups.sums(lumps**2) / (2 * RARE_VARIANCE)


def record_after(log_weights: Array, losses: Array) -> Array:
    leader = np.take_along_axis(losses, log_weights.argmax(axis=1)[:, None], axis=1)
    moved = log_weights + np.clip(leader - losses, -MOST_LOST, MOST_GAINED)
    return np.maximum(moved - moved.max(axis=1, keepdims=True), -FURTHEST_BEHIND)


def shares_of(log_weights: Array, age: Array) -> Array:
    """Return (series, proposals): how much of each correction is made.

    The `age` is the rows since the fit against those that the fit had.
    """
    weights = np.exp(log_weights + AGE_BONUS * np.minimum(age, 1)[:, None])
    weights = np.maximum(weights / weights.sum(axis=1, keepdims=True) - NEGLIGIBLE, 0)
    return weights / weights.sum(axis=1, keepdims=True) @ MIXTURES
