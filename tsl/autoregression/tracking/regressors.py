"""What the tracking head regresses errors on: how far simple forecasts lie from the model's.

The seasons are the clock's, and not only those that the fit found. So a year that had not yet come
round at the fit can still be learnt.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, zero_filled
from datamodules.numerics.by_series import last_values
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.clock import MONTH
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.seasons import natural_periods

WINDOW = 8  # rows of the recent level, where no short season gives its length
SHORT_PERIODS = range(4, 49)
WINDOWS = (1, 4, 12)  # the levels are means over so many windows
UNIT_WINDOWS = 6  # whose mean move is the unit
UNIT_FLOOR = 0.1  # of the usual move at the fit
SEASONS = 8  # that a slot is averaged over, as far as
SEASONAL_ROWS = 730  # so many rows hold them, and at least two
BLURRED = 50  # from this period on a peak may move, so the slot's neighbours count too
WHOLE_WEEKS = {365: 364}
LARGEST = 1_000.0  # units, which half precision can hold
SIZE_RATIOS = (0.2, 5.0)  # the limits of any factor between two levels
COVARIATE_SCALE = 3  # loosens the prior of a covariate's effect, which is often several units
ROUNDING = 1e-12  # of a running sum
BLUR = 24  # the neighbours reach one part in so many of the period to each side
# Places among `View.regressors`.
RECENT_LEVEL = 1
LAST_SEASONS = 2 + len(WINDOWS)
SEASON_FROM_LAST = LAST_SEASONS + 3


@dataclass(frozen=True)
class Layout:
    periods: tuple[int, ...]
    members: int
    covariates: int
    year_alone: bool = False  # its only season is the year

    @classmethod
    def of(cls, panel: Panel, members: int) -> "Layout":
        clock = panel.schema.clock
        natural = natural_periods(clock) or panel.seasons
        periods = tuple(WHOLE_WEEKS.get(period, period) for period in natural)
        year_alone = clock.dated and clock.step >= MONTH
        return cls(periods, members, len(panel.schema.future_columns), year_alone)

    @property
    def window(self) -> int:
        return next((period for period in self.periods if period in SHORT_PERIODS), WINDOW)

    def seasons_of(self, period: int) -> int:
        return int(np.clip(SEASONAL_ROWS // period, 2, SEASONS))

    @property
    def reach(self) -> int:
        """The rows that are remembered."""
        seasonal = (self.seasons_of(period) * period + period // BLUR for period in self.periods)
        return max(seasonal, default=0) + max(WINDOWS) * self.window

    @property
    def follower(self) -> int:
        """The regressor of the simple forecast that follows the level and the season."""
        if not self.periods or self.periods[0] >= BLURRED:
            return RECENT_LEVEL
        return SEASON_FROM_LAST if self.year_alone else LAST_SEASONS  # three years are too long

    @property
    def width(self) -> int:
        seasonal = sum(4 + (period >= BLURRED) for period in self.periods)
        return 4 + len(WINDOWS) + seasonal + self.members + self.covariates


def since_launch(y: Ragged[Array], launched: BoolArray) -> Ragged[Array]:
    """Blank the zeros before a series' first other value: they say nothing of its demand."""
    if launched.all():
        return y
    begun = y.spans.each(launched) | y.spans.accumulated(np.logical_or, np.abs(y.values) > 0)
    return y.with_values(np.where(begun, y.values, np.nan))


def is_launched(y: Ragged[Array]) -> BoolArray:
    return y.spans.any(np.abs(y.values) > 0)


@dataclass(frozen=True)
class Past(Stacked):
    values: Ragged[Array]  # the latest rows
    launched: BoolArray  # it has had a value other than zero
    fitted_rows: IntArray
    usual_move: Array
    covariates: Array  # (series, rows, columns): the latest of the future covariates

    @classmethod
    def of(cls, history: Rows, layout: Layout) -> "Past":
        shape = (len(history), WINDOWS[1] * layout.window, layout.covariates)
        covariates = history.spans.latest(
            np.full(shape, np.nan, np.float32), history.on_rows(history.future)
        )
        launched = is_launched(history.values)
        values = since_launch(history.values.last(layout.reach), launched)
        return cls(values, launched, history.lengths, history.usual_moves(), covariates)

    def after(self, rows: Rows, layout: Layout) -> "Past":
        covariates = rows.spans.latest(self.covariates, rows.on_rows(rows.future))
        values = self.values.then(since_launch(rows.values, self.launched)).last(layout.reach)
        launched = self.launched | is_launched(rows.values)
        return replace(self, values=values, launched=launched, covariates=covariates)


class Means:
    """Of any stretch of a series' rows, skipping the missing ones. Row 0 is the first new one."""

    def __init__(self, y: Ragged[Array], new_rows: IntArray) -> None:
        origins = y.spans.widened(1)
        nothing = np.zeros((len(y), 1, *y.values.shape[1:]))
        self.starts = origins.starts
        self.first_new = origins.starts + y.lengths - new_rows
        self.sums = origins.accumulated(np.add, y.spans.after(nothing, zero_filled(y.values)))
        self.counts = np.cumsum(y.spans.after(nothing, ~np.isnan(y.values)), axis=0)

    def between(self, series: IntArray, first: IntArray, stop: IntArray) -> Array:
        first = np.maximum(self.first_new[series] + first, self.starts[series])
        stop = np.maximum(self.first_new[series] + stop, self.starts[series])
        counts = self.counts[stop] - self.counts[first]
        upper = self.sums[stop]
        sums = upper - self.sums[first]
        sums[np.abs(sums) < ROUNDING * np.abs(upper)] = 0  # or a level of zero would have a sign
        return sums / np.where(counts > 0, counts, np.nan)


def mean_of(rows: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(rows), axis=0)
    return zero_filled(rows).sum(axis=0) / np.where(counts > 0, counts, np.nan)


def middle_of(rows: Array) -> Array:
    """Return the median of three rows, or the mean where there are fewer."""
    if len(rows) < 3:
        return mean_of(rows)
    first, second, third = rows
    median = np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), third))
    return np.where(np.isnan(median), mean_of(rows), median) if np.isnan(median).any() else median


def moved(values: Array, then: Array, now: Array) -> Array:
    """Bring values from an earlier level to the present one, by a factor where all is positive."""
    by_factor = (then > 0) & (now > 0) & (values >= 0)
    factor = np.divide(now, then, out=np.ones(now.shape), where=(then > 0) & (now > 0))
    return np.where(by_factor, values * factor.clip(*SIZE_RATIOS), values + now - then)


@dataclass(frozen=True)
class History:
    """The remembered rows of some series, and then their new ones."""

    layout: Layout
    past: Past
    rows: Rows

    @cached_property
    def new(self) -> Ragged[Array]:
        return since_launch(self.rows.values, self.past.launched)

    @cached_property
    def y(self) -> Ragged[Array]:
        return self.past.values.then(self.new)

    @cached_property
    def lately(self) -> Ragged[Array]:
        """As much of `y` as the unit needs."""
        return self.past.values.last(UNIT_WINDOWS * self.layout.window + 1).then(self.new)

    @cached_property
    def levels(self) -> Means:
        return Means(self.y, self.rows.lengths)

    @cached_property
    def moves(self) -> Means:
        y = self.lately
        moves = np.abs(y.values - y.spans.lagged(y.values, 1))
        return Means(y.with_values(moves), self.rows.lengths)

    @cached_property
    def zeros(self) -> Means:
        y = self.lately
        is_zero = np.where(np.isnan(y.values), np.nan, y.values == 0)
        return Means(y.with_values(is_zero), self.rows.lengths)

    @cached_property
    def lasts(self) -> Array:
        """The last observed value at each origin of `y`."""
        return last_values(self.y, np.full(len(self.rows), np.nan))

    @cached_property
    def covariates(self) -> Means:
        rows = self.rows
        remembered = self.past.covariates
        values = rows.spans.after(remembered, rows.on_rows(rows.future))
        return Means(Ragged(rows.lengths + remembered.shape[1], values), rows.lengths)


class View:
    """The history as it looked from some origins, which count from the first new row."""

    def __init__(self, history: History, series: IntArray, origins: IntArray) -> None:
        self.history = history
        self.layout = history.layout
        self.window = history.layout.window
        self.series = series[:, None]
        self.origin = origins[:, None]
        self.steps = np.arange(history.rows.horizon)

    @cached_property
    def last(self) -> Array:
        return self.history.lasts[self.history.levels.first_new[self.series] + self.origin]

    def recent(self, means: Means, rows: int, back: IntArray | int = 0) -> Array:
        return means.between(self.series, self.origin - back - rows, self.origin - back)

    def level(self, rows: int, back: IntArray | int = 0) -> Array:
        return self.recent(self.history.levels, rows, back)

    def value(self, back: IntArray) -> Array:
        """Return the values so many rows before the origin."""
        y = self.history.y
        rows = self.history.past.values.lengths[self.series] + self.origin - back
        values = y.values.take(y.spans.starts[self.series] + rows, mode="clip")
        return np.where(rows >= 0, values, np.nan)

    @cached_property
    def unit(self) -> Array:
        move = zero_filled(self.recent(self.history.moves, UNIT_WINDOWS * self.window))
        return move + UNIT_FLOOR * self.history.past.usual_move[self.series]

    @property
    def zero_share(self) -> Array:
        return zero_filled(self.recent(self.history.zeros, WINDOWS[1] * self.window))

    def seasonal(self, period: int) -> list[Array]:
        """Return the target's slot in the last season, in the last three, and in many."""
        backs = period * np.arange(1, self.layout.seasons_of(period) + 1)[:, None, None]
        to_slots = backs - self.steps % period
        slots = self.value(to_slots)
        usual = mean_of(slots)
        rows = min(period, self.window)
        forecasts = [
            middle_of(slots[:3]),
            usual,
            moved(usual, mean_of(self.level(rows, backs)), self.level(rows)),
            usual + self.last - mean_of(self.value(backs + 1)),
        ]
        if period >= BLURRED:
            half = period // BLUR
            around = mean_of(self.level(2 * half + 1, np.maximum(to_slots - half - 1, 0)))
            rows = WINDOWS[1] * self.window
            forecasts.append(around + self.level(rows) - mean_of(self.level(rows, backs)))
        return forecasts

    def trend(self) -> Array:
        """Return half of the last window's slope, carried on for at most two windows."""
        slope = (self.level(2) - self.level(2, self.window)) / self.window
        return slope * np.minimum(self.steps + 1, 2 * self.window) / 2

    def covariate_moves(self) -> Array:
        """Return (origins, horizon, columns): against their recent mean."""
        history = self.history
        usual = self.recent(history.covariates, history.past.covariates.shape[1])
        steps = history.rows.steps.starts[self.series] + self.origin + self.steps
        return history.rows.future[steps] - usual

    def regressors(self, point: Array, members: Array | None) -> Array:
        """Return (origins, horizon, width) in the `unit`, with 0 for what is not known."""
        layout = self.layout
        level = self.level(self.window)
        simple = [self.last, self.level(3), *(self.level(n * self.window) for n in WINDOWS)]
        for period in layout.periods:
            simple += self.seasonal(period)
        # A bias and a covariate's effect grow with the forecast.
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.where(level > 0, (point / level).clip(*SIZE_RATIOS), 1)
        columns = [(forecast - point) / self.unit for forecast in simple]
        columns += [self.trend() / self.unit, size]
        if members is None:
            columns += [np.zeros_like(size)] * layout.members
        else:
            columns += [(member - point) / self.unit for member in members[: layout.members]]
        if layout.covariates:
            columns += list(COVARIATE_SCALE * size * np.moveaxis(self.covariate_moves(), -1, 0))
        table = np.empty((layout.width, *point.shape), np.float32)
        for place, column in enumerate(columns):
            np.clip(column, -LARGEST, LARGEST, out=table[place])
        table[np.isnan(table)] = 0
        return np.moveaxis(table, 0, -1)
