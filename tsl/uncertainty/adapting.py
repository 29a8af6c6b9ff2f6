"""Adapt each series' coverage to its misses, for all series row by row."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.uncertainty.conformal import Calibration, nested
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.sizing import RecentErrors
from tsl.uncertainty.spread import Spread


@dataclass(frozen=True)
class Issued(Stacked):
    """Intervals, each from one origin."""

    origin: IntArray  # counted from the first new row, so negative for one of an earlier call
    point: Array  # (origins, horizon)
    widths: Array  # (origins, 2, horizon, levels): below and above the point


@dataclass(frozen=True)
class ConformalState(Stacked):
    spread: Spread
    asked: Array  # (series, horizon, levels): the coverage
    open: Ragged[Issued]  # the intervals that still wait for some of their rows

    @classmethod
    def start(cls, spread: Spread, calibration: Calibration) -> "ConformalState":
        shape = calibration.horizon, len(calibration.levels)
        asked = np.full((len(spread), *shape), np.array(calibration.levels) / 100)
        nothing = Issued(np.empty(0, int), np.empty((0, shape[0])), np.empty((0, 2, *shape)))
        return cls(spread, asked, Ragged.empty(len(spread), nothing))


@dataclass(frozen=True)
class Adapted:
    widths: Array  # (2, origins, horizon, levels), as they were issued
    state: ConformalState


def adapted(
    calibration: Calibration,
    panel: Rows,
    forecast: Forecast,
    before: ConformalState,
    scored_points: Array | None = None,
    recent: RecentErrors | None = None,
) -> Adapted:
    """Issue an interval from each origin, and score every row against those that cover it."""
    course = before.spread.course(panel, forecast)
    spreads = course.spreads(calibration.power)
    widths = calibration.first_widths(spreads, forecast.offsets, calibration.levels)
    if recent is not None:
        widths *= recent.factors(widths[..., 0], calibration.levels[0])[..., None]
    widths *= calibration.widening(panel, forecast.origins)
    points = forecast.point if scored_points is None else scored_points
    new = Issued(forecast.origins.values, points, widths.swapaxes(0, 1))
    intervals = before.open.then(forecast.origins.with_values(new))
    asked = Lockstep(calibration, panel, intervals).asked_after(before.asked)

    issued = intervals.values
    widths = issued.widths[issued.origin >= 0].swapaxes(0, 1)
    origins = issued.origin - intervals.spans.each(panel.lengths)
    # A forecast from the present is made again once its row has come.
    is_open = (origins < 0) & (origins + panel.horizon > 0)
    still_open = intervals.with_values(Issued(origins, issued.point, issued.widths)).where(is_open)
    return Adapted(widths, ConformalState(course.after, asked, still_open))


class Lockstep:
    """Takes the series through their rows together, and sizes their new intervals in place."""

    def __init__(self, calibration: Calibration, panel: Rows, intervals: Ragged[Issued]) -> None:
        self.calibration = calibration
        self.panel = panel
        self.issued = intervals.values
        self.steps = np.arange(panel.horizon)
        self.intended = np.array(calibration.levels) / 100
        self.order = self.intended.argsort()
        # Each series has a place for every origin, from the earliest that can still be open.
        places = panel.spans.widened(panel.horizon)
        self.first_new = places.starts + panel.horizon - 1
        self.interval_at = np.full(places.total, -1)
        made_at = intervals.spans.each(self.first_new) + self.issued.origin
        self.interval_at[made_at] = np.arange(len(made_at))

    def covered_rows(self) -> list[int]:
        """Return the numbers of the rows that an interval covers in some series."""
        rows = np.unique(np.unique(self.issued.origin)[:, None] + self.steps)
        return rows[(rows >= 0) & (rows < self.panel.lengths.max(initial=0))].tolist()

    def asked_after(self, before: Array) -> Array:
        asked = before.copy()
        for row in self.covered_rows():
            series = np.flatnonzero(self.panel.lengths > row)
            covering = self.interval_at[self.first_new[series, None] + (row - self.steps)]
            fresh = covering[:, 0] >= 0
            if fresh.any():
                self.issue(covering[fresh, 0], asked[series[fresh]])
            which, steps = np.nonzero(covering >= 0)
            series = series[which]
            actual = self.panel.y[self.panel.spans.starts[series] + row]
            surprise = self.surprise(covering[which, steps], steps, actual)
            asked[series, steps] = self.calibration.learnt(asked[series, steps], steps, surprise)
        return asked

    def issue(self, intervals: IntArray, asked: Array) -> None:
        growth = self.calibration.growth(asked).swapaxes(0, 1)
        widths = self.issued.widths
        widths[intervals] = nested(np.maximum(widths[intervals] * growth, 0), self.order)

    def surprise(self, intervals: IntArray, steps: IntArray, actual: Array) -> Array:
        """Return (intervals, levels): the intended coverage, less 1 for a hit."""
        errors = (actual - self.issued.point[intervals, steps])[:, None]
        widths = self.issued.widths[intervals, :, steps]
        excess = np.maximum(-errors - widths[:, 0], errors - widths[:, 1])
        return np.where(np.isnan(excess), 0, self.intended - (excess <= 0))
