"""Ljung-Box p-values of the held-out errors, and the share of series that pass (IPE)."""

from collections.abc import Sequence

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.diagnostics import ljung_box_scalars
from tsl.evaluation.outcome import Outcome


class LjungBoxCallback(Diagnostic):
    tag = "ljung_box"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        return ljung_box_scalars(outcomes)
