"""A series by day, or by its own longer rows, beside the level that is expected of each."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from datamodules.numerics.arrays import Array, IntArray, interpolated, median
from datamodules.numerics.ridge import ridge
from datamodules.series.calendar.places import days_in_a_row
from datamodules.series.clock import DAY, Clock
from datamodules.series.series import Series
from datamodules.series.zeros import COMMON_ZEROS

LEVEL_DAYS = 91  # the level's running median; a rush of up to half that long stands out from it
FEWEST_ROWS = 56
CLOSED_WEEKDAY = 0.1  # of the level
COVARIATE_RIDGE = 0.05  # so light that a covariate keeps all that it can explain


@dataclass(frozen=True)
class Days:
    days: IntArray  # on which the rows begin
    values: Array
    expected: Array  # from the level and the weekday; NaN on a weekday that is closed
    covariates: Array  # (rows, future columns)
    unit: float  # the usual size of the values, or of their spread if they have both signs
    signed: bool

    @classmethod
    def of(cls, series: Series, clock: Clock) -> "Days | None":
        """Return None for rare demand, and for too short a series."""
        days, values, covariates = by_day(series, clock)
        known = ~np.isnan(values)
        if known.sum() < FEWEST_ROWS:
            return None
        signed = bool(np.nanmin(series.y) < 0)
        length = days_in_a_row(clock)
        weekdays = days % 7 if length == 1 else np.zeros(len(days), int)
        expected = expected_values(values, weekdays, LEVEL_DAYS // length | 1, signed)
        if expected is None:
            return None
        unit = np.nanstd(values) if signed else np.nanmean(values)
        return cls(days, values, expected, covariates, float(unit), signed)

    def departures(self, multiplies: bool) -> Array:
        """Return what the level, the weekday and the future covariates leave unexplained."""
        gaps = self.values - self.expected
        departures = gaps / self.expected if multiplies else gaps / self.unit
        known = ~np.isnan(departures)
        if not self.covariates.shape[1]:
            return departures
        moves = self.covariates - uniform_filter1d(self.covariates, LEVEL_DAYS, axis=0)
        effects = ridge(
            moves[known].T @ moves[known], departures[known] @ moves[known], COVARIATE_RIDGE
        )
        return departures - moves @ effects


def by_day(series: Series, clock: Clock) -> tuple[IntArray, Array, Array]:
    """Return the days, and each one's mean value and future covariates."""
    days = clock.local(series.time[: len(series)]) // DAY
    future = series.future[: len(series)].astype(float)
    if clock.step >= DAY:
        return days, series.y, future
    starts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
    known = np.add.reduceat(~np.isnan(series.y), starts, dtype=int)
    complete = known >= 0.9 * np.median(known[known > 0])
    values = np.add.reduceat(np.nan_to_num(series.y), starts) / np.where(complete, known, np.nan)
    rows = np.diff(starts, append=len(series))
    return days[starts], values, np.add.reduceat(future, starts) / rows[:, None]


def weekday_medians(values: Array, weekdays: IntArray) -> Array:
    medians = np.full(7, np.nan)
    for weekday in np.flatnonzero(np.bincount(weekdays)):
        part = values[(weekdays == weekday) & ~np.isnan(values)]
        if len(part):
            medians[weekday] = median(part)
    return medians[weekdays]


def running_level(values: Array, rows: int) -> Array:
    medians = median_filter(interpolated(values), rows, mode="mirror")
    return uniform_filter1d(medians, rows // 3 | 1, mode="nearest")


def expected_values(values: Array, weekdays: IntArray, rows: int, signed: bool) -> Array | None:
    weekly = uniform_filter1d(interpolated(values), 7, mode="nearest")
    if signed:
        profile = weekday_medians(values - weekly, weekdays)
        return running_level(values - profile, rows) + profile
    profile = weekday_medians(values / np.where(weekly > 0, weekly, np.nan), weekdays)
    plain = values / np.where(profile > CLOSED_WEEKDAY, profile, np.nan)
    if np.count_nonzero(plain > 0) < max(FEWEST_ROWS, (1 - COMMON_ZEROS) * np.sum(plain >= 0)):
        return None
    level = running_level(np.where(plain > 0, plain, np.nan), rows)
    return np.where(profile > CLOSED_WEEKDAY, level * profile, np.nan)
