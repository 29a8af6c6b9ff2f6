"""Is one forecast really better than another?"""

import numpy as np
from scipy.fft import dct
from scipy.special import stdtr

FEWEST_COSINES = 2
FEWEST_GAINS = 6
FEWEST_HORIZONS = 4
HORIZONS_PER_COSINE = 3  # with 2, a test at 5% rejects in nearly 6% of simulations


def long_run_variance(values: np.ndarray, overlap: int = 0) -> float:
    """Return n times the variance of the mean, by Newey and West's estimator."""
    values, count = values - values.mean(), len(values)
    lags = min(count - 1, 2 * overlap + int(4 * (count / 100) ** (2 / 9)))
    covariances = np.array([values[k:] @ values[: count - k] for k in range(lags + 1)]) / count
    return float(2 * covariances @ (1 - np.arange(lags + 1) / (lags + 1)) - covariances[0])


def diebold_mariano(gains: np.ndarray, horizon: int = 1) -> float:
    """Return the one-sided p-value of "no gain", for loss differences in time order.

    With the small-sample correction of Harvey, Leybourne and Newbold 1997.
    """
    count = len(gains)
    if count <= horizon + 2 or not gains.any():
        return 1.0
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    error = np.sqrt(max(long_run_variance(gains, horizon - 1), 1e-300) / count)
    return float(stdtr(count - 1, -gains.mean() / error * np.sqrt(correction)))


def equal_accuracy(gains: np.ndarray, horizon: int = 1) -> float:
    """Return the two-sided Diebold-Mariano p-value, or NaN if there are too few gains for one.

    The variance comes from the lowest cosines, and the statistic then has Student's distribution
    (Lazarus, Lewis, Stock and Watson 2018). That keeps its level where forecasts overlap.
    """
    count = len(gains)
    if count < max(FEWEST_GAINS, FEWEST_HORIZONS * horizon):
        return np.nan
    usual = int(0.4 * count ** (2 / 3))
    cosines = max(min(usual, count // (HORIZONS_PER_COSINE * horizon)), FEWEST_COSINES)
    variance = np.mean(dct(gains, norm="ortho")[1 : cosines + 1] ** 2)
    statistic = gains.mean() / np.sqrt(max(variance, 1e-300) / count)
    return float(2 * stdtr(cosines, -abs(statistic)))
