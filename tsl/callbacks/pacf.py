"""The errors' partial autocorrelation before and after the head (the paper's Figures 1 and 2)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import mean_pacf, pacf_figure


class PACFCallback(Diagnostic):
    tag = "pacf"

    def __init__(self) -> None:
        self.history: list[np.ndarray] = []

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        self.history.append(mean_pacf([outcome.after for outcome in outcomes]))
        return {"largest_after": float(np.abs(self.history[-1]).max())}

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return pacf_figure(outcomes, self.history if len(self.history) > 1 else ())
