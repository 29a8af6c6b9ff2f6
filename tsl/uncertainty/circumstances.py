"""Fit the intervals to what is planned: an offer is less sure than a plain week, and so is a price
that was never tried.

Each combination of the covariates that are on or off is a kind of step, with its own factor below
and above the forecast. That is Mondrian conformal prediction (Vovk 2012), shrunk towards one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.covariates import holds_still
from datamodules.series.rows import Origins, Rows
from tsl.uncertainty.forecast import HeldOut

MOST_SWITCHES = 4
OFTEN_OFF = 0.25  # a covariate is a switch if it has its lowest value on this share of the rows
LEVELS = (80.0, 90.0)  # whose ends the factors are fitted to
# The kinds get factors only if they seem to differ. Little evidence will do, as factors are shrunk.
SIGNIFICANCE = 0.2
FEWEST_ROWS = 20  # of a kind
PRIOR_ROWS = 20  # that a factor of 1 counts as
LARGEST_FACTOR = 3.0
FURTHEST = 1.0  # ranges beyond the known one, from which an interval grows no further
# A number that drifts, as the weather does, leaves any range in time, and the level follows it.
# So it widens an interval by this share of what a step out of the range would.
DRIFTING = 0.1


@dataclass(frozen=True)
class Circumstances:
    lows: Array  # (future columns,): at the fit
    highs: Array
    numbers: tuple[int, ...]  # the columns that can leave that range
    doubts: Array  # (numbers,): how much an interval grows for each range beyond it
    switches: tuple[int, ...]
    factors: Array  # (2, kinds)

    @classmethod
    def of(cls, panel: Rows) -> "Circumstances":
        """Return them with no factors learnt yet."""
        future = panel.on_rows(panel.future)
        lows = future.min(axis=0)
        highs = future.max(axis=0)
        off = np.mean(future == lows, axis=0)
        columns = panel.future_columns
        firsts = [columns.index(column) for column in dict.fromkeys(columns)]
        varying = [place for place in firsts if highs[place] > lows[place]]
        numbers = tuple(place for place in varying if columns[place].kind == "number")
        by_name = {columns[place].name: place for place in varying[::-1] if off[place] >= OFTEN_OFF}
        switches = tuple(sorted(by_name.values())[:MOST_SWITCHES])
        doubts = np.array([DRIFTING if drifts(future[:, place]) else 1.0 for place in numbers])
        return cls(lows, highs, numbers, doubts, switches, np.ones((2, 2 ** len(switches))))

    def kinds(self, panel: Rows) -> IntArray:
        """Return (steps,)."""
        switches = list(self.switches)
        return (panel.future[:, switches] > self.lows[switches]) @ 2 ** np.arange(len(switches))

    def beyond(self, panel: Rows) -> Array:
        """Return (steps, numbers): by how many ranges each lies outside the one that was seen."""
        numbers = list(self.numbers)
        values, lows, highs = panel.future[:, numbers], self.lows[numbers], self.highs[numbers]
        return np.maximum(np.maximum(lows - values, values - highs), 0) / (highs - lows)

    def widening(self, panel: Rows, origins: Origins) -> Array:
        """Return (2, origins, horizon, 1)."""
        by_column = self.doubts * np.minimum(self.beyond(panel), FURTHEST)
        untried = 1 + by_column.max(axis=1, initial=0)
        by_step = self.factors[:, self.kinds(panel)] * untried
        return np.array([panel.ahead(side, origins) for side in by_step])[..., None]

    def learnt(self, held: HeldOut, widths: Array) -> "Circumstances":
        """`widths` is (2, origins, horizon, LEVELS)."""
        if not self.switches:
            return self
        panel = held.panel
        origins = held.forecast.origins
        usable = ~np.isnan(held.errors) & (widths > 0).all(axis=(0, -1))
        kinds = panel.ahead(self.kinds(panel), origins)[usable]
        steps = panel.ahead(np.arange(len(panel.time)), origins)[usable]
        scores = np.array([-1, 1])[:, None, None] * held.errors[usable, None] / widths[:, usable]
        if chance_of_no_difference(scores[..., -1].max(axis=0), steps, kinds) > SIGNIFICANCE:
            return self
        factors = self.factors.copy()
        for kind in np.unique(kinds):
            rows = np.unique(steps[kinds == kind])
            # Series share their offers and their shocks, so the times count as much as the rows.
            independent = np.sqrt(len(rows) * len(np.unique(panel.time[rows])))
            if len(rows) >= FEWEST_ROWS:
                # The calibration has already decided how far all intervals may narrow.
                overall = np.minimum(reach_of(scores, np.inf), 1)
                reach = reach_of(scores[:, kinds == kind], independent) / overall
                factors[:, kind] = reach ** (independent / (independent + PRIOR_ROWS))
        return replace(self, factors=factors)


def chance_of_no_difference(scores: Array, steps: IntArray, kinds: IntArray) -> float:
    """Test whether the kinds' scores are of one size, by the variance of their roots' means.

    The forecasts of one step from several origins count once.
    """
    _, firsts, step_of = np.unique(steps, return_index=True, return_inverse=True)
    roots = np.bincount(step_of, np.sqrt(scores)) / np.bincount(step_of)
    found, kind_of = np.unique(kinds[firsts], return_inverse=True)
    if len(found) < 2 or not roots.var():
        return 1.0
    means = np.bincount(kind_of, roots) / np.bincount(kind_of)
    return float(chdtrc(len(found) - 1, len(roots) * means[kind_of].var() / roots.var()))


def drifts(values: Array) -> bool:
    """Say whether a covariate moves on nearly every row, and stays nearer than chance would."""
    return not holds_still(values) and bool(np.mean(np.diff(values) ** 2) < values.var())


def reach_of(scores: Array, independent: float) -> Array:
    """Return (2,): the factor that gives each side its coverage. `scores` is (2, n, LEVELS)."""
    coverages = np.minimum((0.5 + np.array(LEVELS) / 200) * (1 + 1 / independent), 1)
    ends = [np.quantile(scores[..., k], coverage, axis=1) for k, coverage in enumerate(coverages)]
    return np.mean(ends, axis=0).clip(1 / LARGEST_FACTOR, LARGEST_FACTOR)
