"""Run a model on the logarithms of positive series, where growth and seasons multiply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.interface import Estimator, FitContext, Forecast, Model, Output, Request, State

LARGEST_EXPONENT = 300  # keeps a runaway forecast finite, for the guard to catch


def in_logs(panel: Sequence[Series]) -> list[Series]:
    """Return the logarithms. A later value of zero or less counts as missing."""
    return [replace(series, y=np.log(np.where(series.y > 0, series.y, np.nan))) for series in panel]


def all_positive(panel: Sequence[Series]) -> bool:
    return all(np.nanmin(series.y) > 0 for series in panel)


@dataclass(frozen=True)
class Logged(Model[State]):
    model: Model[State]

    def run(
        self, panel: Sequence[Series], states: Sequence[State | None], request: Request
    ) -> list[Output[State]]:
        outputs = []
        for forecast, state in self.model.run(in_logs(panel), states, request):
            point = np.exp(np.minimum(forecast.point, LARGEST_EXPONENT))
            outputs.append(Output(Forecast(forecast.origins, point), state))
        return outputs

    def with_series(self, panel: Sequence[Series]) -> "Logged[State] | None":
        model = self.model.with_series(in_logs(panel)) if all_positive(panel) else None
        return None if model is None else Logged(model)

    def describe(self) -> str:
        return f"{self.model.describe()}, on logarithms"


@dataclass(frozen=True)
class OnLogarithms(Estimator[State]):
    inner: Estimator[State]

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Logged[State]:
        return Logged(self.inner.fit(panel.with_series(in_logs(panel.series)), split, context))

    def refit(self, model: Model[State], panel: Panel, context: FitContext) -> Logged[State]:
        assert isinstance(model, Logged)
        logs = panel.with_series(in_logs(panel.series))
        return Logged(self.inner.refit(model.model, logs, context))
