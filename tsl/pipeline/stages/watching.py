"""The last stages, which learn from the errors that are left: intervals, and the drift alarm."""

from dataclasses import dataclass, replace

import numpy as np

from tsl.autoregression.detectors import DriftDetectors
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty.adapting import ConformalState, adapted
from tsl.uncertainty.conformal import Calibration
from tsl.uncertainty.spread import Spread


@dataclass(frozen=True)
class Intervals(Stage[ConformalState]):
    calibration: Calibration
    period: int

    def start(self, flow: Flow) -> tuple[Flow, ConformalState]:
        skill = np.where(flow.modelled, self.calibration.skill, 1.0)
        spread = Spread.start(flow.rows.values, self.period, skill, flow.rows.horizon)
        return flow, ConformalState.start(spread, self.calibration)

    def advance(self, flow: Flow, state: ConformalState) -> tuple[Flow, ConformalState]:
        issued = adapted(
            self.calibration,
            flow.planned_rows,
            flow.forecast,
            state,
            flow.scored_points(),
            flow.recent_errors,
        )
        return replace(flow, widths=issued.widths), issued.state


class DriftWatch(Stage[DriftDetectors]):
    """Watches the backbone's one-step errors."""

    def start(self, flow: Flow) -> tuple[Flow, DriftDetectors]:
        return flow, DriftDetectors.start(len(flow.rows))

    def advance(self, flow: Flow, state: DriftDetectors) -> tuple[Flow, DriftDetectors]:
        rows = flow.rows
        errors = rows.values.with_values(flow.one_step_errors())
        after, alarms = state.advance(rows.on_rows(rows.time), errors)
        by_id = {rows.ids[number]: tuple(rung) for number, rung in alarms.items()}
        return flow.with_events(by_id), after
