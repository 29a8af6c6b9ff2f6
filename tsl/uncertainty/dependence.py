"""How held-out errors go together: from step to step, and between series.

Paths are drawn from a Gaussian copula. Its correlation between step i of series a and step j of
series b is that of the steps times that of the series.
"""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, Objects, at_most
from datamodules.numerics.by_series import first_nonzero
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged, Stacked
from tsl.uncertainty.forecast import HeldOut

MOST_SERIES = 1_000
MOST_ORIGINS = 1_000  # of a series
MOST_TIMES = 200  # at which series are compared
MOST_FACTORS = 10
CLIP = 4.0  # deviations
CHAIN_FORECASTS = 15  # a Markov chain of the steps counts as so many independent forecasts
PRIOR_CORRELATION = 0.5  # of neighbouring steps, and
PRIOR_PAIRS = 3  # how many pairs of errors that is worth
MOST_SHARED = 0.99  # of a series' variance


@dataclass(frozen=True)
class Dependence:
    steps: Array  # (horizon, horizon): a square root of their correlation
    # By series: its loadings on the shared factors, whose squares sum to under 1.
    loadings: dict[str, Array]
    usual_loadings: Array  # of a series that comes later

    @classmethod
    def assumed(cls, horizon: int) -> "Dependence":
        """For a run that was stored without one."""
        return cls(square_root(chain(np.full(horizon - 1, PRIOR_CORRELATION))), {}, np.zeros(1))

    @classmethod
    def of(cls, held: HeldOut, deviations: Array | float = 0.0) -> "Dependence":
        """`deviations` has the size of each series' errors where it is known, and else 0."""
        scores = Scores.of(held, deviations)
        if not len(scores):
            return cls.assumed(held.panel.horizon)
        sample = scores.take(np.array(at_most(range(len(scores)), MOST_SERIES)))
        times = np.unique(sample.times.values)[-MOST_TIMES:]
        loadings = factor_loadings(by_time(scores, times)).astype(np.float32)
        return cls(
            steps=square_root(step_correlation(sample.errors.values)),
            loadings=dict(zip(scores.ids, loadings, strict=True)),
            usual_loadings=np.r_[loadings[:, 0].mean(), np.zeros(loadings.shape[1] - 1)],
        )


@dataclass(frozen=True)
class Scores(Stacked):
    """Held-out errors in their series' root mean square error, and the times that they are of."""

    ids: Objects
    errors: Ragged[Array]  # (origins, horizon)
    times: Ragged[IntArray]

    @classmethod
    def of(cls, held: HeldOut, deviations: Array | float = 0.0) -> "Scores":
        """Series that have no error, or none but zero, are left out."""
        origins = held.forecast.origins
        errors = origins.with_values(held.errors).where(held.scored).last(MOST_ORIGINS)
        origins = origins.where(held.scored).last(MOST_ORIGINS)
        horizon = held.panel.horizon
        sizes = np.sqrt(Spans(errors.lengths * horizon).means(errors.values.ravel() ** 2, 0.0))
        scores = errors.values / errors.spans.each(first_nonzero(deviations, sizes, 1.0))[:, None]
        times = origins.with_values(held.panel.ahead(held.panel.time, origins))
        every = cls(held.panel.ids, errors.with_values(scores.astype(np.float32)), times)
        return every.among(np.flatnonzero(sizes))


def chain(neighbours: Array) -> Array:
    """Return the correlation of a Markov chain, from that of each step with the next.

    >>> chain(np.array([0.5, 0.4]))[0]
    array([1. , 0.5, 0.2])
    """
    correlation = np.eye(len(neighbours) + 1)
    for step in range(len(neighbours)):
        correlation[step, step + 1 :] = np.cumprod(neighbours[step:])
    return correlation + np.triu(correlation, 1).T


def step_correlation(scores: Array) -> Array:
    """Return the errors' own correlation, shrunk towards a chain where forecasts are few."""
    values = scores.clip(-CLIP, CLIP).astype(float)
    known = (~np.isnan(values)).astype(float)
    values = np.nan_to_num(values)
    pairs = known.T @ known
    squares = (values**2).T @ known  # of step i, where step j is known too
    empirical = values.T @ values / np.sqrt(squares * squares.T + 1e-12)
    near_pairs = np.diagonal(pairs, 1)
    near = near_pairs * np.diagonal(empirical, 1) + PRIOR_PAIRS * PRIOR_CORRELATION
    prior = chain(near / (near_pairs + PRIOR_PAIRS))
    independent = pairs / len(pairs)
    correlation = prior + independent / (independent + CHAIN_FORECASTS) * (empirical - prior)
    np.fill_diagonal(correlation, 1)
    return correlation


def square_root(correlation: Array) -> Array:
    """Return L with L L' the nearest thing to `correlation` that is one."""
    eigenvalues, basis = np.linalg.eigh(correlation)
    root = basis * np.sqrt(np.maximum(eigenvalues, 1e-9))
    return (root / np.linalg.norm(root, axis=1, keepdims=True)).astype(np.float32)


def by_time(scores: Scores, times: IntArray) -> Array:
    """Return (series, times): each time's mean score, in a unit that gives a series variance 1."""
    values = scores.errors.values
    places = np.searchsorted(times, scores.times.values).clip(max=len(times) - 1)
    known = (times[places] == scores.times.values) & ~np.isnan(values)
    cells = (scores.errors.spans.owner[:, None] * len(times) + places)[known]
    size = len(scores) * len(times)
    counts = np.bincount(cells, minlength=size).reshape(len(scores), -1)
    sums = np.bincount(cells, values[known].clip(-CLIP, CLIP), size).reshape(counts.shape)
    means = sums / np.maximum(counts, 1)
    squares = (means**2).sum(axis=1) / np.maximum(np.count_nonzero(counts, axis=1), 1)
    units = np.sqrt(np.where(squares > 0, squares, np.nan))
    return np.where(counts > 0, means / units[:, None], np.nan).astype(np.float32)


def factor_loadings(table: Array) -> Array:
    """Return (series, factors): one that all share alike, then those that stand out from noise."""
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    values = np.nan_to_num(table).astype(float)
    pairs = float(counts @ (counts - 1))
    if not pairs:
        return np.zeros((len(table), 1))
    memory = np.sum(values[:, 1:] * values[:, :-1]) / np.sum(values**2)
    independent_share = (1 - memory**2) / (1 + memory**2)  # of the times
    shared = (np.sum(values.sum(axis=0) ** 2) - np.sum(values**2)) / pairs
    noise = 2 / (pairs * independent_share)  # its variance, were the series independent
    shared = shared - noise / shared if shared > np.sqrt(noise) else 0.0

    left = np.nan_to_num(table - values.sum(axis=0) / np.maximum(counts, 1))
    times = counts.sum() / len(table)
    basis, sizes, _ = np.linalg.svd(left / np.sqrt(times), full_matrices=False)
    # Independent series reach this far by chance (Marchenko and Pastur 1967).
    edge = (1 - shared) * (1 + np.sqrt(len(table) / (times * independent_share))) ** 2
    excess = sizes[:MOST_FACTORS] ** 2 - edge
    further = basis[:, :MOST_FACTORS][:, excess > 0] * np.sqrt(excess[excess > 0])
    loadings = np.c_[np.full(len(table), np.sqrt(shared)), further]
    total = np.sum(loadings**2, axis=1, keepdims=True)
    return loadings / np.sqrt(np.maximum(total / MOST_SHARED, 1))
