"""VARX(p, r) on differenced variables: target and past covariates, driven by future ones."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, filled_forward, lag_matrix
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.classical.estimation import MOST_ROWS, quietly
from tsl.models.classical.lag_tests import (
    MOST_DIFFERENCES,
    MOST_LAGS,
    autoregressive_order,
    differences_needed,
    granger_lag,
)
from tsl.models.classical.least_squares import note_collinear
from tsl.models.interface import FitContext, Model
from tsl.models.neighbours import Multivariate
from tsl.models.per_series import EachSeries, Filtered, SeriesModel
from tsl.models.recent import RecentRows, after_recent
from tsl.settings import Settings

MOST_COMPONENTS = 5  # of partial least squares
TESTED_ROWS = 5 * MOST_ROWS


@dataclass(frozen=True)
class Varx(SeriesModel[RecentRows]):
    differences: IntArray  # (k,): how often each variable is differenced
    lag_matrices: Array  # (p, k, k): A_i[j] gives variable j from the values i + 1 steps back
    exogenous: Array  # (r + 1, k, m): B_0, ..., B_r
    seasonal: Array  # (k, calendar features)
    intercept: Array
    method: str

    def filter(self, series: Series, state: RecentRows | None) -> Filtered[RecentRows]:
        """Iterate the system from every origin at once, and integrate the differences back."""
        order, variables, _ = self.lag_matrices.shape
        reach = max(order, len(self.exogenous) - 1) + MOST_DIFFERENCES
        origins = len(series) + 1
        known = after_recent(state, np.c_[series.y, series.covariates()], reach)
        forced = self.forcing(series, known[:reach, variables:])
        stationary = differenced(known[:, :variables], self.differences)
        recent = [stationary[reach - lag :][:origins] for lag in range(1, order + 1)]
        level = known[reach - 1 :, 0]
        slope = np.diff(known[reach - 2 :, 0])
        points = []
        for step in range(series.horizon):
            echo = sum(x @ matrix.T for x, matrix in zip(recent, self.lag_matrices, strict=True))
            value = forced[step : step + origins] + echo
            recent = [value, *recent[:-1]]
            slope = value[:, 0] + slope if self.differences[0] == 2 else value[:, 0]
            level = slope + level if self.differences[0] else slope
            points.append(level)
        return Filtered(np.stack(points, axis=1), RecentRows.last(known, reach))

    def forcing(self, series: Series, earlier_drivers: Array) -> Array:
        """Return (n + horizon, k): the part of each row that is known in advance."""
        drivers = np.r_[earlier_drivers, series.future]
        forced = self.intercept + series.calendar @ self.seasonal.T
        for lag, matrix in enumerate(self.exogenous):
            forced = forced + drivers[len(earlier_drivers) - lag : len(drivers) - lag] @ matrix.T
        return forced

    def refit(self, series: Series) -> "Varx":
        return estimate(series)

    def describe(self) -> str:
        order, variables, _ = self.lag_matrices.shape
        return f"VARX({order}, {len(self.exogenous) - 1}) of {variables} variables by {self.method}"


def differenced(values: Array, times: IntArray) -> Array:
    """Difference each column as often as asked; the first rows are 0, so that rows stay aligned."""
    for done in range(MOST_DIFFERENCES):
        values = np.where(times > done, np.diff(values, axis=0, prepend=values[:1]), values)
    return values


def deviations(columns: Array) -> Array:
    return np.where(columns.std(axis=0) > 0, columns.std(axis=0), 1)


@dataclass(frozen=True)
class Coefficients:
    weights: Array  # (k, regressors)
    intercept: Array
    method: str


def coefficients_of(design: Array, targets: Array) -> Coefficients:
    scaled = (design - design.mean(axis=0)) / deviations(design)
    centred = targets - targets.mean(axis=0)
    if design.shape[1] + 1 < len(design):
        method = "least squares"
        weights = np.linalg.lstsq(scaled, centred, rcond=1e-6)[0].T
    else:
        from sklearn.cross_decomposition import PLSRegression

        method = "partial least squares"
        components = max(1, min(MOST_COMPONENTS, len(design) // 4))
        with quietly():
            weights = PLSRegression(components).fit(scaled, centred).coef_
    weights = np.nan_to_num(weights) / deviations(design)
    return Coefficients(weights, targets.mean(axis=0) - weights @ design.mean(axis=0), method)


def estimate(series: Series, period: int = 1) -> Varx:
    levels = np.c_[filled_forward(series.y), series.past]
    differences = np.array([differences_needed(column) for column in levels.T])
    start = differences.max()
    values = differenced(levels, differences)[start:]
    drivers = series.future[start : len(series)].astype(float)

    most = max(1, min(MOST_LAGS, len(values) // 10))
    tested = (values / deviations(values))[-TESTED_ROWS:]
    target = tested[:, 0]
    p = max(autoregressive_order(target, most), granger_lag(target, tested[:, 1:], most))
    r = granger_lag(target, drivers[-TESTED_ROWS:], most)

    rows = np.arange(max(p, r), len(values))
    rows = rows[~np.isnan(series.y[start + rows])]
    blocks = [lag_matrix(values, range(1, p + 1), rows), lag_matrix(drivers, range(r + 1), rows)]
    flat = [block.reshape(len(rows), block.shape[1] * block.shape[2]) for block in blocks]
    fit = coefficients_of(np.column_stack([*flat, series.calendar[start + rows]]), values[rows])
    ends = np.cumsum([block.shape[1] for block in flat])
    lags, exogenous, seasonal = np.split(fit.weights, ends, axis=1)
    k = len(differences)
    return Varx(
        differences,
        lag_matrices=lags.reshape(k, p, k).swapaxes(0, 1),
        exogenous=exogenous.reshape(k, r + 1, drivers.shape[1]).swapaxes(0, 1),
        seasonal=seasonal,
        intercept=fit.intercept,
        method=fit.method,
    )


class VarxEstimator(Multivariate):
    def fit(self, panel: Panel, split: Split, context: FitContext) -> Model:
        note_collinear(panel, split)
        return super().fit(panel, split, context)


def estimator(settings: Settings) -> VarxEstimator:
    return VarxEstimator("varx", EachSeries("varx", estimate), uses_future=True)
