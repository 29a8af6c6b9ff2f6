"""Periods of the calendar, by number. Weeks start on Monday."""

from datamodules.numerics.arrays import IntArray
from datamodules.series.clock import DAY, WEEK, day_in, month_of

MONTHS = {"month": 1, "quarter": 3, "year": 12}
PERIODS = ("day", "week", *MONTHS)
TO_MONDAY = 3 * DAY  # back from 1 January 1970


def period_of(times: IntArray, period: str) -> IntArray:
    if period in MONTHS:
        return month_of(times) // MONTHS[period]
    return (times + TO_MONDAY) // WEEK if period == "week" else times // DAY


def period_start(numbers: IntArray, period: str) -> IntArray:
    if period in MONTHS:
        return day_in(numbers * MONTHS[period], 1)
    return numbers * WEEK - TO_MONDAY if period == "week" else numbers * DAY
