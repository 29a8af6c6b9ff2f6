"""How held-out errors go together: from step to step, and between series.

Paths are drawn from a Gaussian copula. Its correlation between step i of series a and step j of
series b is that of the steps times that of the series.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, at_most, observed, windows_of
from tsl.uncertainty.calibration import MOST_SERIES, HeldOut

MOST_ORIGINS = 1_000  # of a series
MOST_TIMES = 200  # at which series are compared
MOST_FACTORS = 10
CLIP = 4.0  # deviations
CHAIN_FORECASTS = 15  # a Markov chain of the steps counts as so many independent forecasts
PRIOR_CORRELATION = 0.5  # of neighbouring steps, and
PRIOR_PAIRS = 3  # how many pairs of errors that is worth
POOLED_ERRORS = 30  # that the pooled lift counts as, beside a series' own
MOST_SHARED = 0.99  # of a series' variance


@dataclass(frozen=True)
class Dependence:
    steps: Array  # (horizon, horizon): a square root of their correlation
    # By series: its loadings on the shared factors, whose squares sum to under 1.
    loadings: dict[str, Array]
    usual_loadings: Array  # of a series that comes later
    # By series: how far its mean lies above its point forecast, in mean absolute errors.
    lifts: dict[str, float]

    @classmethod
    def assumed(cls, horizon: int) -> "Dependence":
        """For a run that was stored without one."""
        return cls(square_root(chain(np.full(horizon - 1, PRIOR_CORRELATION))), {}, np.zeros(1), {})

    @classmethod
    def of(cls, panel: Sequence[HeldOut], horizon: int) -> "Dependence":
        scores = [Scores.of(held) for held in panel]
        scored = [part for part in scores if len(part.values)]
        if not scored:
            return cls.assumed(horizon)
        names = [part.id for part in scored]
        loadings = factor_loadings(by_time(scored)).astype(np.float32)
        usual = np.r_[loadings[:, 0].mean(), np.zeros(loadings.shape[1] - 1)]
        correlation = step_correlation([part.values for part in at_most(scored, MOST_SERIES)])
        return cls(
            steps=square_root(correlation),
            loadings=dict(zip(names, loadings, strict=True)),
            usual_loadings=usual,
            lifts=dict(zip(names, lifts_of(scored), strict=True)),
        )


@dataclass(frozen=True)
class Scores:
    """A series' held-out errors in its root mean square error, and the times that they are of."""

    id: str
    values: Array  # (origins, horizon)
    times: Array

    @classmethod
    def of(cls, held: HeldOut) -> "Scores":
        errors = held.errors()
        origins = np.flatnonzero(~np.isnan(errors).all(axis=1))[-MOST_ORIGINS:]
        errors = errors[origins].astype(np.float32)
        times = windows_of(held.series.time, held.series.horizon)[held.start + origins]
        size = np.sqrt(np.mean(observed(errors) ** 2)) if len(origins) else 0.0
        return cls(held.series.id, errors / size if size else errors[:0], times)


def chain(neighbours: Array) -> Array:
    """Return the correlation of a Markov chain, from that of each step with the next.

    >>> chain(np.array([0.5, 0.4]))[0]
    array([1. , 0.5, 0.2])
    """
    correlation = np.eye(len(neighbours) + 1)
    for step in range(len(neighbours)):
        correlation[step, step + 1 :] = np.cumprod(neighbours[step:])
    return correlation + np.triu(correlation, 1).T


def step_correlation(scores: Sequence[Array]) -> Array:
    """Return the errors' own correlation, shrunk towards a chain where forecasts are few."""
    values = np.concatenate(scores).clip(-CLIP, CLIP).astype(float)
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


def by_time(panel: Sequence[Scores]) -> Array:
    """Return (series, times): each time's mean score, in a unit that gives a series variance 1."""
    sampled = np.concatenate([np.unique(part.times) for part in at_most(panel, MOST_SERIES)])
    times = np.unique(sampled)[-MOST_TIMES:]
    table = np.full((len(panel), len(times)), np.nan, np.float32)
    for row, part in zip(table, panel, strict=True):
        places = np.searchsorted(times, part.times).clip(max=len(times) - 1)
        known = (times[places] == part.times) & ~np.isnan(part.values)
        counts = np.bincount(places[known], minlength=len(times))
        sums = np.bincount(places[known], part.values[known].clip(-CLIP, CLIP), len(times))
        means = sums[counts > 0] / counts[counts > 0]
        if means.any():
            row[counts > 0] = means / np.sqrt(np.mean(means**2))
    return table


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


def lifts_of(panel: Sequence[Scores]) -> list[float]:
    """A median falls short of the mean by the errors' mean, as far as their skew bears that out."""
    errors = [observed(part.values) / np.abs(observed(part.values)).mean() for part in panel]
    means = np.array([values.mean() for values in errors])
    skews = means - [np.median(values) for values in errors]
    counts = np.array([len(np.unique(part.times)) for part in panel])

    def shrunk(values: Array) -> Array:
        pooled = np.average(values, weights=counts)
        return pooled + counts / (counts + POOLED_ERRORS) * (values - pooled)

    return np.maximum(np.minimum(shrunk(means), shrunk(skews)), 0).tolist()
