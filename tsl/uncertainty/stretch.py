"""Calibrate a model's own quantiles: how far to stretch them, and how far to trust them.

A model that learns its quantiles on its training rows makes them too narrow. Held-out errors say
by how much, under the quantile loss. The stretched quantiles are then averaged with those from the
series' running spread, which know nothing of the hour or the covariates, but follow a change.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.quantiles import (
    MEDIAN,
    PROBABILITIES,
    at_probabilities,
    stretched,
    stretched_loss,
)

FACTORS = 1.15 ** np.arange(-4, 13)  # at the middle step
GROWTHS = (-0.15, 0.0, 0.15, 0.3)  # of the factor, as a power of the step
SHARES = (0.5, 0.75, 1.0)
MOST_ERRORS = 8_000


@dataclass(frozen=True)
class Prior:
    """What is expected of a model's quantiles, and how many independent errors that is worth."""

    factor: float
    share: float
    errors: float


TRAINED = Prior(1.4, 0.5, 10)
COMBINED = Prior(1.0, 0.7, 1_000)  # `auto` has stretched its members' already
PRETRAINED = Prior(1.0, 1.0, 3_000)  # it never saw these rows, and has learnt from far more


@dataclass(frozen=True)
class Stretch:
    factors: Array  # (horizon,)
    share: float  # of the stretched quantiles; the running spread has the rest

    def applied(self, offsets: Array, probabilities: Array) -> Array:
        """Return (..., horizon, probabilities), stretched about the median."""
        return at_probabilities(stretched(offsets, self.factors[:, None]), probabilities)


@dataclass(frozen=True)
class Cases:
    """Held-out errors, each with the two sets of quantiles that were offered for it."""

    errors: Array  # (cases,)
    steps: IntArray
    own: Array  # (cases, probabilities): the model's offsets
    running: Array  # those from the running spread

    def loss(self, factors: Array, share: float) -> float:
        return stretched_loss(*self.misses(share), factors[self.steps, None], PROBABILITIES)

    def misses(self, share: float) -> tuple[Array, Array]:
        """Return the errors less all that no stretch moves, and the part that a stretch scales."""
        median = self.own[:, MEDIAN, None]
        fixed = share * median + (1 - share) * self.running
        return self.errors[:, None] - fixed, share * (self.own - median)


def fit_stretch(cases: Cases, horizon: int, independent: float, prior: Prior) -> Stretch:
    """Return the stretch with the least loss, shrunk towards the prior where errors are few."""
    if not len(cases.errors):
        return Stretch(np.full(horizon, prior.factor), prior.share)
    log_steps = np.log(np.arange(1, horizon + 1))
    growths = GROWTHS if horizon > 1 else (0.0,)
    curves = [a * np.exp(b * (log_steps - log_steps.mean())) for a, b in product(FACTORS, growths)]
    misses, reaches = cases.misses(1.0)
    losses = [stretched_loss(misses, reaches, f[cases.steps, None], PROBABILITIES) for f in curves]
    best = curves[int(np.argmin(losses))]
    share = min(SHARES, key=lambda share: cases.loss(best, share))
    weight = independent / (independent + prior.errors)
    factors = best**weight * prior.factor ** (1 - weight)
    return Stretch(factors, weight * share + (1 - weight) * prior.share)
