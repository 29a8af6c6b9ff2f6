"""Two ridge regressions of the errors, one with a long memory and one with a short, and their record.

The record is exponential weighting (Cesa-Bianchi and Lugosi 2006) over a few mixtures of the two
corrections, among them none at all. It scores each correction as it was made, before its rows came.
"""

from functools import cache

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.spans import Spans

# A coefficient's prior is worth so many errors, which holds it to about 1 / sqrt of this.
PRIOR_ERRORS = np.array([15.0, 3.0])
SMALLEST_RIDGE = 1e-4  # of the regressors' mean square, where errors all but vanish
MIXTURES = np.array([[0, 0, 0], [0.5, 0, 0], [1, 0, 0], [0.5, 0.5, 0], [0, 1, 0], [0, 0.5, 0.5], [0, 0, 1]])
PRIOR = np.array([0, -3.0, -4.0, -7.0, -8.0, -8, -8])  # log weights
RATE = 1.0
FORGIVEN = np.array([6, 8, 8, 10, 11, 11, 11.0])  # no mixture falls further behind, so each can take the lead soon after a change
NEGLIGIBLE = 0.1  # of the weight: a mixture with less gets no share
LARGEST_LUMP = 8.0  # units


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


def losses_of(errors: Array, corrections: Array, rare: BoolArray, groups: Spans) -> Array:
    """Return (groups, mixtures). `corrections` is (rows, 2).

    It is Laplace's likelihood at each group's own scale, so one wild round cannot outweigh all.
    """
    left = np.abs(errors[:, None] - corrections @ MIXTURES.T)
    rare = rare[:, None]
    counts = groups.sums(~rare)
    steady = counts * np.log(groups.sums(left * ~rare) / np.maximum(counts, 1) + FLOOR)
    return steady + groups.sums(np.minimum(left * rare, LARGEST_LUMP) ** 2) / RARE_SCALE


RARE_SCALE = 4
FLOOR = 0.1


def record_after(log_weights: Array, losses: Array) -> Array:
    leader = np.take_along_axis(losses, log_weights.argmax(axis=1)[:, None], axis=1)
    moved = log_weights + np.clip(RATE * (leader - losses), -MOST_LOST, MOST_GAINED)
    return np.maximum(moved - moved.max(axis=1, keepdims=True), -FORGIVEN)


MOST_LOST = 4.0
MOST_GAINED = 1.5
STALE = np.array([0, 3.0, 7.0, 3.0, 0, 0, 0])


def shares_of(log_weights: Array, age: Array) -> Array:
    """Return (series, 2): how much of each regression's correction is made.

    The `age` is the rows since the fit against those that the fit had.
    """
    weights = np.exp(log_weights + STALE * np.minimum(age, 1)[:, None])
    weights = np.maximum(weights / weights.sum(axis=1, keepdims=True) - NEGLIGIBLE, 0)
    return weights / weights.sum(axis=1, keepdims=True) @ MIXTURES
