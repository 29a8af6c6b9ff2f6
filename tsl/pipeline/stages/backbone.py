"""The second stage: the model, the naive forecast where it cannot serve, and the guard."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.by_series import last_values
from datamodules.numerics.stacked import Stacked, Subset
from datamodules.series.panel import can_teach
from datamodules.series.rows import Rows
from tsl.models.interface import Model, run_on_subset
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty.forecast import Forecast


@dataclass(frozen=True)
class BackboneState(Stacked):
    last: Array  # the latest value, as the model would see it
    model: Subset

    @classmethod
    def after(cls, history: Rows, model: Subset) -> "BackboneState":
        lasts = last_values(history.values, np.full(len(history), np.nan))
        return cls(lasts[history.origins.stops - 1], model)


@dataclass(frozen=True)
class Backbone(Stage[BackboneState]):
    model: Model

    def start(self, flow: Flow) -> tuple[Flow, BackboneState]:
        rows = flow.rows
        able = flow.modelled & can_teach(rows.values)
        admitted = Subset.of_none(len(rows))
        if able.any():
            admitted = self.model.admit(rows.take(np.flatnonzero(able))).within(able)
        return self.forecast(flow, BackboneState(rows.y[rows.spans.starts], admitted))

    def advance(self, flow: Flow, state: BackboneState) -> tuple[Flow, BackboneState]:
        flow, state = self.forecast(flow, state)
        flow = guarded(flow)
        return replace(flow, backbone=flow.forecast), state

    def forecast(self, flow: Flow, state: BackboneState) -> tuple[Flow, BackboneState]:
        rows = flow.rows
        with np.errstate(over="ignore", invalid="ignore"):  # the guard deals with those
            forecast, after = run_on_subset(self.model, rows, state.model, flow.request)
        lasts = last_values(rows.values, state.last)
        naive = forecast.origins.spans.each(~after.present)
        forecast.point[naive] = lasts[rows.origin_numbers(forecast.origins)[naive], None]
        flow = replace(flow, backbone=forecast, forecast=forecast, modelled=after.present)
        return flow, BackboneState(lasts[rows.origins.stops - 1], after)


def guarded(flow: Flow) -> Flow:
    """Put the last value in place of a forecast that is not finite, or is wildly out of range."""
    forecast = flow.forecast
    conversion = flow.conversion(forecast.origins)
    extents = flow.extents(forecast.origins)
    with np.errstate(over="ignore", invalid="ignore"):
        unsafe = extents.unsafe(forecast.point * conversion.factor + conversion.offset)
    if not unsafe.any():
        return flow
    last = conversion.as_seen(Forecast(forecast.origins, extents.last[:, None])).point
    safe = forecast.with_points(np.where(unsafe[:, None], last, forecast.point))
    names = frozenset(flow.rows.ids[forecast.series[unsafe]])
    return replace(flow, forecast=safe, unsafe=flow.unsafe | names)
