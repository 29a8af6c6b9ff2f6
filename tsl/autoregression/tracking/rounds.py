"""Learn from kept forecasts in rounds, each of a fixed number of rows since the fit.

A series has a *stand* before the new rows, and one more after each round that they complete. A
forecast uses the latest stand before its origin, so it does not matter how the rows arrive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged, Stacked

# Half-lives in rows. The long one can learn a season, and the short one follows a change.
LONG_MEMORY = 600
SHORT_MEMORY = 12
LONG_HORIZONS = 10  # the long memory holds at least so many horizons,
LONG_WEEKS = 8  # and so many weeks
INDEPENDENT_PER_ROW = 2  # forecasts of one row, however many origins it is seen from


@dataclass(frozen=True)
class Timetable:
    horizon: int
    pace: int  # rows in a round
    stride: int  # between the model's origins; with 1, only each round's first is learnt from
    week: int  # its rows, or 0

    @property
    def independent(self) -> float:
        """The share of errors that count, since forecasts of one row have much of theirs alike."""
        spacing = self.pace if self.stride == 1 else self.stride
        return min(1.0, INDEPENDENT_PER_ROW * spacing / self.horizon)

    @property
    def weight(self) -> float:
        """What an error counts for in a regression. The hours of one day count as one row."""
        return self.independent / max(1, self.week / 7)

    @property
    def evidence(self) -> float:
        """What it counts for in a record, since the errors of one round are alike too."""
        return self.independent / np.sqrt(self.pace)

    @property
    def discounts(self) -> Array:
        """Return (2, 1): how much the long and the short regression keep from round to round."""
        long = max(LONG_MEMORY, LONG_HORIZONS * self.horizon, LONG_WEEKS * self.week)
        short = max(SHORT_MEMORY, self.horizon, self.week / 2)
        return 0.5 ** (self.pace / np.array([[long], [short]]))


@dataclass(frozen=True)
class Cells(Stacked):
    """Steps of kept forecasts, in the order of the rounds in which their rows came."""

    stand: IntArray  # after that round
    forecast: IntArray
    step: IntArray
    actual: Array


@dataclass(frozen=True)
class Kept(Stacked):
    """Forecasts that wait for their rows."""

    origin: IntArray
    point: Array  # (origins, horizon); NaN where it assumed a covariate, and is not to be scored
    unit: Array  # (origins,)
    rare: BoolArray  # (origins,): most of the recent rows were zero
    # Both are in that unit, and in half precision, which is enough to learn from.
    regressors: Array  # (origins, horizon, width)
    corrections: Array  # (origins, horizon, proposals): what each would have added

    @classmethod
    def none(cls, horizon: int, width: int, proposals: int) -> "Kept":
        return cls(
            origin=np.empty(0, int),
            point=np.empty((0, horizon)),
            unit=np.empty(0),
            rare=np.empty(0, bool),
            regressors=np.empty((0, horizon, width), np.float16),
            corrections=np.empty((0, horizon, proposals), np.float16),
        )


@dataclass(frozen=True)
class Lessons:
    """The errors that the completed rounds have shown, in their forecasts' units."""

    stands: Spans  # of each series
    by_stand: Spans  # the cells of each
    cells: Cells
    errors: Array  # (cells,)
    regressors: Array  # (cells, width)
    rare: BoolArray  # (cells,)

    @cached_property
    def turns(self) -> list[IntArray]:
        """The stands after every series' first round, after its second, and so on."""
        place = self.stands.place
        later = np.flatnonzero(place)
        later = later[place[later].argsort(kind="stable")]
        return Spans(np.bincount(place[later])[1:]).split(later)

    def course(self, first: Array, news: Array, learnt: Callable[[Array, Array], Array]) -> Array:
        """Return a value at every stand. A round with cells makes it `learnt(value, its news)`."""
        values = np.empty((self.stands.total, *first.shape[1:]), first.dtype)
        values[self.stands.starts] = first
        for together in self.turns:
            values[together] = values[together - 1]
            taught = together[self.by_stand.lengths[together] > 0]
            if len(taught):
                values[taught] = learnt(values[taught], news[taught])
        return values


@dataclass(frozen=True)
class Progress(Stacked):
    rows: IntArray  # since the fit
    latest: Array  # (series, pace): the last values, among them those of the round under way

    @classmethod
    def start(cls, series: int, timetable: Timetable) -> "Progress":
        return cls(np.zeros(series, int), np.full((series, timetable.pace), np.nan))


@dataclass(frozen=True)
class Rounds:
    """Origins count from each series' first new row, so those of earlier calls are negative."""

    timetable: Timetable
    before: Progress
    y: Ragged[Array]  # the new rows

    @cached_property
    def begun(self) -> IntArray:
        """The rows of the round under way that came earlier."""
        return self.before.rows % self.timetable.pace

    @cached_property
    def stands(self) -> Spans:
        return Spans(1 + (self.begun + self.y.lengths) // self.timetable.pace)

    @cached_property
    def settled(self) -> IntArray:
        """The first row that no completed round holds."""
        return (self.stands.lengths - 1) * self.timetable.pace - self.begun

    @property
    def after(self) -> Progress:
        latest = self.y.spans.latest(self.before.latest, self.y.values)
        return Progress(self.before.rows + self.y.lengths, latest)

    def rows_at_stands(self) -> IntArray:
        """Return the rows since the fit that each stand has learnt from."""
        earlier = self.before.rows - self.begun
        return self.stands.each(earlier) + self.timetable.pace * self.stands.place

    def stand_at(self, series: IntArray, origins: IntArray) -> IntArray:
        return self.stands.starts[series] + (self.begun[series] + origins) // self.timetable.pace

    def to_keep(self, origins: Ragged[IntArray]) -> BoolArray:
        """Mark those to learn from. A forecast from the present is made again with its row.

        One from just before a missing row depends on when the gap showed, under the online head.
        """
        has_row = origins.values < origins.spans.each(self.y.lengths)
        rows = origins.spans.each(self.y.spans.starts) + origins.values
        has_row[has_row] = ~np.isnan(self.y.values[rows[has_row]])
        if self.timetable.stride > 1:
            return has_row
        since_fit = origins.spans.each(self.before.rows) + origins.values
        return has_row & (since_fit % self.timetable.pace == 0)

    def due(self, kept: Ragged[Kept]) -> Cells:
        """Return the steps of these forecasts that a completed round has a value for."""
        origins = kept.with_values(kept.values.origin)
        owner = origins.spans.owner
        first = np.clip(-self.begun[owner] - origins.values, 0, self.timetable.horizon)
        stop = np.clip(self.settled[owner] - origins.values, first, self.timetable.horizon)
        by_forecast = Spans(stop - first)
        forecast = by_forecast.owner
        step = first[forecast] + by_forecast.place
        series = owner[forecast]
        row = origins.values[forecast] + step
        values = self.y.spans.after(self.before.latest, self.y.values)
        actual = values[self.y.spans.starts[series] + (series + 1) * self.timetable.pace + row]
        cells = Cells(self.stand_at(series, row) + 1, forecast, step, actual)
        scored = np.flatnonzero(np.isfinite(actual + kept.values.point[forecast, step]))
        return cells.take(scored[cells.stand[scored].argsort(kind="stable")])

    def lessons(self, kept: Ragged[Kept]) -> Lessons:
        cells = self.due(kept)
        forecasts = kept.values
        errors = cells.actual - forecasts.point[cells.forecast, cells.step]
        return Lessons(
            stands=self.stands,
            by_stand=Spans(np.bincount(cells.stand, minlength=self.stands.total)),
            cells=cells,
            errors=errors / forecasts.unit[cells.forecast],
            regressors=forecasts.regressors[cells.forecast, cells.step].astype(np.float32),
            rare=forecasts.rare[cells.forecast],
        )

    def still_open(self, kept: Ragged[Kept]) -> Ragged[Kept]:
        """Return those with steps that are not settled, counted from the next new row."""
        origins = kept.values.origin
        is_open = origins + self.timetable.horizon > kept.spans.each(self.settled)
        renumbered = replace(kept.values, origin=origins - kept.spans.each(self.y.lengths))
        return kept.with_values(renumbered).where(is_open)
