"""Learn the calendar's shapes: first those that the series share, then each one's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, robust_deviation, thinned
from datamodules.series.calendar.days import Days
from datamodules.series.calendar.places import WEEK_SLOTS, day_places, days_in_a_row, places_of
from datamodules.series.calendar.shapes import CalendarShapes, Shape
from datamodules.series.calendar.sharp import as_effects, as_table, sharp_table, without
from datamodules.series.calendar.smooth import rows_drift, week_profile, yearly_swing
from datamodules.series.clock import DAY, Clock
from datamodules.series.series import Series

POOLED_SERIES = 100
JUDGING_SERIES = 10  # that decide whether the shapes add or multiply
MOST_SERIES = 2_000  # with more, each has the pooled shapes and none of its own
LOADING_SPREAD = 0.5  # how far a series' share of the pooled shape is expected to be from 1
FAR_AHEAD = 28 * DAY  # nearer than this, the latest level says more than the year's swing
ADDING_WINS = 0.995  # of the errors that multiplying leaves


@dataclass(frozen=True)
class Sharp:
    """The sharp shapes, as effects that add or multiply."""

    clock: Clock
    multiplies: bool
    pooled: Array
    own_places: bool = True  # or a series only has its share of the pooled ones

    @classmethod
    def pooled_over(cls, sample: Sequence[Days], clock: Clock, multiplies: bool) -> "Sharp":
        alone = cls(clock, multiplies, np.zeros(WEEK_SLOTS))
        if len(sample) < 2:
            return alone
        departures = [series.departures(multiplies) for series in sample]
        # The steadier a series, the more it says, up to the usual one's weight.
        deviations = np.array([robust_deviation(values) for values in departures])
        weights = 1 / np.maximum(deviations, np.median(deviations) + 1e-12) ** 2
        days, rows = np.unique(np.concatenate([s.days for s in sample]), return_inverse=True)
        values = np.concatenate(departures)
        weight = np.repeat(weights, [len(s.days) for s in sample]) * ~np.isnan(values)
        totals = np.bincount(rows, weight)
        means = np.bincount(rows, weight * np.nan_to_num(values)) / np.where(totals, totals, np.nan)
        return cls(clock, multiplies, alone.table_for(means, day_places(days, clock)))

    def table_for(self, departures: Array, places: IntArray) -> Array:
        return sharp_table(departures, places, self.multiplies, 365 / days_in_a_row(self.clock))

    def shape_of(self, series: Days, places: IntArray) -> Shape:
        departures = series.departures(self.multiplies)
        shared = as_effects(self.pooled[places].sum(axis=1), self.multiplies)
        table: Array = np.zeros(WEEK_SLOTS)
        if self.pooled.any():
            known = ~np.isnan(departures)
            prior = (robust_deviation(departures) / LOADING_SPREAD) ** 2 + 1e-12
            size = shared[known] @ shared[known]
            loading = max(0.0, float((shared[known] @ departures[known] + prior) / (size + prior)))
            table = as_table(loading * as_effects(self.pooled, self.multiplies), self.multiplies)
            departures = without(departures, loading * shared, self.multiplies)
        if self.own_places:
            table = table + self.table_for(departures, places)
        return Shape.of(table if self.multiplies else table * series.unit, self.multiplies)

    def error(self, series: Days) -> float:
        places = day_places(series.days, self.clock)
        effect = self.shape_of(series, places).at(places)
        fitted = series.expected * effect.factor + effect.offset
        return float(np.nanmean(np.abs(series.values - fitted))) / series.unit


def sharp_shapes(sample: Sequence[Days], clock: Clock) -> Sharp:
    adding = Sharp.pooled_over(sample, clock, multiplies=False)
    if any(series.signed for series in sample):
        return adding
    multiplying = Sharp.pooled_over(sample, clock, multiplies=True)
    judges = thinned(sample, JUDGING_SERIES)
    errors = [sum(map(sharp.error, judges)) for sharp in (adding, multiplying)]
    return adding if errors[0] < ADDING_WINS * errors[1] else multiplying


def own_shape(series: Series, sharp: Sharp, places: dict[bytes, IntArray]) -> Shape:
    """`places` remembers those of the days that earlier series had."""
    clock = sharp.clock
    shape = Shape()
    days = Days.of(series, clock)
    if days is not None and not (days.signed and sharp.multiplies):
        key = days.days.tobytes()
        if key not in places:
            places[key] = day_places(days.days, clock)
        shape = sharp.shape_of(days, places[key])
        if clock.step <= DAY and series.horizon * clock.step >= FAR_AHEAD:
            plain = shape.at(places[key]).taken_out(days.values)
            shape += yearly_swing(days.days, plain, days.signed)
    if rows_drift(series, clock):
        effect = shape.at(places_of(series.time[: len(series)], clock, with_week=False))
        shape += week_profile(series, effect.taken_out(series.y), clock)
    return shape


def learn_calendar(panel: Sequence[Series], clock: Clock) -> CalendarShapes | None:
    """Return None if no series has a shape."""
    if not panel or not days_in_a_row(clock):
        return None
    sampled = (Days.of(series, clock) for series in thinned(panel, POOLED_SERIES))
    sharp = sharp_shapes([days for days in sampled if days is not None], clock)
    pooled = Shape.of(sharp.pooled, multiplies=True) if sharp.multiplies else Shape()
    places: dict[bytes, IntArray] = {}
    sharp = replace(sharp, own_places=len(panel) <= MOST_SERIES)
    # Shapes that add have to be sized for each series.
    learning = panel if sharp.own_places or sharp.pooled.any() != bool(pooled) else ()
    by_series = {series.id: own_shape(series, sharp, places) for series in learning}
    return CalendarShapes(clock, by_series, pooled) if pooled or any(by_series.values()) else None
