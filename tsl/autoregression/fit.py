"""Solve for the coefficients in e_{t+h} = sum_i alpha_{h,i} e_{t-i} from sums that add up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from datamodules.numerics.arrays import Array, IntArray, lag_matrix
from datamodules.numerics.ridge import ridge
from datamodules.numerics.stacked import Ragged
from tsl.settings import HeadOptions

POOLED_ROWS = 200  # each series is solved as if it also had this many rows of the pool
SMALLEST_PENALTY = 1e-10  # so that constant errors still have a solution
ARTANH_SLOPE = 0.5  # eta in artanh(eta |alpha|), which keeps |alpha| below 2


def lagged(errors: np.ndarray, order: int) -> np.ndarray:
    """Return (n + 1, order): row t holds e_{t-1}, e_{t-2}, ..., and 0 from a missing one back.

    >>> lagged(np.array([1, 2, np.nan, 4]), 2)[2:]
    array([[2., 1.],
           [0., 0.],
           [4., 0.]])
    """
    padded = np.r_[np.full(order, np.nan), errors]
    lags = lag_matrix(padded, range(1, order + 1), np.arange(order, len(padded) + 1))
    return unbroken(lags)


def unbroken(lags: np.ndarray) -> np.ndarray:
    """Return errors that stand newest first, with 0 from a missing one back."""
    return np.where(np.logical_and.accumulate(~np.isnan(lags), axis=-1), lags, 0.0)


def correction(errors: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Return sum_i alpha_i e_{t-i} at each of the n + 1 origins of these one-step errors.

    `alpha` is (order,), or (horizon, order) for a column for each step ahead.

    >>> correction(np.array([2.0, 4.0]), np.array([0.5]))
    array([0., 1., 2.])
    """
    return lagged(errors, alpha.shape[-1]) @ alpha.T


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
        lags = lags.astype(float)
        weights = weights.astype(float).swapaxes(1, 2)
        errors = np.nan_to_num(errors).astype(float).swapaxes(1, 2)
        by_step = weights.swapaxes(0, 1)
        gram = np.stack([(lags * step[..., None]).mT @ lags for step in by_step], axis=1)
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
    gram, cross = mean_products(sums, order, options.shared_alpha)
    if options.penalty == "artanh":
        alpha[..., :order] = artanh_solution(gram, cross, options.penalty_weight)
    else:
        penalty = options.penalty_weight if options.penalty == "ridge" else 0.0
        alpha[..., :order] = ridge(gram, cross, penalty + SMALLEST_PENALTY)
    return alpha


def mean_products(sums: Sums, order: int, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return X'X and X'e per row, in each series' error variance, pooled or shrunk to the pool."""
    variance = sums.squares[:, :1] / np.maximum(sums.count[:, :1], 1e-9)
    variance = np.where(variance > 0, variance, 1)[..., None]
    gram = sums.gram[..., :order, :order] / variance[..., None]
    cross = sums.cross[..., :order] / variance
    count = sums.count[..., None]
    if shared:
        gram, cross, count = (part.sum(axis=0, keepdims=True) for part in (gram, cross, count))
    else:
        pool_share = POOLED_ROWS / np.maximum(count.sum(axis=0), 1e-9)
        gram = gram + gram.sum(axis=0) * pool_share[..., None]
        cross = cross + cross.sum(axis=0) * pool_share
        count = count + POOLED_ROWS
    count = np.maximum(count, 1e-9)
    return gram / count[..., None], cross / count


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


def lagged_at(
    errors: Ragged[Array], order: int, origins: Ragged[IntArray]
) -> Iterator[tuple[IntArray, IntArray, Array]]:
    """Yield the series that have equally many origins, those origins' places, and their lags.

    The lags are (series, origins, order), as `lagged` has them. Each series' errors begin with the
    `order` that came before its first origin.
    """
    newest = origins.spans.each(errors.spans.starts + order - 1) + origins.values
    for series, rows in origins.spans.alike():
        yield series, rows, unbroken(errors.values[newest[rows][..., None] - np.arange(order)])


def corrections(errors: Ragged[Array], alpha: Array, origins: Ragged[IntArray]) -> Array:
    """As `correction`, at some origins of every series; `alpha` is (series, horizon, order)."""
    _, horizon, order = alpha.shape
    shifts = np.empty((origins.spans.total, horizon))
    for series, rows, lags in lagged_at(errors, order, origins):
        shifts[rows] = lags @ alpha[series].mT
    return shifts
