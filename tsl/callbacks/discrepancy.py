"""The discrepancy and the other terms of the bound, and a plot of gamma and Delta_t."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tsl.callbacks.base import Diagnostic
from tsl.evaluation.findings import theory
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import drift_figure

MOST_SERIES = 5


class DiscrepancyCallback(Diagnostic):
    tag = "bound"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        sample = outcomes[:: -(-len(outcomes) // MOST_SERIES)]
        bounds = [bound for outcome in sample if (bound := theory(outcome)["bound"])]
        names = [
            name
            for name in (bounds[0] if bounds else ())
            if all(b[name] is not None for b in bounds)
        ]
        return {name: float(np.mean([bound[name] for bound in bounds])) for name in names}

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return drift_figure(outcomes[0])
