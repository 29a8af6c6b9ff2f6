"""Weights gamma on the simplex that make the training errors resemble the recent ones."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.ridge import ridge
from tsl.autoregression.discrepancy import error_rows, moments, recent_weights, step_discrepancies
from tsl.autoregression.trust_region import exact_maximum

RADIUS = 1.0
FEWEST_RECENT = 20


@dataclass(frozen=True)
class Recency:
    recent: int  # s, the steps that stand for the present
    stiffness: float  # lambda / s: how strongly gamma is held to uniform
    order: int
    method: str = "two-stage"


def recency_candidates(rows: int, order: int, method: str) -> list[Recency]:
    windows = sorted({max(FEWEST_RECENT, rows // part) for part in (20, 10, 4)})
    stiffnesses = (0.1, 2.0) if method == "two-stage" else (10.0, 100.0)
    return [Recency(s, k, order, method) for s in windows if s < rows for k in stiffnesses]


def onto_simplex(values: np.ndarray) -> np.ndarray:
    """Return the nearest point that is non-negative and sums to 1.

    >>> onto_simplex(np.array([2.0, 2.0, -1.0]))
    array([0.5, 0.5, 0. ])
    """
    ranked = np.sort(values)[::-1]
    return np.maximum(values - ((ranked.cumsum() - 1) / np.arange(1, len(values) + 1)).max(), 0)


def two_stage_weights(
    rows: np.ndarray, recent: int, penalty: float, radius: float = RADIUS, steps: int = 60
) -> np.ndarray:
    """Minimise disc(gamma) + penalty |gamma - v|^2, by Frank-Wolfe steps on the dual.

    The dual variable is a mixture of signed loss vectors; the exact solver supplies the next one.
    """
    target = recent_weights(len(rows), recent)
    uniform = 1 / len(rows)
    mixture = np.zeros(len(rows))
    best = target
    lowest = penalty * np.sum((target - uniform) ** 2)
    for _ in range(steps):
        gamma = onto_simplex(uniform + mixture / (2 * penalty))
        gap = moments(rows, target - gamma)
        values, alphas = exact_maximum(np.stack([gap, -gap]), radius)
        side = int(values.argmax())
        if (objective := values[side] + penalty * np.sum((gamma - uniform) ** 2)) < lowest:
            best = gamma
            lowest = objective
        direction = (1 - 2 * side) * (rows @ np.r_[1, -alphas[side]]) ** 2 - mixture
        duality_gap = (target - gamma) @ direction
        if duality_gap <= 1e-3 * lowest:
            break
        mixture += (
            min(1, 2 * penalty * duality_gap / (len(rows) * direction.var() + 1e-300)) * direction
        )
    return best


def weighted_ridge(rows: np.ndarray, gamma: np.ndarray, penalty: float = 1e-6) -> np.ndarray:
    """Return the alpha that minimises sum_t gamma_t l_t(alpha) + penalty |alpha|^2."""
    sums = moments(rows, gamma)
    return ridge(sums[1:, 1:], sums[1:, 0], penalty)


def joint_weights(
    rows: np.ndarray, recent: int, penalty: float, radius: float = RADIUS, drift_weight: float = 1.0
) -> np.ndarray:
    """Minimise sum gamma_t (l_t + drift_weight Delta_t) + penalty |gamma - v|^2, in turns."""
    drift = drift_weight * step_discrepancies(rows, recent, radius)
    gamma = recent_weights(len(rows), recent)
    for _ in range(50):
        losses = (rows @ np.r_[1, -weighted_ridge(rows, gamma)]) ** 2
        before = gamma
        gamma = onto_simplex(1 / len(rows) - (losses + drift) / (2 * penalty))
        if np.abs(gamma - before).sum() < 1e-6:
            break
    return gamma


def step_weights(errors: np.ndarray, recency: Recency | None) -> np.ndarray:
    """Return a weight for each error; they average 1 over those that are not missing."""
    weights = np.ones(len(errors))
    if recency is None:
        return weights
    rows = error_rows(errors, recency.order)
    if len(rows) > recency.recent and rows.any():
        method = two_stage_weights if recency.method == "two-stage" else joint_weights
        rows = rows / np.sqrt(np.mean(rows[:, 0] ** 2))
        gamma = method(rows, recency.recent, recency.stiffness * recency.recent)
        weights[~np.isnan(errors)] = len(rows) * gamma
    return weights
