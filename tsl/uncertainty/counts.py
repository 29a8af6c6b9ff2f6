"""The distribution of rare demand. A row's point and quantiles, its paths and all totals are its.

A step sells with some chance, and then one unit and a negative binomial number more: a hurdle model
(Mullahy 1986).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, gammaincinv

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Stacked

# From this sum of mean and dispersion on, a rounded gamma distribution is as good and far quicker.
MANY_UNITS = 50
LONGEST_TABLE = 400  # units
NEARLY_ONE = 1 - 1e-9


@dataclass(frozen=True)
class Counts(Stacked):
    """Each field is (origins, horizon), or one origin's (horizon,)."""

    chance: Array  # of a sale
    further: Array  # the mean of the units after a sale's first
    dispersion: Array  # their variance over that mean, above 1

    @property
    def mean(self) -> Array:
        return self.chance * (1 + self.further)

    @property
    def variance(self) -> Array:
        squared_size = self.further * self.dispersion + (1 + self.further) ** 2
        return self.chance * squared_size - self.mean**2

    def quantiles(self, probabilities: Array) -> Array:
        """The probabilities have a last axis more than the fields, and are broadcast to them.

        >>> counts = Counts(np.array([0.2]), np.array([1.0]), np.array([2.0]))
        >>> counts.quantiles(np.array([0.8, 0.94]))
        array([[0., 2.]])
        """
        chance, further, dispersion, wanted = np.broadcast_arrays(
            self.chance[..., None],
            self.further[..., None],
            self.dispersion[..., None],
            probabilities,
        )
        sells: BoolArray = wanted > 1 - chance
        within = np.minimum(1 - (1 - wanted[sells]) / chance[sells], NEARLY_ONE)
        units = np.zeros(sells.shape)
        units[sells] = 1 + negative_binomial_quantiles(within, further[sells], dispersion[sells])
        return units

    def draws(self, uniforms: Array, most: float) -> Array:
        """As `quantiles` of one origin at (horizon, draws), up to `most` units, but quicker."""
        if most > LONGEST_TABLE:
            return self.quantiles(uniforms)
        shape = np.maximum(self.further / (self.dispersion - 1), 1e-12)[:, None]
        within = betainc(shape, np.arange(1, most), 1 / self.dispersion[:, None])
        chance = self.chance[:, None]
        at_most = np.c_[1 - chance, 1 - chance + chance * within]
        return np.array(list(map(np.searchsorted, at_most, uniforms)), float)


@dataclass(frozen=True)
class Counted:
    origins: IntArray  # the places of those that are of rare demand, among a forecast's
    counts: Counts

    def without(self, origins: IntArray) -> "Counted":
        kept = np.flatnonzero(~np.isin(self.origins, origins))
        return Counted(self.origins[kept], self.counts.take(kept))


def negative_binomial_quantiles(probabilities: Array, mean: Array, dispersion: Array) -> Array:
    """Add up the masses, unit by unit. For small means that is many times quicker than SciPy."""
    units = np.zeros(len(mean))
    many = mean + dispersion >= MANY_UNITS
    scaled = gammaincinv(mean[many] / dispersion[many], probabilities[many])
    units[many] = np.rint(scaled * dispersion[many])
    shape = mean / (dispersion - 1)
    mass = dispersion**-shape
    lacking = probabilities - mass
    open_cases = np.flatnonzero(~many & (lacking > 0))
    while len(open_cases):
        count = units[open_cases]
        ratio = (shape[open_cases] + count) / (count + 1) * (1 - 1 / dispersion[open_cases])
        mass[open_cases] *= ratio
        lacking[open_cases] -= mass[open_cases]
        units[open_cases] += 1
        open_cases = open_cases[(lacking[open_cases] > 0) & (mass[open_cases] > 0)]
    return units
