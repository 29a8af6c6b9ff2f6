"""From the covariance matrices that include the next point, back to that point."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from datamodules.numerics.arrays import Array

MOST_WINDOWS = 10  # every choice of one candidate from each is tried


def covariance_of(points: Array) -> Array:
    """Return the centred covariance of (..., count, variables), divided by the count."""
    centred = points - points.mean(axis=-2, keepdims=True)
    return centred.swapaxes(-1, -2) @ centred / points.shape[-2]


def candidates(known: Array, next_covariance: Array) -> Array:
    """Return (..., 2, variables): the two points x that give the known ones this covariance.

    A = (S_{t+1} - t / (t + 1) S_t) (t + 1)^2 / t = (x - mu)(x - mu)', so x = mu +- sqrt(l_1) u_1.

    >>> known = np.array([[1.0, 2.0]])
    >>> np.sort(candidates(known, covariance_of(np.array([[1.0, 2], [3, 4]]))), axis=0).round(8) + 0
    array([[-1.,  0.],
           [ 3.,  4.]])
    """
    count = known.shape[-2]
    outer = (
        (next_covariance - count / (count + 1) * covariance_of(known)) * (count + 1) ** 2 / count
    )
    values, vectors = np.linalg.eigh(outer)
    offset = np.sqrt(np.maximum(values[..., -1:], 0)) * vectors[..., -1]
    return known.mean(axis=-2, keepdims=True) + np.stack([offset, -offset], axis=-2)


def reconstruct(history: Array, covariances: Sequence[Array], windows: Sequence[int]) -> Array:
    """Return the next point: the mean of the tightest set with one candidate from each window.

    A window of length w holds the last w - 1 points of `history` and the next one.
    """
    pairs = np.stack(
        [
            candidates(history[..., 1 - w :, :], matrix)
            for w, matrix in zip(windows, covariances, strict=True)
        ],
        axis=-3,
    )
    count = len(windows)
    flat = pairs.reshape(*pairs.shape[:-3], 2 * count, -1)
    distances = np.linalg.norm(flat[..., :, None, :] - flat[..., None, :, :], axis=-1)
    choices = np.array(list(product((0, 1), repeat=count))) + 2 * np.arange(count)
    diameters = np.stack(
        [distances[..., c[:, None], c].max(axis=(-2, -1)) for c in choices], axis=-1
    )
    # Where the windows' means coincide both mirror images fit; the nearer to the last point wins.
    centres = np.stack([flat[..., c, :].mean(axis=-2) for c in choices], axis=-2)
    diameters = diameters + 1e-9 * np.linalg.norm(centres - history[..., -1:, :], axis=-1)
    return np.take_along_axis(centres, diameters.argmin(axis=-1)[..., None, None], axis=-2)[
        ..., 0, :
    ]
