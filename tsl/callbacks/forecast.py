"""Forecast against actual, on the held-out rows of the first series."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import forecast_figure


class ForecastCallback(Diagnostic):
    tag = "forecast"

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return forecast_figure(outcomes[0])
