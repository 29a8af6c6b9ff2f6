"""Which columns hold the time, where only one reading makes sense."""

import re

import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import Names
from datamodules.reading.cells import DURATION, PACKED_PERIOD, as_text, numbers_or_nan
from datamodules.reading.dates import PACKED
from datamodules.reading.files import (
    Table,
    folded,
)
from datamodules.reading.header import is_run_of_periods
from datamodules.reading.numbers import kind_of_column, matches, sample
from datamodules.reading.parts import part_columns, part_of, parts_by_content
from datamodules.reading.slots import slot_column

TIME_NAMES = (
    "ds date datetime timestamp time datum fecha jahr 日期 时间 年份 дата period year month "
    "quarter week day t step index"
).split()
PACKED_DAY = r"(1[7-9]|20)\d\d(0[1-9]|1[0-2])[0-3]\d"
TIME_WORDS = re.compile(r"\b(date|time|timestamp|datum|unix|epoch|(day|week) number|yyyy\w*)\b")
SERIAL_DATE = r"[34]\d{4}(\.\d+)?"  # from 1982 to 2036


def time_columns(table: Table, named: Names, taken: set[str]) -> tuple[str, ...]:
    if named is not None:
        return table.columns(named, "time")
    free = [column for column in table.frame.columns if column not in taken]
    by_name = {folded(column): column for column in free}
    if "ds" in by_name:
        return (by_name["ds"],)
    dates = [c for c in free if kind_of_column(table.frame[c]) == "date" and folded(c) != "cutoff"]
    dates = [c for c in dates if not matches(table.frame[c], r"\d\d?\.\d\d\.00") or c == dates[0]]
    if len(dates) > 1:
        dates = [c for c in dates if table.frame[c].nunique() > 1] or dates[:1]
        dates = [c for c in dates if folded(c) in TIME_NAMES[:5]] or dates
    if len(dates) == 2 and are_start_and_end(*(table.frame[column] for column in dates)):
        dates = dates[:1]
    if len(dates) > 1:
        raise InputError(f"{table.name}: {some(dates)} all hold dates; name one with --time.")
    if dates:
        return (dates[0], *slot_column(table, dates[0], free))
    if parts := part_columns(free):
        return parts
    if parts := parts_by_content(table, free):
        log.warning(f"{table.name}: {some(parts)} are read as one date; --time names others.")
        return parts
    if len(table.frame.columns) == 1:
        return ()
    days = [c for c in free if matches(table.frame[c], PACKED_DAY)]
    by_name = {name: c for name, c in by_name.items() if not holds_durations(table.frame[c])}
    for name in TIME_NAMES:
        if name in by_name and not (name == "t" and days):  # T is then a temperature
            return with_slots(table, by_name[name], free)
    packed = r"(1[7-9]|20)\d\d((0[1-9]|1[0-3])([0-3]\d([0-2]\d([0-5]\d){0,2})?)?)?"
    for column in free:
        cells = table.frame[column]
        if matches(cells, packed) and (runs_in_order(cells) or are_steady_days(cells)):
            return with_slots(table, column, free)
        if counts_periods(cells) or holds_serial_dates(cells):
            return (column,)
        if matches(cells, r"[12]\d{9}(000){0,3}(\.0*)?") and is_steady(cells):  # an epoch
            return (column,)
        if TIME_WORDS.search(folded(column)) and runs_in_order(cells):
            return (column,)
    return ()


def counts_periods(column: pd.Series) -> bool:
    packed = matches(column, PACKED_PERIOD.pattern)
    return packed and is_run_of_periods(as_text(column.drop_duplicates()).tolist())


def holds_serial_dates(column: pd.Series) -> bool:
    """Say whether these are a spreadsheet's days since 1900, by their name or their even steps."""
    if not matches(column[column != ""], SERIAL_DATE):
        return False
    name = folded(str(column.name))
    if TIME_WORDS.search(name) or name.endswith(" at"):
        return True
    seconds = (86_400 * numbers_or_nan(column.drop_duplicates())).round()
    steps = seconds.sort_values().diff().dropna()
    is_clock = len(steps) > 2 and steps.min() % 60 == 0 and (steps == steps.min()).mean() > 0.9
    return bool(is_clock and steps.min() < 86_400)  # whole numbers may as well count orders


def holds_durations(column: pd.Series) -> bool:
    cells = as_text(sample(column))
    return bool(cells.str.fullmatch(DURATION).sum() > (cells != "").sum() / 2)


def with_slots(table: Table, column: str, free: list[str]) -> tuple[str, ...]:
    packed_days = matches(table.frame[column], PACKED_DAY)
    return (column, *(slot_column(table, column, free) if packed_days else ()))


def are_start_and_end(first: pd.Series, second: pd.Series) -> bool:
    starts, ends = (as_text(column.head(200)).to_numpy() for column in (first, second))
    return len(starts) > 2 and (starts[1:] == ends[:-1]).mean() > 0.9 and (starts != ends).any()


def runs_in_order(column: pd.Series) -> bool:
    values = numbers_or_nan(column).drop_duplicates()
    return len(values) > 2 and (values.is_monotonic_increasing or values.is_monotonic_decreasing)


def are_steady_days(column: pd.Series) -> bool:
    """Say whether digits such as 2024013109 are dates at even steps, in whatever order."""
    digits = as_text(column.drop_duplicates())
    spelling = PACKED.get(int(digits.str.len().max()))
    if spelling is None or "%d" not in spelling:
        return False
    times = pd.to_datetime(digits, format=spelling, errors="coerce")
    steps = times.sort_values().diff().iloc[1:]
    return len(steps) > 2 and times.notna().all() and (steps == steps.min()).mean() > 0.5


def is_steady(column: pd.Series) -> bool:
    """Say whether the values lie whole minutes apart, as a clock's do and amounts do not."""
    values = numbers_or_nan(column).drop_duplicates()
    steps = values.sort_values().diff().dropna()
    return len(steps) > 2 and (steps % 60 == 0).mean() > 0.9


def check_no_time_is_left(table: Table, unused: tuple[str, ...]) -> None:
    """Numbering the rows beside a column of times would be a misreading."""
    for column in unused:
        cells = table.frame[column]
        named = TIME_WORDS.search(folded(column)) or part_of(column) in ("year", "month", "week")
        if named and cells.nunique() > 2 and matches(cells, r".*(\d{4}|\d[:/-]\d).*"):
            raise InputError(
                f'{table.name}: "{column}" looks like a time, but tsl is unsure of it; name it '
                "with --time, or number the rows with --time none."
            )
