"""Number the places of the calendar: each day of the year and of the month, each slot of the week.

Stored shapes are indexed by these numbers, so a new kind of place can only be added at the end.
"""

import numpy as np

from datamodules.numerics.arrays import IntArray
from datamodules.series.clock import DAY, Clock, day_in, month_of

NOWHERE = 0
DAY_OF_YEAR = 1  # 12 months of 31 days
DAY_OF_MONTH = DAY_OF_YEAR + 12 * 31
BEFORE_MONTH_END = DAY_OF_MONTH + 31
EDGE_DAYS = 5  # that are also counted back from a month's end, or in open days
FIRST_OPEN_DAYS = BEFORE_MONTH_END + EDGE_DAYS
LAST_OPEN_DAYS = FIRST_OPEN_DAYS + EDGE_DAYS
WEEK_SLOTS = LAST_OPEN_DAYS + EDGE_DAYS
LONGEST_ROW = 14  # days; longer rows keep their place in the year by themselves


def days_in_a_row(clock: Clock) -> int:
    """Return how many days a row has in the calendar's shapes, or 0 if the clock has none."""
    plain = clock.dated and not (clock.irregular or clock.day_of_month or clock.month_days)
    days = -(-clock.step // DAY)
    return days if plain and days <= LONGEST_ROW else 0


def near_edge(first: int, distance: IntArray) -> IntArray:
    return np.where((distance >= 0) & (distance < EDGE_DAYS), first + distance, NOWHERE)


def day_places(first_days: IntArray, clock: Clock) -> IntArray:
    """Return (rows, places): those of every day of the rows that begin on these days."""
    days = first_days[:, None] + np.arange(days_in_a_row(clock))
    months = month_of(days * DAY)
    first = day_in(months, 1) // DAY
    last = day_in(months, "last day") // DAY
    places = [
        DAY_OF_YEAR + months % 12 * 31 + days - first,
        DAY_OF_MONTH + days - first,
        near_edge(BEFORE_MONTH_END, last - days),
    ]
    if len(weekdays := clock.open_weekdays()) < 7:
        week = [weekday in weekdays for weekday in range(7)]
        first, days, last = (day.astype("datetime64[D]") for day in (first, days, last))
        places.append(near_edge(FIRST_OPEN_DAYS, np.busday_count(first, days, week)))
        places.append(near_edge(LAST_OPEN_DAYS, np.busday_count(days + 1, last + 1, week)))
    return np.hstack(places)


def places_of(times: IntArray, clock: Clock, with_week: bool) -> IntArray:
    days, row_days = np.unique(clock.local(times) // DAY, return_inverse=True)
    places = day_places(days, clock)[row_days]
    return np.c_[places, WEEK_SLOTS + clock.slots(times)] if with_week else places


def year_turns() -> np.ndarray:
    """Return how far through the year each of its places is."""
    months, days = np.divmod(np.arange(12 * 31), 31)
    return (day_in(months, 1) // DAY + days) / 365
