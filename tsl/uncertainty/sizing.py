"""Resize the calibrated intervals where they have clearly been too wide or too narrow since the fit.

A few factors compete, for each series and for near and far steps apart. Each is scored by the
pinball loss of log(error / width), which is least at the factor that gives the intended coverage.
"""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.autoregression.tracking.rounds import Kept, Progress, Rounds, Timetable, origins_of
from tsl.uncertainty.forecast import Forecast

LOG_FACTORS = np.log(2) * np.array([-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2])
HANDICAP = 3.0
PRIOR = -HANDICAP * (LOG_FACTORS != 0)  # log weights
RATE = 2.0
FORGIVEN = 6.0  # no factor falls further behind
NEGLIGIBLE = 0.05  # of the weight
KNOTS = 3  # steps that have a factor of their own; the others lie between them


def knot_weights(horizon: int) -> Array:
    """Return (horizon, knots). The knots are evenly spaced in the square root of the step."""
    places = np.sqrt(np.arange(horizon) / max(horizon - 1, 1)) * (KNOTS - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(KNOTS)), 0)


def record_after(log_weights: Array, losses: Array) -> Array:
    moved = log_weights - RATE * losses
    return np.maximum(moved - moved.max(axis=-1, keepdims=True), -FORGIVEN)


def factors_of(log_weights: Array, horizon: int) -> Array:
    """Return (series, horizon), from (series, knots, factors)."""
    weights = np.exp(log_weights)
    weights = np.maximum(weights / weights.sum(axis=-1, keepdims=True) - NEGLIGIBLE, 0)
    return np.exp(weights @ LOG_FACTORS / weights.sum(axis=-1) @ knot_weights(horizon).T)


@dataclass(frozen=True)
class SizingState(Stacked):
    progress: Progress
    record: Array  # (series, knots, factors)
    kept: Ragged[Kept]  # their parts are the widths below and above the point

    @classmethod
    def start(cls, series: int, timetable: Timetable) -> "SizingState":
        record = np.tile(PRIOR.astype(np.float32), (series, KNOTS, 1))
        kept = Kept.none(series, timetable.horizon, 2)
        return cls(Progress.start(series, timetable), record, kept)


@dataclass(frozen=True)
class Sizing:
    timetable: Timetable
    level: float  # of the intervals that are scored

    def advance(
        self, panel: Rows, scored: Forecast, widths: Array, before: SizingState
    ) -> tuple[Array, SizingState]:
        """Return the factors (origins, horizon) for these widths (2, origins, horizon)."""
        rounds = Rounds(self.timetable, before.progress, panel.values)
        origins = scored.origins
        wanted = rounds.to_keep(origins)
        sides = np.moveaxis(widths[:, wanted], 0, -1)
        unit = np.abs(sides).max(axis=(1, 2), initial=1e-300)
        parts = (sides / unit[:, None, None]).astype(np.float16)
        new = Kept(origins.values[wanted], scored.point[wanted], unit, parts)
        kept = before.kept.then(Ragged(origins.spans.counts(wanted), new))

        cells = rounds.due(origins_of(kept), kept.values.point)
        losses = self.losses(kept.values.errors(cells), kept.values.parts_of(cells))
        by_knot = knot_weights(panel.horizon).astype(np.float32)[cells.step, :, None]
        news = self.timetable.weight * rounds.by_stand(cells).sums(by_knot * losses[:, None])
        records = rounds.course(before.record, cells, news, record_after)
        factors = factors_of(records[rounds.stand_at(scored.series, origins.values)], panel.horizon)
        latest = records[rounds.stands.stops - 1]
        return factors, SizingState(rounds.after, latest, rounds.still_open(kept))

    def losses(self, errors: Array, widths: Array) -> Array:
        """Return (errors, factors). An interval with no width on the error's side says nothing."""
        width = np.where(errors < 0, *widths.T)
        informs = width > 0
        ratios = np.abs(errors) / np.where(informs, width, 1)
        excess = (np.log(ratios.clip(1e-9, 1e9))[:, None] - LOG_FACTORS).astype(np.float32)
        coverage = self.level / 100
        losses = excess * (coverage - (excess < 0)) / np.sqrt(coverage * (1 - coverage))
        return (losses * informs[:, None]).astype(np.float32)
