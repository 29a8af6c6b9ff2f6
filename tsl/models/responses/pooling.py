"""Regressions of many series, whose coefficients scatter around shared ones.

Series s has b_s = m + d_s, with the priors m ~ N(0, size^2) and d_s ~ N(0, spread^2).
"""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.ridge import ridge, ridge_outputs

FOLDS = 5
SWEEPS = 100  # of coordinate descent under signs


@dataclass(frozen=True)
class Sums:
    """X'X and X'y, over the errors' variance. Further axes may stand before that of the series."""

    gram: Array  # (series, columns, columns)
    cross: Array  # (series, columns)

    @classmethod
    def of(cls, regressors: Array, target: Array) -> "Sums":
        return cls(regressors.mT @ regressors, (target[..., None, :] @ regressors)[..., 0, :])

    def weighted(self, weights: Array) -> "Sums":
        return Sums(self.gram * weights[:, None, None], self.cross * weights[:, None])

    def gains(self, coefficients: Array) -> Array:
        """Return by how much these lower each series' sum of squares."""
        fitted = (self.gram @ coefficients[..., None])[..., 0]
        return np.sum(coefficients * (2 * self.cross - fitted), axis=-1)

    def shared(self, sizes: Array, spreads: Array, signs: IntArray | None = None) -> Array:
        """Return the posterior mean of m, with each d_s integrated out."""
        pulls = spreads**-2.0
        both = np.concatenate([self.gram, self.cross[..., None]], axis=-1)
        marginal = (pulls[:, None] * ridge_outputs(self.gram, both, pulls)).sum(axis=-3)
        return signed_ridge(marginal[..., :-1], marginal[..., -1], sizes**-2.0, signs)

    def own(self, shared: Array, spreads: Array, signs: IntArray | None = None) -> Array:
        pulls = spreads**-2.0
        return signed_ridge(self.gram, self.cross + pulls * shared[..., None, :], pulls, signs)


def signed_ridge(gram: Array, cross: Array, penalty: Array, signs: IntArray | None) -> Array:
    """As `ridge`, but a coefficient whose sign is given as 1 or -1 cannot have the other.

    >>> signed_ridge(np.eye(2), np.array([2.0, -4.0]), np.ones(2), np.array([1, 1]))
    array([1., 0.])
    """
    solution = ridge(gram, cross, penalty)
    if signs is None or (solution * signs >= 0).all():
        return solution
    for _ in range(SWEEPS):
        for column, sign in enumerate(signs.tolist()):
            slope = cross[..., column] - np.sum(gram[..., column, :] * solution, axis=-1)
            slope -= penalty[column] * solution[..., column]
            moved = solution[..., column] + slope / (gram[..., column, column] + penalty[column])
            solution[..., column] = np.where(moved * sign < 0, 0, moved)
    return solution


@dataclass(frozen=True)
class Folds:
    """The sums of each stretch of time, (folds, series, ...), to judge a fit on held-out rows."""

    sums: Sums

    @classmethod
    def of(cls, regressors: Array, target: Array) -> "Folds":
        stretches = np.array_split(regressors, FOLDS, 1), np.array_split(target, FOLDS, 1)
        parts = list(map(Sums.of, *stretches))
        return cls(Sums(np.stack([p.gram for p in parts]), np.stack([p.cross for p in parts])))

    def held_out_gains(self, sizes: Array, spreads: Array) -> Array:
        """Return (folds,): by how much a fit to the other folds lowers each one's squares."""
        sums = self.sums
        others = Sums(sums.gram.sum(axis=0) - sums.gram, sums.cross.sum(axis=0) - sums.cross)
        return sums.gains(others.own(others.shared(sizes, spreads), spreads)).sum(axis=1)
