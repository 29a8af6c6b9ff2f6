"""Seasonal ARIMA: statsmodels estimates it, and its Kalman filter carries it forward."""

from dataclasses import dataclass

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, windows_of
from datamodules.series.series import Series
from datamodules.series.stationarity import reverts_to_mean
from tsl.models.classical.estimation import FAILURES, latest_values, quietly
from tsl.models.interface import Estimator
from tsl.models.one_by_one import ModelState
from tsl.models.per_series import EachSeries, Filtered, SeriesModel
from tsl.settings import Settings

LONGEST_SEASON = 24  # the filter's cost grows with the cube of the period
MOST_ROWS = 600
BLOCK = 1_000  # rows filtered at once, since the filter keeps a covariance matrix for each
CALMER = 0.8  # a second difference must bring the variance down to this share


@dataclass(frozen=True)
class Orders:
    """ARIMA(p, d, q). With a period, also a seasonal difference and a seasonal MA term."""

    p: int
    d: int
    q: int
    period: int = 0

    @property
    def differences(self) -> int:
        return self.d + 1 if self.period else self.d

    def model(self, values: Array, **options: bool) -> SARIMAX:
        seasonal = (0, 1, 1, self.period) if self.period else (0, 0, 0, 0)
        return SARIMAX(values, order=(self.p, self.d, self.q), seasonal_order=seasonal, **options)


@dataclass(frozen=True)
class KalmanState(ModelState):
    rows_seen: int
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Arima(SeriesModel[KalmanState]):
    orders: Orders
    parameters: Array
    centre: float  # the model is of (y - centre - drift t) / unit
    drift: float
    unit: float
    aicc: float

    def filter(self, series: Series, state: KalmanState | None) -> Filtered[KalmanState]:
        rows_seen = state.rows_seen if state else 0
        line = self.centre + self.drift * (rows_seen + np.arange(len(series.time)))
        # An empty row at the end gives the last origin its predicted state.
        values = np.r_[(series.y - line[: len(series)]) / self.unit, np.nan]
        means = []
        for start in range(0, len(values), BLOCK):
            with quietly():
                model = self.orders.model(values[start : start + BLOCK])
            if state:
                model.initialize_known(state.mean, state.covariance)
            model.update(np.r_[self.parameters, 1.0])
            filtered = model.ssm.filter()
            means.append(filtered.predicted_state[:, :-1].T)
            real_rows = min(BLOCK, len(series) - start)
            state = KalmanState(
                rows_seen + start + real_rows,
                filtered.predicted_state[:, real_rows].copy(),
                filtered.predicted_state_cov[..., real_rows].copy(),
            )
        assert state is not None
        moves = np.concatenate(means) @ readouts(model, series.horizon).T
        return Filtered(windows_of(line, series.horizon) + self.unit * moves, state)

    def refit(self, series: Series) -> "Arima":
        return estimate(series, self.orders, self.parameters) or self

    def describe(self) -> str:
        orders = self.orders
        season = f"(0, 1, 1)[{orders.period}]" if orders.period else ""
        return f"ARIMA({orders.p}, {orders.d}, {orders.q}){season}"


def readouts(model: SARIMAX, horizon: int) -> Array:
    """Return (horizon, states): row h is Z T^h, which turns a state into its forecast."""
    rows = [model["design"][0]]
    for _ in range(horizon - 1):
        rows.append(rows[-1] @ model["transition"])
    return np.array(rows)


def shrunk_drift(y: Array, lag: int) -> float:
    """Return the mean move per row, shrunk by its own noise."""
    moves = y[lag:] - y[:-lag]
    noise = moves.var() * lag / len(moves)
    return float(moves.mean() ** 3 / (moves.mean() ** 2 + noise + 1e-300) / lag)


def estimate(series: Series, orders: Orders, start: Array | None = None) -> Arima | None:
    y = latest_values(series.y)[-MOST_ROWS:]
    unit = series.usual_move()
    drift = shrunk_drift(y, orders.period or 1) if orders.differences == 1 else 0.0
    centre = float(series.y[0] if orders.differences else y.mean())
    values = (y - centre - drift * np.arange(len(y))) / unit
    try:
        with quietly():
            # Differencing first keeps the state, and so the cost of each likelihood, small.
            model = orders.model(values, simple_differencing=True, concentrate_scale=True)
            parameters = model.fit(start, disp=False, maxiter=30, return_params=True, factr=1e10)
            deviance = -2 * model.loglike(parameters)
    except FAILURES:
        return None
    count = len(parameters) + 1
    aicc = float(deviance + 2 * count * model.nobs / max(model.nobs - count - 1, 1))
    return Arima(orders, parameters, centre, drift, unit, aicc) if np.isfinite(aicc) else None


def candidates(y: Array, period: int) -> list[Orders]:
    """Return a few orders with the same differencing, so that their AICc can be compared."""
    if 2 <= period <= min(LONGEST_SEASON, (len(y) - 4) // 2):
        latest = latest_values(y)
        changes = latest[period:] - latest[:-period]
        if np.diff(changes).var() < CALMER * changes.var():
            return [Orders(0, 1, 1, period), Orders(1, 1, 1, period)]
        return [Orders(1, 0, 1, period)]
    if reverts_to_mean(y):
        return [Orders(1, 0, 1), Orders(2, 0, 0), Orders(2, 0, 1)]
    return [Orders(0, 1, 1), Orders(1, 1, 1), Orders(2, 1, 0)]


def best_arima(series: Series, period: int) -> Arima:
    fits = [estimate(series, orders) for orders in candidates(series.y, period)]
    converged = [fit for fit in fits if fit]
    if not converged:
        raise InputError(f'ARIMA did not converge on "{series.id}"; try --model ses.')
    return min(converged, key=lambda fit: fit.aicc)


def estimator(settings: Settings) -> Estimator:
    return EachSeries("arima", best_arima)
