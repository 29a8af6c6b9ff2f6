"""The function that fits each `--model`. They are imported on demand, to keep start-up short."""

from importlib import import_module

from tsl.model import Job, Model
from tsl.settings import NETWORKS

FITTERS = dict.fromkeys(NETWORKS.split(), "training.neural:fit_neural") | {
    "naive": "classical.smoothing:fit_naive",
    "moving-average": "classical.smoothing:fit_moving_average",
    "ses": "classical.smoothing:fit_ses",
    "holt-winters": "classical.holt_winters:fit_holt_winters",
    "regression": "classical.regression:fit_regression",
    "trend-arma": "classical.trend_arma:fit_trend_arma",
    "arima": "classical.arima:fit_arima",
    "varx": "classical.varx:fit_varx",
    "stack": "classical.stack:fit_stack",
    "covariance": "covariance.model:fit_covariance",
    "auto": "auto:fit_auto",
}


def fit_model(job: Job) -> Model:
    module, function = FITTERS[job.settings.model].split(":")
    return getattr(import_module(f"tsl.{module}"), function)(job)
