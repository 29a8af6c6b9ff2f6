"""The drift alarm, which runs beside the stages."""

from tsl.autoregression.detectors import DriftDetectors
from tsl.pipeline.stages.flow import Flow, Stage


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
