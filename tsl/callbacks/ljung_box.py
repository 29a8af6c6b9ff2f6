"""Ljung-Box p-values of the held-out errors, and the share of series that pass (IPE)."""

from collections.abc import Sequence

import numpy as np

from tsl.autoregression.whiteness import SIGNIFICANCE, ljung_box
from tsl.callbacks.base import Diagnostic
from tsl.evaluation.outcome import Outcome


class LjungBoxCallback(Diagnostic):
    tag = "ljung_box"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        values = {}
        for stage in ("before", "after"):
            tests = [ljung_box(getattr(outcome, stage)) for outcome in outcomes]
            if tests := [test for test in tests if test.p_value >= 0]:
                values[f"p_{stage}"] = float(np.median([test.p_value for test in tests]))
                values[f"robust_p_{stage}"] = float(
                    np.median([test.robust_p_value for test in tests])
                )
                values[f"ipe_{stage}"] = float(
                    np.mean([test.p_value > SIGNIFICANCE for test in tests])
                )
        return values
