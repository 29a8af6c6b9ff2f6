"""Solve for the coefficients in e_{t+h} = sum_i alpha_{h,i} e_{t-i} from sums that add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from tsl.settings import HeadOptions

POOLED_ROWS = 200  # each series is solved as if it also had this many rows of the pool
ARTANH_SLOPE = 0.5  # eta in artanh(eta |alpha|), which keeps |alpha| below 2


def lagged(errors: np.ndarray, order: int) -> np.ndarray:
    """Return (n + 1, order): row t holds e_{t-1}, e_{t-2}, ..., and 0 from a missing one back.

    >>> lagged(np.array([1, 2, np.nan, 4]), 2)[2:]
    array([[2., 1.],
           [0., 0.],
           [4., 0.]])
    """
    padded = np.r_[np.full(order, np.nan), errors]
    lags = np.lib.stride_tricks.sliding_window_view(padded, order)[:, ::-1]
    return np.where(np.logical_and.accumulate(~np.isnan(lags), axis=1), lags, 0.0)


@dataclass(frozen=True)
class Sums:
    """All that least squares needs, for S series and H steps. Sums over parts of the data add."""

    gram: np.ndarray  # (S, H, p, p)
    cross: np.ndarray  # (S, H, p)
    squares: np.ndarray  # (S, H)
    count: np.ndarray  # (S, H)

    @classmethod
    def zeros(cls, series: int, horizon: int, order: int) -> "Sums":
        size = (series, horizon)
        return cls(*map(np.zeros, ((*size, order, order), (*size, order), size, size)))

    def add(
        self, series: np.ndarray, lags: np.ndarray, errors: np.ndarray, weights: np.ndarray
    ) -> None:
        """Add segments: series (B,), lags (B, T, p), errors and weights (B, T, H)."""
        lags, weights = lags.astype(float), weights.astype(float).swapaxes(1, 2)
        errors = np.nan_to_num(errors).astype(float).swapaxes(1, 2)
        gram = np.stack(
            [(lags * w[..., None]).swapaxes(1, 2) @ lags for w in weights.swapaxes(0, 1)], 1
        )
        np.add.at(self.gram, series, gram)
        np.add.at(self.cross, series, (weights * errors) @ lags)
        np.add.at(self.squares, series, (weights * errors**2).sum(axis=2))
        np.add.at(self.count, series, weights.sum(axis=2))

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Sums":
        return Sums(*map(function, (self.gram, self.cross, self.squares, self.count)))

    def loss(self, alpha: np.ndarray) -> float:
        """Return the mean squared error that is left after correcting with alpha (S, H, p)."""
        fitted = (self.gram @ alpha[..., None])[..., 0]
        total = self.squares.sum() + np.sum(alpha * (fitted - 2 * self.cross))
        return float(max(total, 0) / max(self.count.sum(), 1))


def solve(sums: Sums, order: int, options: HeadOptions) -> np.ndarray:
    """Return alpha (S, H, p), with zeros past `order`."""
    alpha = np.zeros_like(sums.cross)
    if order == 0:
        return alpha
    variance = sums.squares[:, :1] / np.maximum(sums.count[:, :1], 1e-9)
    variance = np.where(variance > 0, variance, 1)[..., None]
    gram = sums.gram[..., :order, :order] / variance[..., None]
    cross, count = sums.cross[..., :order] / variance, sums.count[..., None]
    if options.shared_alpha:
        gram, cross, count = (part.sum(axis=0, keepdims=True) for part in (gram, cross, count))
    else:
        pool = np.maximum(count.sum(axis=0), 1e-9) / POOLED_ROWS
        gram, cross = gram + gram.sum(axis=0) / pool[..., None], cross + cross.sum(axis=0) / pool
        count = count + POOLED_ROWS
    count = np.maximum(count, 1e-9)
    gram, cross = gram / count[..., None], cross / count
    if options.penalty == "artanh":
        alpha[..., :order] = artanh_solution(gram, cross, options.penalty_weight)
    else:
        ridge = options.penalty_weight * (options.penalty == "ridge") + 1e-10
        alpha[..., :order] = np.linalg.solve(gram + ridge * np.eye(order), cross[..., None])[..., 0]
    return alpha


def artanh_solution(gram: np.ndarray, cross: np.ndarray, weight: float) -> np.ndarray:
    """Minimise a'Ga - 2c'a + weight sum artanh(eta |a_i|).

    Written as a = up - down with both parts non-negative, the problem is smooth and convex.
    """

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        parts = flat.reshape(2, *cross.shape)
        alpha = parts[0] - parts[1]
        fitted = (gram @ alpha[..., None])[..., 0]
        value = (
            np.sum(alpha * (fitted - 2 * cross)) + weight * np.arctanh(ARTANH_SLOPE * parts).sum()
        )
        slope = weight * ARTANH_SLOPE / (1 - (ARTANH_SLOPE * parts) ** 2)
        return value, (slope + 2 * np.stack([fitted - cross, cross - fitted])).ravel()

    size = 2 * cross.size
    bounds = [(0, 0.999 / ARTANH_SLOPE)] * size
    best = minimize(
        objective, np.zeros(size), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-12
    )
    up, down = best.x.reshape(2, *cross.shape)
    return up - down


def choose_order(
    training: Sums,
    validation: Sums,
    orders: Sequence[int],
    options: HeadOptions,
    evidence: float = 2,
) -> tuple[int, np.ndarray]:
    """Return the lowest order that validation cannot tell from the best, and its alpha.

    On n rows, losses within `evidence` / n of each other count as equal.
    """
    alphas = {order: solve(training, order, options) for order in orders}
    losses = {order: validation.loss(alpha) for order, alpha in alphas.items()}
    noise = 0.001 + evidence / max(validation.count[:, 0].sum(), 1)
    order = min(p for p in orders if not losses[p] > min(losses.values()) * (1 + noise))
    return order, alphas[order]
