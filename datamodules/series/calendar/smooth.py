"""The slow swing of a year, and the week's profile where rows drift against the local time."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from datamodules.numerics.arrays import Array, IntArray, interpolated
from datamodules.series.calendar.places import DAY_OF_MONTH, DAY_OF_YEAR, WEEK_SLOTS, year_turns
from datamodules.series.calendar.shapes import Shape
from datamodules.series.clock import DAY, WEEK, YEAR, Clock
from datamodules.series.seasons import f_ratio, p_value
from datamodules.series.series import Series

HARMONICS = 3
YEAR_SIGNIFICANCE = 0.005
KNOT_YEARS = 2  # the trend beneath the swing may bend so often
LOWEST_FACTOR = 0.3  # a profile that falls lower adds, since dividing by it would blow up the noise
LEAST_EXPLAINED = 0.2  # of the variance around the level, for a profile to be worth having
UTC_WINS = 0.95  # people follow the local time, unless UTC leaves less than this of the variance


def waves(turns: Array) -> Array:
    angles = 2 * np.pi * turns[:, None] * np.arange(1, HARMONICS + 1)
    return np.c_[np.sin(angles), np.cos(angles)]


def yearly_swing(days: IntArray, values: Array, signed: bool) -> Shape:
    """Return harmonics of the year, if the moves from month to month come round."""
    known = ~np.isnan(values) if signed else values > 0
    years = days[known] * DAY / YEAR
    measured = values[known] if signed else np.log(values[known])
    months = (12 * (years - years[0])).astype(int)
    counts = np.bincount(months)
    means = np.bincount(months, measured) / np.where(counts > counts.max() / 2, counts, np.nan)
    if np.isnan(means).mean() > 0.2 or p_value(interpolated(means), 12) > YEAR_SIGNIFICANCE:
        return Shape()
    knots = np.linspace(years[0], years[-1], max(1, int(np.ptp(years) / KNOT_YEARS)) + 1)[:-1]
    design = np.c_[waves(years), np.ones(len(years)), np.maximum(years[:, None] - knots, 0)]
    coefficients = np.linalg.lstsq(design, measured)[0][: 2 * HARMONICS]
    kept = max(0.0, 1 - 1 / float(f_ratio(np.diff(interpolated(means)), 12)))
    table = np.zeros(WEEK_SLOTS)
    table[DAY_OF_YEAR:DAY_OF_MONTH] = kept * waves(year_turns()) @ coefficients
    return Shape.of(table, multiplies=not signed)


def rows_drift(series: Series, clock: Clock) -> bool:
    """Say whether so many rows back is not always the same time of the week."""
    if not clock.has_week_slots:
        return False
    times = series.time[: len(series)]
    if clock.closures:
        return bool((clock.steps_between(times[:-1], times[1:]) != 1).any())
    seasons = times[0] + np.arange(12) * (YEAR // 12)
    return bool(np.ptp(clock.local(seasons) - seasons))


def slot_means(values: Array, slots: IntArray, count: int) -> Array:
    """Return each slot's mean, shrunk towards zero by the share of it that is noise."""
    rows = np.bincount(slots, minlength=count)
    means = np.bincount(slots, values, count) / np.maximum(rows, 1)
    seen = np.count_nonzero(rows)
    if len(values) < 2 * seen:
        return np.zeros(count)
    noise = np.sum((values - means[slots]) ** 2) / (len(values) - seen)
    signal = max(0.0, np.mean(means[slots] ** 2) - noise * seen / len(values))
    return means * signal * rows / (signal * rows + noise + 1e-300)


def profile_of(departures: Array, slots: IntArray, clock: Clock) -> Array:
    """Return the week's profile: that of a day, and how far each weekday departs from it."""
    count = WEEK // clock.step
    per_day = count // 7 if count % 7 == 0 else 1
    daily = np.resize(slot_means(departures, slots % per_day, per_day), count)
    return daily + slot_means(departures - daily[slots], slots, count)


def week_profile(series: Series, y: Array, clock: Clock) -> Shape:
    known = ~np.isnan(y)
    times = series.time[: len(series)][known]
    week = clock.cycle().rows
    level = uniform_filter1d(interpolated(y), week if len(y) >= 2 * week else week // 7 + 1)[known]
    gaps = y[known] - level
    slots = clock.slots(times)

    def left_by(slots: IntArray) -> float:
        return float(np.var(gaps - profile_of(gaps, slots, clock)[slots]))

    left = left_by(slots)
    follows_utc = left_by(times % WEEK // clock.step) < UTC_WINS * left
    if follows_utc or left > (1 - LEAST_EXPLAINED) * np.var(gaps):
        return Shape()
    if np.nanmin(y) >= 0 and level.min() > 0:
        factors = 1 + profile_of(gaps / level, slots, clock)
        if factors.min() > LOWEST_FACTOR:
            return Shape.of(np.r_[np.zeros(WEEK_SLOTS), np.log(factors)], multiplies=True)
    return Shape.of(np.r_[np.zeros(WEEK_SLOTS), profile_of(gaps, slots, clock)], multiplies=False)
