"""Resize the calibrated intervals where the errors since the fit are clearly of another size.

The calibration is of the fit's errors. The tracking head knows those that its present correction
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
# The log ratio of two sizes that the errors' shape can explain. It is smaller where the head has
# its full share, since the calibration is then of another forecast.
TOLERANCE_ALONE = 0.8
TOLERANCE_CORRECTED = 0.35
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

    @classmethod
    def of(cls, sums: Array, unit: Array, share: Array, timetable: Timetable) -> "RecentErrors":
        """`sums` is (origins, knots, terms), `unit` (origins, 1), and `share` the head's."""
        count, roots, rare = np.moveaxis(sums.astype(float), -1, 0)
        count = count + 1e-9
        deviation = (roots / count / ROOT_OF_NORMAL) ** 4 * (rare < MANY_RARE * count)
        to_steps = knot_weights(timetable.horizon).T
        count = count @ to_steps
        tolerance = np.interp(share, [0, 1], [TOLERANCE_ALONE, TOLERANCE_CORRECTED])
        excused = tolerance[:, None] ** 2 + 1 / (timetable.evidence * count)
        return cls(deviation @ to_steps * unit, count, excused)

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
        return np.exp(believed * log_ratio)
