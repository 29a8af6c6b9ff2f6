"""The time of day in a column of its own: a clock's reading, or a count of hours or their parts."""

import re
from contextlib import suppress

import pandas as pd

from datamodules.errors import InputError, log
from datamodules.reading.cells import numbers_or_nan
from datamodules.reading.files import Table, folded
from datamodules.reading.numbers import matches
from datamodules.reading.parts import part_of

CLOCK = r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?|\d\d?\.\d\d\.\d\d"
SLOT_NAME = re.compile(r"\b(hour|he|period|interval|slot)\b")
SLOTS = (24, 48, 96, 288)


def slot_column(table: Table, day: str, free: list[str]) -> tuple[str, ...]:
    """Return the column that holds the time of day of repeated dates, if there is one."""
    frame = table.frame
    clocks = [c for c in free if c != day and matches(frame[c], CLOCK)]
    if clocks or not matches(frame[day], r"[^:]{8,}( 00:00:00)?"):
        return tuple(clocks[:1])
    counters = [
        c
        for c in free
        if (part_of(c) == "hour" and matches(frame[c], r"[01]?\d|2[0-3]")) or slots_in(frame[c])
    ]
    return tuple(counters[:1]) if counters and frame[day].duplicated().any() else ()


def slots_in(column: pd.Series) -> int:
    """Return the slots in a day, if the column counts hours or their parts from 1; else 0."""
    name = str(column.name)
    if not (part_of(name) == "hour" or SLOT_NAME.search(folded(name))):
        return 0
    numbers = set(numbers_or_nan(column.drop_duplicates()))
    fitting = (n for n in SLOTS if len(numbers) in (n, n + n // 24))  # the day that clocks go back
    return next(fitting, 0) if numbers == set(range(1, len(numbers) + 1)) else 0


def at_slots(
    days: pd.Series, column: pd.Series, slots: int, zone: str | None, where: str
) -> pd.Series:
    """Return each slot's start. Slots count real time from midnight, also when clocks change."""
    numbers = numbers_or_nan(column)
    if (bad := ~numbers.between(1, slots + slots // 24 * bool(zone))).any():
        raise InputError(
            f'{where}, line {bad.idxmax()}: "{column.name}" is not from 1 to {slots}; correct it, '
            "or give --timezone if the clocks changed that day."
        )
    if days.dtype.kind != "M":
        raise InputError(f'{where}: "{days.name}" holds no dates; name the columns with --time.')
    log.warning(
        f'{where}: "{column.name}" counts {slots} parts of each day, and a row\'s time is its '
        "part's start; with --id it would name series."
    )
    if zone and days.dt.tz is None:
        with suppress(KeyError, ValueError, OSError, TypeError):  # `localised` names a bad zone
            days = days.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return days + pd.to_timedelta((numbers - 1) * (1440 // slots), "min")
