"""What the plan says of the errors: an offer is less sure than a plain week, and so is a price that
was never tried.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.series.covariates import holds_still
from datamodules.series.series import Column

MOST_SWITCHES = 6
OFTEN_OFF = 0.25  # a covariate is a switch if it has its lowest value on this share of the rows
FURTHEST = 1.0  # ranges beyond the known one, from which an interval grows no further
# A number that drifts, as the weather does, leaves any range in time, and the level follows it.
# So it widens an interval by this share of what a step out of the range would.
DRIFTING = 0.1


@dataclass(frozen=True)
class PlanTerms:
    lows: Array  # (future columns,): at the fit
    highs: Array
    doubts: Array  # how much an interval grows for each range beyond those
    switches: tuple[int, ...]  # the columns that are on or off

    @classmethod
    def of(cls, future: Array, columns: Sequence[Column] = ()) -> "PlanTerms":
        """`future` is (rows, columns). A covariate with several columns counts by its first."""
        lows = np.fmin.reduce(future, initial=np.inf)
        highs = np.fmax.reduce(future, initial=-np.inf)
        firsts = [columns.index(column) for column in dict.fromkeys(columns)]
        varying = [place for place in firsts or range(len(lows)) if highs[place] > lows[place]]
        doubts = np.zeros(len(lows))
        for place in varying:
            if columns and columns[place].kind == "number":
                doubts[place] = DRIFTING if drifts(future[:, place]) else 1.0
        switches = [p for p in varying if np.mean(future[:, p] == lows[p]) >= OFTEN_OFF]
        return cls(lows, highs, doubts, tuple(switches[:MOST_SWITCHES]))

    def switched_on(self, future: Array) -> Array:
        """Return (steps, terms): each switch and, with several, whether any is on."""
        switches = list(self.switches)
        is_on = future[:, switches] > self.lows[switches]
        return 1.0 * (np.c_[is_on, is_on.any(axis=1)] if len(switches) > 1 else is_on)

    def widening(self, future: Array) -> Array:
        """Return (steps,): the factor for numbers outside the range that was seen."""
        numbers = np.flatnonzero(self.doubts)
        values, lows, highs = future[:, numbers], self.lows[numbers], self.highs[numbers]
        ranges = (np.maximum(lows - values, values - highs) / (highs - lows)).clip(0, FURTHEST)
        return 1 + (self.doubts[numbers] * ranges).max(axis=1, initial=0)


def drifts(values: Array) -> bool:
    """Say whether a covariate moves on nearly every row, and stays nearer than chance would."""
    return not holds_still(values) and bool(np.mean(np.diff(values) ** 2) < values.var())
