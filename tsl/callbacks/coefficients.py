"""The head's one-step coefficients, averaged over series, and their roots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tsl.autoregression.roots import characteristic_roots
from tsl.callbacks.base import Diagnostic
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import roots_figure


class CoefficientsCallback(Diagnostic):
    tag = "alpha"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        alpha = np.mean([outcome.alpha for outcome in outcomes], axis=0)
        largest = float(np.abs(characteristic_roots(alpha)).max(initial=0))
        return {f"lag_{lag}": value for lag, value in enumerate(alpha, 1)} | {
            "largest_root": largest
        }

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return roots_figure(outcomes)
