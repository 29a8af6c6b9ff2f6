"""Keep wild values and sudden shifts of level from the model.

The model sees (y - offset) / factor, with wild values missing. Rows that a fit is given are judged
with hindsight. Later rows are judged from the rows before them alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import (
    Array,
    BoolArray,
    IntArray,
    filled_forward,
    observed,
    preceded_by,
)
from datamodules.series.calendar.shapes import CalendarEffect
from datamodules.series.clock import DAY, Clock
from datamodules.series.closures import Closed, Closures, Scanned
from datamodules.series.events import Event
from datamodules.series.outliers import CONTEXT, JUMP, UNSCALED, OutlierFilter, Scan
from datamodules.series.seasons import natural_periods
from datamodules.series.series import Series

LONGEST_PERIOD = 400  # bounds the rows that the filter remembers
LONGEST_DOUBLED_PERIOD = 60  # up to here, it remembers two whole seasons
LOST_DIGIT = 5  # a fall by this factor is looked at, however small the step


@dataclass(frozen=True)
class Cleaned:
    series: Series  # as the model sees it
    offset: Array  # (n + 1, 1): in force at each origin
    factor: Array
    events: tuple[Event, ...]
    outlier_filter: OutlierFilter | None  # after the rows; None if the series is not cleaned
    calendar: CalendarEffect | None = None  # was taken out first, and is put back last
    closed: Closed | None = None
    closures: Closures | None = None  # after the rows

    @classmethod
    def untouched(cls, series: Series, outlier_filter: OutlierFilter | None = None) -> "Cleaned":
        scale = outlier_filter.scale if outlier_filter else UNSCALED
        shape = (len(series) + 1, 1)
        offset = np.broadcast_to(scale.offset, shape)
        factor = np.broadcast_to(scale.factor, shape)
        return cls(series, offset, factor, (), outlier_filter)

    def after(
        self, calendar: CalendarEffect | None, zeros: Scanned | None, dips: tuple[Event, ...]
    ) -> "Cleaned":
        """Add what had been done to the rows before they were searched for wild values."""
        clean = replace(self, calendar=calendar, events=self.events + dips)
        if zeros is None:
            return clean
        events = clean.events + zeros.events
        return replace(clean, events=events, closed=zeros.closed, closures=zeros.closures)

    def restored(self, points: Array) -> Array:
        """Return forecasts from the last so many origins in the series' own units."""
        last = slice(-len(points), None)
        points = points * self.factor[last] + self.offset[last]
        if self.calendar is None:
            return points
        return points * self.calendar.factors[last] + self.calendar.offsets[last]

    def as_seen(self, points: Array) -> Array:
        """Return forecasts from the last so many origins in the model's units."""
        last = slice(-len(points), None)
        if self.calendar is not None:
            points = (points - self.calendar.offsets[last]) / self.calendar.factors[last]
        return (points - self.offset[last]) / self.factor[last]

    def factors_at(self, origins: IntArray) -> Array:
        """Return (origins, 1 or horizon): the series' own units in one of the model's."""
        if self.calendar is None:
            return self.factor[origins]
        return self.factor[origins] * self.calendar.factors[origins]

    def points_if_closed(self, points: Array) -> Array:
        """Put zeros into restored forecasts from the last so many origins."""
        if self.closed is None:
            return points
        return self.closed.at(np.arange(-len(points), 0)).points(points)

    def quantiles_if_closed(self, values: Array, upper: BoolArray, origins: IntArray) -> Array:
        return values if self.closed is None else self.closed.at(origins).quantiles(values, upper)


def peak_periods(clock: Clock, seasons: tuple[int, ...]) -> tuple[int, ...]:
    """Return the numbers of rows after which a real peak may come round again."""
    periods = {*seasons, *natural_periods(clock)}
    daily = clock.dated and clock.step == DAY
    if daily and clock.open_slots:  # business days in a month, and in a year
        periods |= {*range(20, 24), *range(250, 263)}
    elif daily:
        periods |= {*range(28, 32), *range(364, 367), 53 * 7}
    elif 52 in periods:
        periods |= {51, 53}
    return tuple(sorted(period for period in periods if period <= LONGEST_PERIOD))


def lower_quantile(values: Array, share: float) -> float | None:
    """Return a quantile, which unlike a mean no shift or typo moves; None of too few values."""
    if len(values) <= 2:
        return None
    return float(np.sort(values)[int(share * (len(values) - 1))])


def usual_change(y: Array, lag: int) -> float:
    change = lower_quantile(observed(np.abs(y[lag:] - y[:-lag])), 0.7)
    return np.inf if change is None else change


def first_filter(series: Series, period: int, periods: tuple[int, ...]) -> OutlierFilter:
    """Return a filter with this history's rules, which has seen no row yet."""
    values = observed(series.y)
    moves = np.abs(np.diff(values))
    usual_move = lower_quantile(moves[moves > 0], 0.75) or 0.0
    ranked = np.sort(values)
    lowest_tenth = ranked[len(ranked) // 10]
    median = ranked[len(ranked) // 2]
    two_seasons = 2 * min(period, LONGEST_DOUBLED_PERIOD) + 2
    memory = max(CONTEXT, two_seasons, max(periods, default=0) + 1)
    seasonal = period + 1 < memory and usual_change(series.y, period) < usual_change(series.y, 1)
    columns = series.past.shape[1] + series.future.shape[1]
    return OutlierFilter(
        jump=JUMP * usual_move,
        positive=bool(lowest_tenth > 0.3 * median > 0),
        lag=period if seasonal else 1,
        periods=periods,
        seen=np.full(memory, np.nan),
        wild=np.zeros(memory, bool),
        covariates=np.full((CONTEXT, columns), np.nan, np.float32),
    )


def cleaned_with_hindsight(series: Series, period: int, periods: tuple[int, ...]) -> Cleaned:
    """Clean a whole history. Earlier levels are moved to the latest one."""
    clean = cleaned(series, first_filter(series, period, periods), hindsight=True)
    assert clean.outlier_filter is not None
    if not clean.events:
        return clean
    latest = clean.outlier_filter.scale
    y = clean.series.y.copy()
    if np.isnan(y[0]):  # every model starts on a value
        y[0] = np.nanmedian(y[:CONTEXT])
    seen = latest.restored(clean.outlier_filter.seen)
    factors = clean.factor / latest.factor
    return Cleaned(
        series=replace(series, y=latest.restored(y)),
        offset=clean.offset - latest.offset * factors,
        factor=factors,
        events=clean.events,
        outlier_filter=replace(clean.outlier_filter, seen=seen, scale=UNSCALED, former=UNSCALED),
    )


def suspects(y: Array, previous: Array, rules: OutlierFilter, hindsight: bool) -> BoolArray:
    """Mark the rows that are worth judging. `previous` is the last value before each."""
    jumps = np.abs(y - previous) > rules.jump
    if rules.positive:
        jumps |= y < previous / LOST_DIGIT
    if hindsight:
        jumps[0] = True
    # The row after a jump tells a wild value from a shift.
    after_jumps = preceded_by(rules.wild[-1], jumps[:-1])
    return (jumps | after_jumps) & ~np.isnan(y)


def cleaned(series: Series, before: OutlierFilter | None, hindsight: bool = False) -> Cleaned:
    """Clean the rows that follow those which the filter has seen."""
    if before is None or not len(series):
        return Cleaned.untouched(series, before)
    last_values = filled_forward(preceded_by(before.last, series.y), np.nan)
    scan = Scan(series, before, hindsight)
    for row in np.flatnonzero(suspects(series.y, last_values[:-1], before, hindsight)):
        scan.judge(int(row))
    after = scan.filter_after(float(last_values[-1]))
    events = scan.events()
    if not events and before.scale == UNSCALED:
        return Cleaned.untouched(series, after)
    return Cleaned(replace(series, y=scan.kept_rows()), scan.offsets, scan.factors, events, after)
