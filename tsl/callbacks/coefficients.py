"""The head's one-step coefficients, averaged over series, and their roots."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.diagnostics import alpha_scalars
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import roots_figure


class CoefficientsCallback(Diagnostic):
    tag = "alpha"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        return alpha_scalars(outcomes)

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return roots_figure(outcomes)
