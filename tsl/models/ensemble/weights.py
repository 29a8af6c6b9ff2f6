"""A stack's weights, by least squares on held-out errors."""

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.ridge import ridge

RIDGE_ROWS = 3.0  # pulls a stack's weights towards equal, as much as this many rows would


def combination_weights(errors: Array) -> Array:
    """Return the least-squares weights that sum to 1, from errors (rows, members).

    The constraint lets one set of weights serve series of any level.
    """
    errors = errors[~np.isnan(errors).any(axis=1)]
    products = errors.T @ errors
    pull = RIDGE_ROWS * products.diagonal().min() / max(len(errors), 1)
    weights = ridge(products, np.ones(len(products)), pull + 1e-12 * products.trace() + 1e-100)
    return weights / weights.sum()
