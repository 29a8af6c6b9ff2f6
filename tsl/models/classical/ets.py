"""ETS: AICc chooses the trend, the season and the kind of error (Hyndman et al. 2008).

The smoothing parameters come from a search that narrows around its best point, the same for every
series, so that all series are searched in one pass.
"""

from itertools import product as combinations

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

# A point has alpha, beta's and gamma's shares of their room, phi, and where the first slope lies
# between that of the first rows and that of all.
FIRST_POINTS = np.array(
    list(combinations((0.15, 0.45, 0.7, 0.97), (0, 0.4), (0, 0.5), (0.6, 1), (1,)))
).T
MOVES = np.c_[np.zeros(5), np.eye(5), -np.eye(5)] * np.c_[[1, 1, 1, 1.5, 3]]
NARROWING = (0.15, 0.15, 0.08, 0.04)
SEASONAL_CYCLES = 8  # that give the first season


def forms_at(points: np.ndarray, starts: np.ndarray, trend: bool, product: bool) -> np.ndarray:
    """Turn points (5, tries, series) and starts (level, two slopes, season...) into forms."""
    alpha = np.maximum(points[0] ** 1.5, 1e-3)
    beta, gamma = trend * alpha * points[1] ** 2, (1 - alpha) * points[2] ** 2
    slope = trend * (starts[1] + points[4] * (starts[2] - starts[1]))
    # Fast smoothing starts from the first value, slow smoothing from the early line.
    level = starts[0] + np.sqrt(alpha) * (starts[3] - slope - starts[0])
    parts = (alpha, beta, gamma, 1 - 0.2 * (1 - points[3]) ** 2, product, level, slope, *starts[4:])
    return np.stack(np.broadcast_arrays(*parts))


def deviance(y: np.ndarray, forms: np.ndarray, product: bool) -> np.ndarray:
    """Return -2 log likelihood under additive or relative errors, whichever fits better."""
    seen, positive = ~np.isnan(y), np.nanmin(y, axis=0) > 0
    squares, relative, logs = np.zeros((3, *forms.shape[1:]))
    for row, (forecast, error, *_) in enumerate(steps(y, forms, product)):
        squares += error**2
        relative += (error / forecast) ** 2
        logs += np.log(np.abs(forecast)) * seen[row]
    count = seen.sum(axis=0)
    additive = count * np.log(squares + 1e-12)
    multiplicative = np.where(positive, count * np.log(relative + 1e-30) + 2 * logs, np.inf)
    return np.nan_to_num(np.fmin(additive, multiplicative), nan=np.inf, posinf=np.inf)


def start_of(y: np.ndarray, period: int, product: bool) -> np.ndarray:
    terms = (
        seasonal_terms(y[: SEASONAL_CYCLES * period], period, product)
        if period > 1
        else np.zeros(1)
    )
    plain = adjusted(y, terms, product)
    overall = (plain[-1] - plain[0]) / max(len(y) - 1, 1)
    return np.r_[line_through(plain[:10]), (overall + line_through(plain)[1]) / 2, plain[0], terms]


def search(
    y: np.ndarray, starts: np.ndarray, trend: bool, product: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' best form (parts, series) and its deviance."""
    used = np.c_[[1, trend, len(starts) > 5, trend, trend]]
    points = np.unique(FIRST_POINTS * used, axis=1)[..., None] * np.ones(y.shape[1])
    moves, series = np.unique(MOVES * used, axis=1)[..., None], np.arange(y.shape[1])
    for width in (*NARROWING, 0):
        forms = forms_at(points, starts, trend, product)
        found = deviance(y, forms, product)
        best = found.round(6).argmin(axis=0)
        points = (points[:, best, series][:, None] + width * moves).clip(0, 1)
    return forms[:, best, series], found[best, series]


def estimate(ys: list[np.ndarray], period: int) -> list[np.ndarray]:
    lowest, chosen = np.full(len(ys), np.inf), [np.r_[1, 0, 0, 1, 0, y[0], 0, 0.0] for y in ys]
    for season, product in [(1, False), *[(period, False), (period, True)] * (period > 1)]:
        suited = [
            i for i, y in enumerate(ys) if len(y) >= 2 * season and (not product or y.min() > 0)
        ]
        for group in alike([0] * len(suited), [len(ys[i]) for i in suited]):
            group = [suited[k] for k in group]
            y, rows = padded([ys[i] for i in group]), np.array([len(ys[i]) for i in group])
            starts = np.stack([start_of(ys[i], season, product) for i in group], axis=1)
            for trend in (False, True):
                forms, found = search(y, starts, trend, product)
                count = 3 + 2 * trend + season * (season > 1)
                aicc = found + 2 * count * rows / np.maximum(rows - count - 1, 1)
                for column in np.flatnonzero(aicc < lowest[group] - 1e-6):
                    lowest[group[column]], chosen[group[column]] = (
                        aicc[column],
                        forms[:, column].copy(),
                    )
    return chosen


def fit_ets(job: Job) -> Smoothers:
    period = job.panel.period
    return Smoothers("ets", period, estimated(job.panel.series, period, estimate))
