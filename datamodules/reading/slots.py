"""The time of day in a column of its own: a clock's reading, or a count of hours or their parts."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.reading.cells import as_text, numbers_or_nan
from datamodules.reading.files import Table, folded
from datamodules.reading.numbers import matches
from datamodules.reading.parts import part_of

CLOCK = r"\d\d?:\d\d(:\d\d)?( ?[AaPp][Mm])?|\d\d?\.\d\d\.\d\d"
LATER_THAN_MIDNIGHT = r"[ T](?!0?0:00(?::00)?(?![:\d])|12:00(?::00)? ?AM)\d\d?:\d\d"
CLOCK_NAME = re.compile(
    r"(local |start )?(time|hour|zeit|uhrzeit|heure|hora|时间)( ?\([a-z]{3,5}\))?"
)
ROUND_MINUTES = 5
IN_ORDER = 0.8  # of a day's rows; each further series starts the day again
SLOT_NAME = re.compile(r"\b(hour|he|period|interval|slot)\b")
SLOTS = (24, 48, 96, 288)


def slot_column(table: Table, day: str, free: list[str]) -> tuple[str, ...]:
    """Return the column that holds the time of day of repeated dates, if there is one."""
    frame = table.frame
    clocks = [c for c in free if c != day and matches(frame[c], CLOCK)]
    clocks = [c for c in clocks if is_time_of_day(frame[c], frame[day])]
    if clocks or not matches(frame[day], r"[^:]{8,}( 00:00:00)?"):
        return tuple(clocks[:1])
    counters = [
        c
        for c in free
        if (part_of(c) == "hour" and matches(frame[c], r"[01]?\d|2[0-3]")) or slots_in(frame[c])
    ]
    return tuple(counters[:1]) if counters and frame[day].duplicated().any() else ()


def is_time_of_day(column: pd.Series, days: pd.Series) -> bool:
    """Unlike a duration, a clock completes bare dates, and runs in order or in round steps."""
    if as_text(days.drop_duplicates()).str.contains(LATER_THAN_MIDNIGHT).any():
        return False
    codes, cells = pd.factorize(as_text(column))
    if CLOCK_NAME.fullmatch(folded(str(column.name))) or len(cells) == 1:
        return True
    if re.search("[AaPp][Mm]", cells[0]):
        return True
    parts = pd.Series(cells).str.extract(r"^(\d+)[:.](\d\d)(?:[:.](\d\d))?").astype(float)
    hours, minutes, seconds = (parts[place].fillna(0).to_numpy() for place in range(3))
    if hours.max() > 24 or not days.duplicated().any():
        return False
    if len(set(minutes % ROUND_MINUTES + seconds / 60)) == 1:
        return True
    same_day = (days == days.shift()).to_numpy(bool, na_value=False)[1:]
    moves = np.diff((3600 * hours + 60 * minutes + seconds)[codes])[same_day]
    return bool(len(moves)) and max((moves >= 0).mean(), (moves <= 0).mean()) >= IN_ORDER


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
