"""Stretches of the year in which a series has always been zero, as a site that shuts for winter."""

from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.series.clock import DAY, day_in, month_of

YEAR_PLACES = 12 * 31
SHORTEST = 28  # days
# Of its other days a series must sell on this share, or its zeros may be rare demand's.
BUSY_DAYS = 0.6


class OffSeason(NamedTuple):
    first: int  # a place in the year
    length: int


def year_places(days: IntArray) -> IntArray:
    """Number the dates so that each has the same place in every year."""
    months = month_of(days * DAY)
    return months % 12 * 31 + days - day_in(months, 1) // DAY


def are_within(places: IntArray, first: Array | int, length: IntArray | int) -> BoolArray:
    return (places - first) % YEAR_PLACES < length


def off_seasons(days: IntArray, y: Array) -> list[OffSeason]:
    """Return those that one series has shown in two years at least."""
    sold: IntArray = np.unique(days[np.abs(y) > 0])
    idle = np.setdiff1d(days[y == 0], sold).astype(int)
    if not (len(sold) and len(idle)):
        return []
    busy = np.unique(year_places(sold))
    gaps = np.diff(busy, append=busy[0] + YEAR_PLACES) - 1
    idle_places = year_places(idle)
    explained = np.zeros(len(idle), bool)
    found = []
    for place in np.flatnonzero(gaps >= SHORTEST):
        season = OffSeason(int(busy[place]) + 1, int(gaps[place]))
        inside = are_within(idle_places, *season)
        if inside.any() and np.ptp(idle[inside]) > 365 + season.length / 4:
            explained |= inside
            found.append(season)
    return found if len(sold) >= BUSY_DAYS * (len(sold) + np.sum(~explained)) else []
