"""Resize the calibrated intervals where the tracking head leaves errors of clearly another size.

The calibration is of the fit's errors. The head knows those that its present correction
would have left lately, for near and far steps apart. Their mean is of fourth roots, which neither a
wild error nor an exact hit rules.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Stacked
from tsl.autoregression.tracking.rounds import Timetable

KNOTS = 3  # steps that have a size of their own; the others lie between them
LENT = 0.1  # of what an error tells its own knot, to the others
ROOT_OF_NORMAL = 0.884  # the mean of |z|^(1/4)
LARGEST_ERROR = 20.0  # units
MANY_RARE = 0.2  # of the errors: rare demand has no such shape
TOLERANCE = 0.35  # the log ratio of two sizes that the errors' shape can explain
MOST_NARROWED = 0.25  # of the log ratio, for each error: a few near hits may well be luck
TERMS = 3


def knot_weights(horizon: int) -> Array:
    """Return (horizon, knots). The knots are evenly spaced in the square root of the step."""
    places = np.sqrt(np.arange(horizon) / max(horizon - 1, 1)) * (KNOTS - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(KNOTS)), 0)


def terms_of(errors: Array, rare: BoolArray, steps: IntArray, horizon: int) -> Array:
    """Return (errors, knots, terms): what each adds to the count, the roots and the rare ones."""
    roots = np.minimum(np.abs(errors), LARGEST_ERROR) ** 0.25
    by_knot = LENT + (1 - LENT) * knot_weights(horizon)[steps]
    return by_knot[:, :, None] * np.c_[np.ones(len(errors)), roots, rare][:, None]


@dataclass(frozen=True)
class RecentErrors(Stacked):
    """As seen from each origin of a forecast."""

    deviation: Array  # (origins, horizon): of normal errors with those roots; 0 if unknown
    count: Array  # (origins, horizon): of the errors behind it
    excused: Array  # (origins, horizon): the squared log ratio that shape and chance can explain
    share: Array  # (origins,): the tracking head's; without one, the calibration stands

    @classmethod
    def of(cls, sums: Array, unit: Array, share: Array, timetable: Timetable) -> "RecentErrors":
        """`sums` is (origins, knots, terms), and `unit` (origins, 1)."""
        count, roots, rare = np.moveaxis(sums.astype(float), -1, 0)
        count = count + 1e-9
        deviation = (roots / count / ROOT_OF_NORMAL) ** 4 * (rare < MANY_RARE * count)
        to_steps = knot_weights(timetable.horizon).T
        count = count @ to_steps
        excused = TOLERANCE**2 + 1 / (timetable.evidence * count)
        return cls(deviation @ to_steps * unit, count, excused, share)

    def factors(self, widths: Array, level: float) -> Array:
        """Return (origins, horizon), for the widths (2, origins, horizon) of intervals at a level.

        The log ratio is shrunk by the non-negative garrote (Breiman 1995): not believed within the
        tolerance, and nearly whole far outside it.
        """
        calibrated = widths.mean(axis=0) / ndtri(0.5 + level / 200)
        known = (calibrated > 0) & (self.deviation > 0)
        ratio = np.divide(self.deviation, calibrated, out=np.ones(known.shape), where=known)
        log_ratio = np.maximum(np.log(ratio), -MOST_NARROWED * self.count)
        believed = np.maximum(1 - self.excused / (log_ratio**2 + 1e-12), 0)
        return np.exp(self.share[:, None] * believed * log_ratio)
