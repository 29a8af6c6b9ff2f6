"""Conformal quantiles: what a forecaster's intervals and a corrector's are both made of.

A score is an error over the spread that was expected of it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array


def score_quantiles(scores: Array, probabilities: Array) -> Array:
    """Return quantiles at ranks k / (n + 1), where a further score falls below the k-th so often.

    >>> score_quantiles(np.array([3.0, 1.0, 2.0]), np.array([0.25, 0.5]))
    array([1., 2.])
    """
    ranks = np.arange(1, len(scores) + 1) / (len(scores) + 1)
    return np.interp(probabilities, ranks, np.sort(scores))


def reaches(scores: Array, tails: Array) -> Array:
    """Return (2, tails): how far below and above the forecast so small a share of scores lies."""
    below, above = score_quantiles(scores, np.array([tails, 1 - tails]))
    return np.array([-below, above])


def interval_columns(
    bounds: Array | tuple[Array, Array], levels: Sequence[float]
) -> dict[str, Array]:
    """Return the columns `lo-90` and `hi-90`, and so on, from bounds (2, rows, levels)."""
    low, high = bounds
    columns = {}
    for place, level in enumerate(levels):
        columns[f"lo-{level:g}"] = low[:, place]
        columns[f"hi-{level:g}"] = high[:, place]
    return columns


def with_quantiles(
    frame: pd.DataFrame, quantiles: Array, probabilities: Sequence[float]
) -> pd.DataFrame:
    return frame.assign(**{f"q{p:g}": quantiles[:, k] for k, p in enumerate(probabilities)})
