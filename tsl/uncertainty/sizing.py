"""Resize the calibrated intervals where they have clearly been too wide or too narrow since the fit.

For each series, and for near and far steps apart, the recent errors are set against those that
their intervals stood for. The mean is of square roots, which neither a wild error nor an exact hit rules.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.autoregression.tracking.rounds import Cells, Kept, Progress, Rounds, Timetable, origins_of
from tsl.uncertainty.forecast import Forecast

KNOTS = 3  # steps that have a factor of their own; the others lie between them
LENT = 0.1  # of what an error tells its own knot, to the others
MEMORY = 2.0  # times that of the tracking head's short regression
ROOT_OF_NORMAL = 0.822  # the mean of sqrt|z|
LARGEST_RATIO = 9.0
# A log ratio is let be within TOLERANCE, which the errors' shape can explain, and CHANCE / sqrt(n).
TOLERANCE = 0.25
CHANCE = 0.8
MANY_ZEROS = 0.2  # of the actuals: rare demand has no such shape


def knot_weights(horizon: int) -> Array:
    """Return (horizon, knots). The knots are evenly spaced in the square root of the step."""
    places = np.sqrt(np.arange(horizon) / max(horizon - 1, 1)) * (KNOTS - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(KNOTS)), 0)


def factors_of(sums: Array, horizon: int) -> Array:
    """Return (series, horizon), from the sums (series, knots, 3) of ones, roots and zero actuals."""
    count, roots, zeros = np.moveaxis(sums.astype(float), -1, 0) + 1e-9
    log_ratio = 2 * np.log(np.maximum(roots / count, 0.1))
    excused = TOLERANCE**2 + CHANCE**2 / count
    believed = np.maximum(1 - excused / (log_ratio**2 + 1e-12), 0) * (zeros < MANY_ZEROS * count)
    return np.exp((believed * log_ratio) @ knot_weights(horizon).T)


@dataclass(frozen=True)
class SizingState(Stacked):
    progress: Progress
    sums: Array  # see `factors_of`
    kept: Ragged[Kept]  # their one part is half of the interval's width

    @classmethod
    def start(cls, series: int, timetable: Timetable) -> "SizingState":
        sums = np.zeros((series, KNOTS, 3), np.float32)
        kept = Kept.none(series, timetable.horizon, 1)
        return cls(Progress.start(series, timetable), sums, kept)


@dataclass(frozen=True)
class Sizing:
    timetable: Timetable
    level: float  # of the intervals that are scored

    def advance(
        self, panel: Rows, scored: Forecast, widths: Array, before: SizingState, hindsight
    ) -> tuple[Array, SizingState]:
        """Return the factors (origins, horizon) for these widths (2, origins, horizon)."""
        rounds = Rounds(self.timetable, before.progress, panel.values)
        origins = scored.origins
        wanted = rounds.to_keep(origins)
        sides = widths[:, wanted].mean(axis=0)[..., None]
        unit = np.abs(sides).max(axis=(1, 2), initial=1e-300)
        parts = (sides / unit[:, None, None]).astype(np.float16)
        new = Kept(origins.values[wanted], scored.point[wanted], unit, parts)
        kept = before.kept.then(Ragged(origins.spans.counts(wanted), new))

        cells = rounds.due(origins_of(kept), kept.values.point)
        by_knot = LENT + (1 - LENT) * knot_weights(panel.horizon)[cells.step, :, None]
        news = rounds.by_stand(cells).sums(by_knot * self.terms(kept.values, cells, hindsight)[:, None])
        discount = self.timetable.discounts[1, 0] ** (1 / MEMORY)

        def added(sums: Array, more: Array) -> Array:
            return discount * sums + self.timetable.evidence * more

        sums = rounds.course(before.sums, cells, news, added)
        factors = factors_of(sums, panel.horizon)[rounds.stand_at(scored.series, origins.values)]
        return factors, SizingState(rounds.after, sums[rounds.stands.stops - 1], rounds.still_open(kept))

    def terms(self, kept: Kept, cells: Cells, hindsight) -> Array:
        """Return (cells, 3). An interval without width says nothing of its size."""
        deviation = kept.parts_of(cells)[:, 0] / ndtri(0.5 + self.level / 200)
        informs = deviation > 0
        ratios = np.abs(hindsight / kept.unit[cells.forecast]) / np.where(informs, deviation, 1)
        roots = np.sqrt(np.minimum(ratios, LARGEST_RATIO)) / ROOT_OF_NORMAL
        return np.c_[np.ones(len(cells)), roots, cells.actual == 0] * informs[:, None]
