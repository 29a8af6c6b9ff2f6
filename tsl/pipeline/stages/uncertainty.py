"""The last stage, which learns from the errors that are left, and gives forecasts their spread."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import at_most
from datamodules.numerics.stacked import Stacked
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty.barriers import Barriers
from tsl.uncertainty.calibration import MOST_CASES, Calibration, Cases, ErrorSource, calibrated
from tsl.uncertainty.controller import Controller
from tsl.uncertainty.evidence import ErrorRecord, Followed
from tsl.uncertainty.forecast import Forecast, HeldOut
from tsl.uncertainty.naive import HISTORY_ROWS, NaiveRecord
from tsl.uncertainty.planned import PlanTerms
from tsl.uncertainty.recent import Arrivals

MOST_SERIES = 1_000  # whose errors are calibrated on
MOST_FORECASTS = 500_000  # held-out steps that are read, as long as each row keeps a forecast


@dataclass(frozen=True)
class UncertaintyState(Stacked):
    record: ErrorRecord
    controller: Controller
    barriers: Barriers


@dataclass(frozen=True)
class Uncertainty(Stage[UncertaintyState]):
    calibration: Calibration
    levels: tuple[float, ...]  # whose coverage is tracked
    period: int

    @classmethod
    def fitted(
        cls,
        history: Flow,
        held_out: HeldOut,
        period: int,
        levels: tuple[float, ...],
        source: ErrorSource,
    ) -> tuple["Uncertainty", UncertaintyState]:
        """Return it with the series' state after their histories."""
        rows = held_out.panel
        later = replace(held_out, forecast=thinned_out(held_out)).alone()
        naive = NaiveRecord.after(rows.values, held_out.start, period)
        actuals = history.with_wild_values().between(held_out.start, rows.lengths)
        arrivals = Arrivals(later.panel.values, actuals, later.forecast)
        followed = ErrorRecord.of(naive, rows.horizon).along(arrivals)
        sample = rows.take(np.array(at_most(range(len(rows)), MOST_SERIES), int))
        plan = PlanTerms.of(sample.on_rows(sample.future), rows.future_columns)
        calibration = calibrated(cases_of(later, followed), plan, source)
        stage = cls(calibration, levels, period)
        return stage, stage.state_of(history, followed.after)

    def state_of(self, history: Flow, record: ErrorRecord) -> UncertaintyState:
        rows = history.rows
        latest = history.open_actuals().last(HISTORY_ROWS)
        barriers = Barriers.none(len(rows)).along(latest).take(latest.spans.widened(1).stops - 1)
        controller = Controller.start(len(rows), rows.horizon, len(self.levels))
        return UncertaintyState(record, controller, barriers)

    def start(self, flow: Flow) -> tuple[Flow, UncertaintyState]:
        rows = flow.rows
        naive = NaiveRecord.after(rows.values, rows.lengths, self.period)
        return flow, self.state_of(flow, ErrorRecord.of(naive, rows.horizon))

    def advance(self, flow: Flow, state: UncertaintyState) -> tuple[Flow, UncertaintyState]:
        rows = flow.planned_rows
        origins = flow.forecast.origins
        arrivals = Arrivals(rows.values, flow.with_wild_values(), flow.forecast, flow.scored())
        followed = state.record.along(arrivals)
        spread = self.calibration.spread(
            followed.evidence(), rows.future, lambda by_step: rows.ahead(by_step, origins)
        )
        spread, controller = state.controller.along(arrivals, spread, self.levels)
        barriers = flow.barriers_at(rows.origins.stops - 1)
        return replace(flow, spread=spread), UncertaintyState(followed.after, controller, barriers)


def thinned_out(held_out: HeldOut) -> Forecast:
    forecast = held_out.forecast.since(held_out.start)
    origins = forecast.origins
    horizon = held_out.panel.horizon
    rows = int((held_out.panel.lengths - held_out.start).sum())
    covering = forecast.point.size // max(rows, 1)
    stride = max(min(forecast.point.size // MOST_FORECASTS, covering // 2), 1)
    if stride == 1 or horizon == 1:
        return forecast
    # An odd one meets every phase of most seasons.
    return forecast.where(origins.spans.place % (stride | 1) == 0)


def cases_of(held_out: HeldOut, followed: Followed) -> Cases:
    rows = held_out.panel
    forecast = held_out.forecast
    known = np.flatnonzero(np.isfinite(held_out.errors) & ~followed.is_flat[:, None])
    drawn = np.random.default_rng(0).choice(known, min(len(known), MOST_CASES), replace=False)
    origins, steps = np.divmod(drawn, rows.horizon)
    series = forecast.series[origins]
    places = rows.steps.starts[series] + forecast.origins.values[origins] + steps
    return Cases(
        evidence=followed.evidence().cells(origins, steps),
        errors=held_out.errors[origins, steps],
        future=rows.future[places],
        series=series,
        times=rows.time[places],
    )
