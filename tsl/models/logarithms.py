"""Run a model on the logarithms of positive series, where growth and seasons multiply."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import BoolArray
from datamodules.numerics.stacked import Stacked, Subset
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.uncertainty.forecast import Forecast

LARGEST_EXPONENT = 300  # keeps a runaway forecast finite, for the guard to catch


def in_logs(panel: Rows) -> Rows:
    """Return the logarithms. A later value of zero or less counts as missing."""
    return panel.with_values(np.log(np.where(panel.y > 0, panel.y, np.nan)))


def all_positive(panel: Rows) -> BoolArray:
    return ~panel.spans.any(panel.y <= 0)


@dataclass(frozen=True)
class Logged(Model):
    model: Model

    def start(self, panel: Rows) -> Stacked:
        return self.model.start(in_logs(panel))

    def admit(self, panel: Rows) -> Subset:
        positive = all_positive(panel)
        if not positive.any():
            return Subset.of_none(len(panel))
        return self.model.admit(in_logs(panel.take(np.flatnonzero(positive)))).within(positive)

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        forecast, after = self.model.run(in_logs(panel), state, request)
        point = np.exp(np.minimum(forecast.point, LARGEST_EXPONENT))
        return Output(Forecast(forecast.origins, point), after)

    def describe(self) -> str:
        return f"{self.model.describe()}, on logarithms"


@dataclass(frozen=True)
class OnLogarithms(Estimator):
    inner: Estimator

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Logged:
        return Logged(self.inner.fit(panel.with_series(in_logs(panel.series)), split, context))

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Logged:
        assert isinstance(model, Logged)
        logs = panel.with_series(in_logs(panel.series))
        return Logged(self.inner.refit(model.model, logs, context))
