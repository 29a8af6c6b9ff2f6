"""VARX(p, r) on differenced variables: target and past covariates, driven by future ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import fdtrc

from datamodules.series.series import Series, after_tail, filled_forward
from tsl.models.classical.estimation import FAILURES, MOST_ROWS, quietly
from tsl.models.classical.least_squares import note_collinear
from tsl.models.interface import Job, Model, Run
from tsl.models.per_series import fit_each
from tsl.models.wrappers import multivariate

MOST_DIFFERENCES = 2
MOST_LAGS = 8
MOST_COMPONENTS = 5


@dataclass(frozen=True)
class Varx:
    differences: np.ndarray  # (k,): how often each variable is differenced
    lag_matrices: np.ndarray  # (p, k, k): A_i[j] gives variable j from the values i + 1 steps back
    exogenous: np.ndarray  # (r + 1, k, m): B_0, ..., B_r
    seasonal: np.ndarray  # (k, calendar features)
    intercept: np.ndarray
    method: str

    def run(self, series: Series, state: Any) -> Run:
        """Iterate the system from every position at once, and integrate the differences back."""
        (p, k, _), r, count = self.lag_matrices.shape, len(self.exogenous) - 1, len(series) + 1
        size = max(p, r) + MOST_DIFFERENCES
        known = after_tail(state, np.c_[series.y, series.past, series.future[: len(series)]], size)
        drivers = np.r_[known[:size, k:], series.future]
        forced = self.intercept + series.calendar @ self.seasonal.T
        for lag, matrix in enumerate(self.exogenous):
            forced = forced + drivers[size - lag : len(drivers) - lag] @ matrix.T
        stationary = differenced(known[:, :k], self.differences)
        recent = [stationary[size - lag : size - lag + count] for lag in range(1, p + 1)]
        level, slope = known[size - 1 :, 0], np.diff(known[size - 2 :, 0])
        paths = []
        for step in range(series.horizon):
            value = forced[step : step + count] + sum(
                x @ a.T for x, a in zip(recent, self.lag_matrices, strict=True)
            )
            recent = [value, *recent[:-1]]
            slope = value[:, 0] + (slope if self.differences[0] == 2 else 0)
            level = slope + (level if self.differences[0] else 0)
            paths.append(level)
        return np.stack(paths, axis=1), known[-size:].copy()

    def refit(self, series: Series) -> "Varx":
        return estimate(series)

    def describe(self) -> str:
        p, k, _ = self.lag_matrices.shape
        return f"VARX({p}, {len(self.exogenous) - 1}) of {k} variables by {self.method}"


def differenced(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Difference each column as often as asked; the first rows are 0, so that rows stay aligned."""
    for done in range(MOST_DIFFERENCES):
        values = np.where(times > done, np.diff(values, axis=0, prepend=values[:1]), values)
    return values


def differences_needed(values: np.ndarray) -> int:
    from statsmodels.tsa.stattools import adfuller

    for times in range(MOST_DIFFERENCES):
        moves = np.diff(values[-MOST_ROWS:], times)
        try:
            with quietly():
                if (
                    np.ptp(moves) == 0
                    or adfuller(moves / np.ptp(moves), min(MOST_LAGS, len(moves) // 10))[1] < 0.05
                ):
                    return times
        except FAILURES:
            return times
    return MOST_DIFFERENCES if len(values) >= 50 else 1  # on few rows the test rarely passes at all


def lag_block(values: np.ndarray, lags: range, first: int) -> np.ndarray:
    return np.column_stack(
        [values[first:, :0], *(values[first - lag : len(values) - lag] for lag in lags)]
    )


def residual_squares(design: np.ndarray, y: np.ndarray) -> float:
    design = np.c_[np.ones(len(y)), design]
    return float(np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)) + 1e-300


def granger_p_value(effect: np.ndarray, cause: np.ndarray, lags: int, first: int) -> float:
    """Return the F test's p-value for `cause` adding nothing to the effect's own lags."""
    own, y = lag_block(effect[:, None], range(1, lags + 1), first), effect[first:]
    both = np.c_[own, lag_block(cause[:, None], range(1, lags + 1), first)]
    restricted, full, freedom = (
        residual_squares(own, y),
        residual_squares(both, y),
        len(y) - 2 * lags - 1,
    )
    return float(fdtrc(lags, freedom, max(restricted / full - 1, 0) * freedom / lags))


def granger_lag(effect: np.ndarray, causes: np.ndarray, most: int) -> int:
    """Return the longest lag at which some cause is at its most significant, or 0 if none is."""
    chosen = 0
    for cause in causes.T:
        p_values = [granger_p_value(effect, cause, lags, most) for lags in range(1, most + 1)]
        if min(p_values) < 0.05 / (most * causes.shape[1]):
            chosen = max(chosen, int(np.argmin(p_values)) + 1)
    return chosen


def own_lag(y: np.ndarray, most: int) -> int:
    def bic(lags: int) -> float:
        squares = residual_squares(lag_block(y[:, None], range(1, lags + 1), most), y[most:])
        return (len(y) - most) * np.log(squares) + lags * np.log(len(y))

    return min(range(1, most + 1), key=bic)


def coefficients_of(design: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """Return (k, regressors), the intercepts and the method's name."""
    mean, spread = design.mean(axis=0), np.where(design.std(axis=0) > 0, design.std(axis=0), 1)
    scaled, centred = (design - mean) / spread, targets - targets.mean(axis=0)
    if design.shape[1] + 1 < len(design):
        weights, method = np.linalg.lstsq(scaled, centred, rcond=1e-6)[0].T, "least squares"
    else:
        from sklearn.cross_decomposition import PLSRegression

        with quietly():
            components = max(1, min(MOST_COMPONENTS, len(design) // 4))
            weights, method = (
                PLSRegression(components).fit(scaled, centred).coef_,
                "partial least squares",
            )
    weights = np.nan_to_num(weights) / spread
    return weights, targets.mean(axis=0) - weights @ mean, method


def estimate(series: Series) -> Varx:
    rows = series.train_end
    levels = np.c_[filled_forward(series.training), series.past[:rows]]
    differences = np.array([differences_needed(column) for column in levels.T])
    start = differences.max()
    values, drivers = (
        differenced(levels, differences)[start:],
        series.future[start:rows].astype(float),
    )
    most, recent = max(1, min(MOST_LAGS, len(values) // 10)), slice(-5 * MOST_ROWS, None)
    unit = values / np.where(values.std(axis=0) > 0, values.std(axis=0), 1)  # tests need no units
    p = max(own_lag(unit[recent, 0], most), granger_lag(unit[recent, 0], unit[recent, 1:], most))
    r = granger_lag(unit[recent, 0], drivers[recent], most)
    first = max(p, r)
    blocks = [lag_block(values, range(1, p + 1), first), lag_block(drivers, range(r + 1), first)]
    design = np.column_stack([*blocks, series.calendar[start + first : rows]])
    observed = ~np.isnan(series.training[start + first :])
    weights, intercept, method = coefficients_of(design[observed], values[first:][observed])
    lags, exogenous, seasonal = np.split(
        weights, np.cumsum([block.shape[1] for block in blocks]), axis=1
    )
    k = len(differences)
    lags, exogenous = lags.reshape(k, p, k), exogenous.reshape(k, r + 1, drivers.shape[1])
    return Varx(
        differences, lags.swapaxes(0, 1), exogenous.swapaxes(0, 1), seasonal, intercept, method
    )


def fit_varx(job: Job) -> Model:
    note_collinear(job)

    def fit(job: Job) -> Model:
        return fit_each(job, estimate)

    return fit(job) if job.panel.series[0].future.shape[1] else multivariate(job, fit)
