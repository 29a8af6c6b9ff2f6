"""Ridge regression from the sums X'X (the Gram matrix) and X'y, which add up over rows."""

from collections.abc import Sequence

import numpy as np

from datamodules.numerics.arrays import Array


def ridge(gram: Array, cross: Array, penalty: float | Array) -> Array:
    """Return (..., d): the b that minimises |y - Xb|^2 + sum_i penalty_i b_i^2.

    `gram` is (..., d, d) and `cross` (..., d). The penalty is one number, or (..., d).

    >>> ridge(np.eye(2), np.array([2.0, 4.0]), 1.0)
    array([1., 2.])
    """
    return ridge_outputs(gram, cross[..., None], penalty)[..., 0]


def ridge_outputs(gram: Array, cross: Array, penalty: float | Array) -> Array:
    """As `ridge`, for several outputs: `cross` and the result are (..., d, outputs)."""
    penalised = np.array(gram, float)
    diagonal = np.einsum("...ii->...i", penalised)  # a view
    diagonal += penalty
    return np.linalg.solve(penalised, cross)


def ridge_path(gram: Array, cross: Array, penalties: Sequence[float] | Array) -> Array:
    """Return (penalties, ..., d, outputs), for the price of one eigendecomposition."""
    eigenvalues, basis = np.linalg.eigh(gram)
    rotated = basis.mT @ cross
    return np.stack(
        [basis @ (rotated / (eigenvalues + penalty)[..., None]) for penalty in penalties]
    )
