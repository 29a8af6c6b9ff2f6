"""Seasonal ARIMA: statsmodels estimates it, and its Kalman filter carries it forward."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX

from datamodules.errors import InputError
from datamodules.series.series import Series
from datamodules.series.stationarity import reverts_to_mean
from tsl.models.classical.estimation import FAILURES, latest_training, quietly
from tsl.models.interface import Job, Run
from tsl.models.per_series import PerSeries, fit_each

LONGEST_SEASON = 24  # the filter's cost grows with the cube of the period
MOST_ROWS = 600
BLOCK = 1_000  # rows filtered at once, since the filter keeps a covariance matrix for each
Orders = tuple[tuple[int, int, int], tuple[int, int, int, int]]


@dataclass(frozen=True)
class Arima:
    orders: Orders
    parameters: np.ndarray
    centre: float  # the model is of (y - centre - drift t) / unit
    drift: float
    unit: float
    aicc: float

    def run(self, series: Series, state: Any) -> Run:
        seen, mean, covariance = (0, None, None) if state is None else state
        line = self.centre + self.drift * (seen + np.arange(len(series.time)))
        values = np.r_[(series.y - line[: len(series)]) / self.unit, np.nan]
        means = []
        for start in range(0, len(values), BLOCK):
            with quietly():
                model = SARIMAX(
                    values[start : start + BLOCK],
                    order=self.orders[0],
                    seasonal_order=self.orders[1],
                )
            if mean is not None:
                model.initialize_known(mean, covariance)
            model.update(np.r_[self.parameters, 1.0])
            filtered = model.ssm.filter()
            means.append(filtered.predicted_state[:, :-1].T)
            last = -1 if start + BLOCK < len(values) else -2  # the row added above is no row
            mean, covariance = (
                filtered.predicted_state[:, last].copy(),
                filtered.predicted_state_cov[..., last].copy(),
            )
        readouts = [model["design"][0]]
        for _ in range(series.horizon - 1):
            readouts.append(readouts[-1] @ model["transition"])
        steps = np.arange(len(values))[:, None] + np.arange(series.horizon)
        paths = line[steps] + self.unit * np.concatenate(means) @ np.transpose(readouts)
        return paths, (seen + len(series), mean, covariance)

    def refit(self, series: Series) -> "Arima":
        return estimate(series, self.orders, self.parameters) or self

    def describe(self) -> str:
        order, (*seasonal, period) = self.orders
        return f"ARIMA{order}" + f"{tuple(seasonal)}[{period}]" * bool(period)


def estimate(series: Series, orders: Orders, start: np.ndarray | None = None) -> Arima | None:
    y, unit = latest_training(series)[-MOST_ROWS:], series.step_size()
    (_, d, _), (_, seasonal_d, _, period) = orders
    moves = y[period:] - y[:-period] if seasonal_d else np.diff(y)
    drift = 0.0
    if d + seasonal_d == 1:  # shrunk by its own noise
        noise = moves.var() * max(period, 1) / len(moves)
        drift = (
            moves.mean() ** 3 / (moves.mean() ** 2 + noise + 1e-300) / max(period * seasonal_d, 1)
        )
    centre = series.y[0] if d + seasonal_d else y.mean()
    values = (y - centre - drift * np.arange(len(y))) / unit
    try:
        with quietly():
            # Differencing first keeps the state, and so the cost of each likelihood, small.
            model = SARIMAX(
                values,
                order=orders[0],
                seasonal_order=orders[1],
                simple_differencing=True,
                concentrate_scale=True,
            )
            parameters = model.fit(start, disp=False, maxiter=30, return_params=True, factr=1e10)
            count = len(parameters) + 1
            aicc = -2 * model.loglike(parameters) + 2 * count * model.nobs / max(
                model.nobs - count - 1, 1
            )
    except FAILURES:
        return None
    return (
        Arima(orders, parameters, float(centre), float(drift), unit, float(aicc))
        if np.isfinite(aicc)
        else None
    )


def candidates(series: Series, period: int) -> list[Orders]:
    """Return a few orders with the same differencing, so that their AICc can be compared."""
    d = 0 if reverts_to_mean(replace(series, validation_end=series.train_end)) else 1
    if not 2 <= period <= min(LONGEST_SEASON, (series.train_end - 4) // 2):
        orders = [(0, 1, 1), (1, 1, 1), (2, 1, 0)] if d else [(1, 0, 1), (2, 0, 0), (2, 0, 1)]
        return [(order, (0, 0, 0, 0)) for order in orders]
    y = latest_training(series)
    yearly = y[period:] - y[:-period]
    d = int(np.diff(yearly).var() < 0.8 * yearly.var())  # a second difference only if it calms them
    return [(order, (0, 1, 1, period)) for order in ([(0, 1, 1), (1, 1, 1)] if d else [(1, 0, 1)])]


def fit_arima(job: Job) -> PerSeries:
    def fit(series: Series) -> Arima:
        fits = [
            estimate(series, orders)
            for orders in candidates(series, min(job.panel.seasons, default=1))
        ]
        if not (found := [fit for fit in fits if fit]):
            raise InputError(f'ARIMA did not converge on "{series.id}"; try --model ses.')
        return min(found, key=lambda fit: fit.aicc)

    return fit_each(job, fit)
