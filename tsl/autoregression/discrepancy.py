"""How far the recent errors are from the rest, as AR(p) losses see it (Kuznetsov and Mohri 2015).

With z_t = (e_t, e_{t-1}, ..., e_{t-p}) and w = (1, -alpha), the loss is l_t(alpha) = (w . z_t)^2.
u is uniform on the last `recent` steps.
"""

import numpy as np

from tsl.autoregression.fit import lagged
from tsl.autoregression.trust_region import Solver, exact_maximum, largest_magnitude

BLOCK = 4096  # steps solved at once: memory stays flat and time linear


def error_rows(errors: np.ndarray, order: int) -> np.ndarray:
    """Return z_t for each error that is not missing."""
    return np.c_[errors, lagged(errors, order)[:-1]][~np.isnan(errors)]


def recent_weights(steps: int, recent: int) -> np.ndarray:
    return (np.arange(steps) >= steps - recent) / min(recent, steps)


def moments(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (rows * weights[:, None]).T @ rows


def discrepancy(
    rows: np.ndarray, gamma: np.ndarray, recent: int, radius: float, solver: Solver = exact_maximum
) -> float:
    """Return disc(gamma) = sup |sum_t (u_t - gamma_t) l_t(alpha)|."""
    gap = moments(rows, recent_weights(len(rows), recent) - gamma)
    return float(largest_magnitude(gap, radius, solver))


def step_discrepancies(
    rows: np.ndarray, recent: int, radius: float, solver: Solver = exact_maximum
) -> np.ndarray:
    """Return Delta_t = sup |sum_s u_s l_s(alpha) - l_t(alpha)| for every t."""
    target = moments(rows, recent_weights(len(rows), recent))
    blocks = (rows[start : start + BLOCK] for start in range(0, len(rows), BLOCK))
    gaps = (target - block[:, :, None] * block[:, None, :] for block in blocks)
    return np.concatenate([largest_magnitude(gap, radius, solver) for gap in gaps])
