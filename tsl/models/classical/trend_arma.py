"""A polynomial trend with ARMA residuals, corrected by Green weights (Xie and Wu 2024)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from datamodules.errors import InputError, log
from datamodules.series.series import Series, interpolated
from tsl.autoregression.roots import green_weights
from tsl.autoregression.whiteness import ljung_box
from tsl.models.classical.estimation import FAILURES, MOST_ROWS, quietly
from tsl.models.interface import Job, Run
from tsl.models.per_series import PerSeries, fit_each

DEGREES = (1, 2, 3, 4)
FOLDS = 10
HIGHEST_ORDER = 3


@dataclass(frozen=True)
class TrendArma:
    trend: np.ndarray  # coefficients of 1, t, t^2, ... for t = 1, 2, ...
    ar: np.ndarray
    ma: np.ndarray  # with statsmodels' sign
    tests: dict[str, Any]
    asked_degree: int | str
    criterion: str

    def run(self, series: Series, state: Any) -> Run:
        """When a row arrives with error a, the standing forecast k steps on moves by G_k a."""
        reach = max(series.horizon, len(self.ar), len(self.ma)) + 1
        seen, standing = (0, np.zeros(reach)) if state is None else state
        green, times = (
            green_weights(self.ar, self.ma, reach),
            seen + 1.0 + np.arange(len(series.time)),
        )
        trend = Polynomial(self.trend)(times)
        paths = [standing]
        for residual in series.y - trend[: len(series)]:
            moved = standing if np.isnan(residual) else standing + green * (residual - standing[0])
            standing = np.append(moved[1:], self.ar @ moved[: -len(self.ar) - 1 : -1])
            paths.append(standing)
        steps = np.arange(len(paths))[:, None] + np.arange(series.horizon)
        return trend[steps] + np.array(paths)[:, : series.horizon], (seen + len(series), standing)

    def refit(self, series: Series) -> "TrendArma":
        return estimate(series.training, self.asked_degree, self.criterion)

    def with_arma_refitted(self, y: np.ndarray) -> "TrendArma":
        """Estimate the ARMA part again around the same trend, which is the paper's refit."""
        residuals = y - Polynomial(self.trend)(np.arange(1, len(y) + 1))
        arma = fit_arma(residuals, (len(self.ar), len(self.ma)))
        return self if arma is None else replace(self, ar=arma.arparams, ma=arma.maparams)

    def describe(self) -> str:
        tests = self.tests
        return (
            f"trend of degree {len(self.trend) - 1} (F = {tests['f']:.4g}) with "
            f"ARMA({len(self.ar)}, "
            f"{len(self.ma)}) residuals (ADF p = {tests['adf_p']:.2g}; Ljung-Box p = "
            f"{tests['residual_p']:.2g} before and {tests['innovation_p']:.2g} after)"
        )


def fold_rmse(t: np.ndarray, y: np.ndarray, degree: int) -> float:
    """Return the mean RMSE of a polynomial over contiguous folds."""
    errors = []
    for fold in np.array_split(np.arange(len(y)), min(FOLDS, len(y))):
        fitted = Polynomial.fit(np.delete(t, fold), np.delete(y, fold), degree)
        errors.append(np.sqrt(np.mean((y[fold] - fitted(t[fold])) ** 2)))
    return float(np.mean(errors))


def fit_arma(residuals: np.ndarray, order: tuple[int, int]) -> Any:
    """Return the maximum-likelihood fit, or None if it does not converge."""
    from statsmodels.tsa.arima.model import ARIMA

    try:
        with quietly():
            fitted = ARIMA(
                residuals, order=(order[0], 0, order[1]), trend="n", concentrate_scale=any(order)
            ).fit(cov_type="none")
    except FAILURES:
        return None
    return (
        fitted
        if np.isfinite(fitted.llf) and (not any(order) or fitted.mle_retvals["converged"])
        else None
    )


def choose_arma(residuals: np.ndarray, criterion: str) -> Any:
    """Raise p or q, one at a time, for as long as the criterion falls."""
    fits, best = {}, (0, 0)
    while True:
        p, q = best
        for order in ((p, q), (p + 1, q), (p, q + 1), (p + 1, q + 1)):
            if (
                order not in fits
                and max(order) <= HIGHEST_ORDER
                and 4 * sum(order) < len(residuals)
            ):
                fits[order] = fit_arma(residuals, order)
        converged = {
            order: getattr(fit, criterion) for order, fit in fits.items() if fit is not None
        }
        if len(converged) <= 1:
            log.warning("No ARMA model of the residuals converged, so the trend stands alone.")
            return None
        if (best := min(converged, key=converged.__getitem__)) == (p, q):
            return fits[best]


def estimate(
    y: np.ndarray,
    degree: int | str = "auto",
    criterion: str = "bic",
    order: tuple[int, int] | None = None,
) -> TrendArma:
    from statsmodels.regression.linear_model import OLS
    from statsmodels.tsa.stattools import adfuller

    seen = ~np.isnan(y)
    t, size = np.arange(1.0, len(y) + 1), float(len(y))
    with quietly():
        folds = {d: fold_rmse(t[seen], y[seen], d) for d in DEGREES} if degree == "auto" else {}
        # Among equally good degrees, as on an exact line, the lowest.
        chosen = (
            min(folds, key=lambda d: folds[d] + 1e-9 * d * np.nanstd(y)) if folds else int(degree)
        )
        if chosen + 2 > seen.sum():
            raise InputError(
                f"--degree {chosen} needs more than {seen.sum()} training rows; lower it."
            )
        trend = OLS(y[seen], np.vander(t[seen] / size, chosen + 1, increasing=True)).fit()
        coefficients = trend.params / size ** np.arange(chosen + 1)
        residuals = (y - Polynomial(coefficients)(t))[-MOST_ROWS:]
        exact = np.nanstd(residuals) < 1e-9 * np.nanstd(y)
        arma = (
            None
            if exact
            else fit_arma(residuals, order)
            if order
            else choose_arma(residuals, criterion)
        )
        ar, ma = (arma.arparams, arma.maparams) if arma is not None else (np.empty(0), np.empty(0))
        tests = {
            "fold_rmse": list(folds.values()),
            "t": trend.tvalues,
            "t_p": trend.pvalues,
            "f": float(trend.fvalue),
            "f_p": float(trend.f_pvalue),
            "adf_p": 0.0
            if exact
            else float(adfuller(interpolated(residuals) / np.nanstd(residuals))[1]),
            "residual_p": ljung_box(residuals).p_value,
            "innovation_p": ljung_box(
                residuals if arma is None else arma.resid, len(ar) + len(ma)
            ).p_value,
            "aic": np.nan if arma is None else float(arma.aic),
            "bic": np.nan if arma is None else float(arma.bic),
        }
    return TrendArma(coefficients, ar, ma, tests, degree, criterion)


def fit_trend_arma(job: Job) -> PerSeries:
    settings = job.settings
    return fit_each(job, lambda one: estimate(one.training, settings.degree, settings.criterion))
