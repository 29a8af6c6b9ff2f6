"""The Theta method (Assimakopoulos and Nikolopoulos 2000).

With the season taken out, it is smoothing with half the trend as drift (Hyndman and Billah 2003).
"""

import numpy as np

from tsl.models.classical.state_space import (
    Smoothers,
    adjusted,
    alike,
    estimated,
    line_through,
    padded,
    seasonal_terms,
    steps,
)
from tsl.models.interface import Job

ALPHAS = np.r_[0.02, 0.05, 0.1:1.01:0.05]
TREND_SHARE = 0.5


def has_season(y: np.ndarray, period: int) -> bool:
    """Test the autocorrelation at the period at 90%, with Bartlett's variance."""
    if not 1 < period <= len(y) / 2 or not np.ptp(y):
        return False
    for values in (y - y.mean(), np.diff(y) - np.diff(y).mean()):  # a trend can hide it in levels
        acf = np.array([values[lag:] @ values[:-lag] for lag in range(1, period + 1)]) / (
            values @ values
        )
        if acf[-1] > 1.645 * np.sqrt((1 + 2 * acf[:-1] @ acf[:-1]) / len(y)):
            return True
    return False


def estimate(ys: list[np.ndarray], period: int) -> list[np.ndarray]:
    forms, plain = [], []
    for y in ys:
        seasonal = has_season(y, period)
        product = seasonal and y.min() > 0
        terms = seasonal_terms(y, period, product) if seasonal else np.zeros(1)
        plain.append(adjusted(y, terms, product))
        drift = TREND_SHARE * line_through(plain[-1])[1]
        forms.append(np.r_[0, 0, 0, 1, product, plain[-1][0] - drift, drift, terms])
    for group in alike([0] * len(ys), [len(y) for y in ys]):
        tried = np.zeros((8, len(ALPHAS), len(group)))
        tried[0], tried[3] = ALPHAS[:, None], 1
        tried[5:7] = np.array([forms[i][5:7] for i in group]).T[:, None]
        # The best first level is linear in the errors, since its effect fades as (1 - alpha)^t.
        y, fading = padded([plain[i] for i in group]), np.ones((len(ALPHAS), 1))
        squares, cross, weight = np.zeros((3, *tried.shape[1:]))
        for row, (_, error, *_) in enumerate(steps(y, tried, False)):
            squares, cross = squares + error**2, cross + error * fading
            weight, fading = weight + fading**2 * ~np.isnan(y[row]), fading * (1 - ALPHAS[:, None])
        for column, best in enumerate((squares - cross**2 / weight).argmin(axis=0)):
            forms[group[column]][[0, 5]] += ALPHAS[best], cross[best, column] / weight[best, column]
    return forms


def fit_theta(job: Job) -> Smoothers:
    period = job.panel.period
    return Smoothers("theta", period, estimated(job.panel.series, period, estimate))
