"""How far a series wanders in so many steps, against one step: its variogram, from the history."""

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, zero_filled
from datamodules.numerics.stacked import Ragged

LAGS = 4 ** np.arange(6)  # between two of these, and past the last, the growth is a power
RANDOM_WALK = 0.5  # its power
FIRST_POWER = 0.25  # half way between white noise and that, until the rows say otherwise
PRIOR_CHANGES = 8  # independent ones, that the power over the shorter lags counts as


def growth_powers(y: Ragged[Array], period: int) -> Array:
    """Return (series, LAGS): the power of the lead by which errors grow from each lag on."""
    powers = np.empty((len(y), len(LAGS)))
    power = np.full(len(y), FIRST_POWER)
    phases = y.spans.owner * period + y.spans.place % period
    shorter, _ = spread_of_changes(y, 1, phases, period)
    for place, lag in enumerate((4 * LAGS).tolist()):
        if 2 * lag < y.lengths.max(initial=0):
            longer, freedom = spread_of_changes(y, lag, phases, period)
            is_known = (shorter > 0) & (longer > 0) & (2 * lag < y.lengths)
            ratios = np.divide(longer, shorter, out=np.ones(len(y)), where=is_known)
            shown = np.clip(np.log(ratios) / np.log(4), 0, 1)
            independent = is_known * freedom / lag
            power += independent / (independent + PRIOR_CHANGES) * (shown - power)
            shorter = longer
        powers[:, place] = power
    return powers


def spread_of_changes(
    y: Ragged[Array], lag: int, phases: IntArray, period: int
) -> tuple[Array, Array]:
    """Return the deviation of changes over a lag, less season and drift, and its freedom."""
    changes = y.values - y.spans.lagged(y.values, lag)
    is_known = ~np.isnan(changes)
    changes = zero_filled(changes)
    counts = np.bincount(phases, is_known, len(y) * period).reshape(-1, period)
    sums = np.bincount(phases, changes, len(y) * period).reshape(-1, period)
    squares = y.spans.sums(changes**2) - np.sum(sums**2 / np.maximum(counts, 1), axis=1)
    freedom = np.maximum(counts - 1, 0).sum(axis=1)
    # Taking out the drift takes this share of a walk's variance with it.
    lost = np.minimum(lag / np.maximum(y.lengths, 1), 0.5)
    return np.sqrt(np.maximum(squares, 0) / np.maximum(freedom, 1) / (1 - lost)), freedom


def log_growth(powers: Array, leads: Array | IntArray) -> Array:
    """Return (series, leads). The leads are the same for all, or (series, leads).

    >>> np.exp(log_growth(np.full((1, 6), RANDOM_WALK), np.array([1, 9]))).round(6)
    array([[1., 3.]])
    """
    widths = np.append(np.diff(np.log(LAGS)), np.inf)
    stretches = np.clip(np.log(leads)[..., None] - np.log(LAGS), 0, widths)
    if leads.ndim == 1:
        return np.einsum("sk,lk->sl", powers, stretches)
    return np.einsum("sk,slk->sl", powers, stretches)
