"""Callbacks that explain a model's errors to the Trainer's loggers while it trains."""

from tsl.callbacks.base import Diagnostic
from tsl.callbacks.coefficients import CoefficientsCallback
from tsl.callbacks.discrepancy import DiscrepancyCallback
from tsl.callbacks.forecast import ForecastCallback
from tsl.callbacks.ljung_box import LjungBoxCallback
from tsl.callbacks.pacf import PACFCallback

__all__ = [
    "CoefficientsCallback",
    "DiscrepancyCallback",
    "ForecastCallback",
    "LjungBoxCallback",
    "PACFCallback",
    "default_callbacks",
]


def default_callbacks() -> list[Diagnostic]:
    """Return the callbacks that `tsl train` uses."""
    return [
        PACFCallback(),
        LjungBoxCallback(),
        CoefficientsCallback(),
        ForecastCallback(),
        DiscrepancyCallback(),
    ]
