"""Which columns are to be forecast, where only one reading makes sense."""

import re

import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import Names
from datamodules.reading.cells import YEAR, numbers_or_nan
from datamodules.reading.files import (
    Table,
    folded,
)
from datamodules.reading.numbers import kind_of_column, matches
from datamodules.reading.parts import part_numbers, part_of
from datamodules.reading.time_columns import (
    counts_periods,
)

TARGET_NAMES = ("y", "target", "value")
AMOUNTS = frozenset(
    "units sales sold demand quantity qty orders revenue menge absatz umsatz ventas ventes".split()
)
LEVERS = r"price|preis|precio|prix|promo|discount|deal|offer|rabatt|holiday|temp"


def target_columns(
    table: Table, named: Names, taken: set[str], may_be_rows: bool = False
) -> tuple[str, ...]:
    """`may_be_rows` says that the table has no time, and that no flag gives its layout."""
    everything = named == "all" and not table.find("all")
    if named is not None and not everything:
        return table.columns(named, "target")
    free = [column for column in table.frame.columns if column not in taken]
    by_name = {folded(column): column for column in free}
    for name in () if everything else TARGET_NAMES:
        if name in by_name:
            return (by_name[name],)
    numeric = [c for c in free if kind_of_column(table.frame[c]) == "number"]
    numeric = [c for c in numeric if not counts_rows_or_time(table.frame[c])] or numeric
    if may_be_rows:
        check_no_row_is_a_series(table, free, numeric)
    if not everything:  # a station's number is no target
        numeric = [c for c in numeric if table.frame[c].nunique() > 1] or numeric
    if not numeric:
        raise InputError(
            f"{table.name}: no column of numbers to forecast among {some(table.frame.columns)}; "
            "name one with --target, or count events with --every day --target count."
        )
    amounts = [c for c in numeric if AMOUNTS & set(folded(c).split())]
    levers = [c for c in numeric if re.search(LEVERS, folded(c)) or is_share(table.frame[c])]
    if len(numeric) > 1 and not everything and amounts == [c for c in numeric if c not in levers]:
        numeric = amounts or numeric
        if len(amounts) == 1:
            log.warning(f'{table.name}: "{amounts[0]}" is the target; --target names another.')
    if len(numeric) > 1 and not everything:
        raise InputError(
            f"{table.name}: {some(numeric)} could each be the target; name one with --target, "
            "or use --target all if each column is a series of the same kind."
        )
    return tuple(numeric)


def check_no_row_is_a_series(table: Table, free: list[str], numeric: list[str]) -> None:
    """A few named rows of many numbers are most likely a pivot table with periods of its own."""
    frame = table.frame
    names = [c for c in free if kind_of_column(frame[c]) == "text" and frame[c].is_unique]
    if names and len(numeric) > len(frame):
        raise InputError(
            f'{table.name}: has no column of times, and "{names[0]}" names its {len(frame)} rows. '
            "If each row is a series, set --layout rows; if each column is, --layout columns."
        )


def counts_rows_or_time(column: pd.Series) -> bool:
    part = part_of(str(column.name))
    if part == "year":
        return matches(column, YEAR.pattern)
    if part in ("quarter", "week", "hour") and part_numbers(column) is not None:
        return True
    return is_row_counter(column) or counts_periods(column)


def is_share(column: pd.Series) -> bool:
    """Say whether the values lie from 0 to 1, as a flag's do."""
    values = numbers_or_nan(column.drop_duplicates()).dropna()
    return bool(len(values)) and bool(values.between(0, 1).all())


def is_row_counter(column: pd.Series) -> bool:
    first = numbers_or_nan(column.iloc[:1]).iloc[0]
    if first not in (0, 1):  # which spares parsing most columns whole
        return False
    steps = numbers_or_nan(column).diff().iloc[1:]
    return bool((steps == 1).all())
