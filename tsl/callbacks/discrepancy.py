"""The discrepancy and the other terms of the bound, and a plot of gamma and Delta_t."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.diagnostics import bound_scalars
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import drift_figure


class DiscrepancyCallback(Diagnostic):
    tag = "bound"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        return bound_scalars(outcomes)

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return drift_figure(outcomes[0])
