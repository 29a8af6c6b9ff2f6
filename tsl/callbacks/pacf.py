"""The errors' partial autocorrelation before and after the head (the paper's Figures 1 and 2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic, add_figure
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import mean_pacf, pacf_card, pacf_history_card


class PACFCallback(Diagnostic):
    tag = "pacf"

    def __init__(self) -> None:
        self.history: list[np.ndarray] = []

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        self.history.append(mean_pacf([outcome.after for outcome in outcomes]))
        return {"largest_after": float(np.abs(self.history[-1]).max())}

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return pacf_card(outcomes)

    def draw(self, writer: Any, outcomes: Sequence[Outcome], step: int, prefix: str = "") -> None:
        super().draw(writer, outcomes, step, prefix)
        if len(self.history) > 1:
            add_figure(writer, f"{prefix}pacf/by_epoch", pacf_history_card(self.history), step)
