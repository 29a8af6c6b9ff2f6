"""Months, days and hours with no year, as in a typical year's weather. The rows are numbered."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions
from datamodules.reading.files import Table
from datamodules.reading.id_columns import (
    JOINT_FILL,
    id_columns,
)
from datamodules.reading.numbers import kind_of_column
from datamodules.reading.parts import part_numbers, part_of

WITHOUT_YEAR = ("month day hour minute", "month day hour", "month day", "day hour", "month")
STRAY_REPEATS = 0.01  # of the rows, as the hour that clocks repeat


def yearless_columns(
    table: Table, time: tuple[str, ...], options: DataOptions, taken: set[str]
) -> tuple[str, ...]:
    """Return such columns, unless `time` has a better one."""
    if not all(map(part_of, time)):
        return ()
    if options.time is None or not time:
        return parts_without_year(table, [c for c in table.frame.columns if c not in taken])
    return parts_without_year(table, time)


def parts_without_year(table: Table, columns: Sequence[str]) -> tuple[str, ...]:
    found = {part_of(column): column for column in reversed(columns)}
    for parts in () if "year" in found else WITHOUT_YEAR:
        named = tuple(found.get(part, "") for part in parts.split())
        if not all(named) or any(part_numbers(table.frame[c]) is None for c in named):
            continue
        if len(named) > 1 or kind_of_column(table.frame[named[0]]) == "text":  # not plain steps
            return named
    return ()


def moments_of(table: Table, columns: tuple[str, ...]) -> pd.Series:
    """Return numbers that rise through the year."""
    parts = pd.DataFrame({column: part_numbers(table.frame[column]) for column in columns})
    for line in parts.index[parts.isna().any(axis=1)][:1]:
        raise InputError(
            f"{table.name}, line {line}: {some(columns)} hold no time; correct the row, or delete "
            "it if it is a total."
        )
    return parts.groupby(list(columns)).ngroup()


def in_order_of(table: Table, columns: tuple[str, ...]) -> Table:
    """Return the table with its earliest row first. Sorting would mix up the years."""
    log.warning(f"{table.name}: has {some(columns)} but no year, so its rows are numbered.")
    is_newest_first = np.sign(moments_of(table, columns).diff()).sum() < 0
    return replace(table, frame=table.frame[::-1]) if is_newest_first else table


def ids_without_year(
    table: Table, options: DataOptions, columns: tuple[str, ...], taken: set[str]
) -> tuple[str, ...]:
    """A moment may come again in another year, so an id must have rows at most moments."""
    moments = moments_of(table, columns)
    most_series = len(moments) / moments.nunique() / JOINT_FILL
    too_varied = {c for c in table.frame.columns if table.frame[c].nunique() > most_series}
    ids = id_columns(table, options.id, None, taken)
    ids = ids or id_columns(table, options.id, moments, taken | too_varied)
    by_series = moments.groupby([table.frame[c] for c in ids]) if ids else moments
    repeated = by_series.diff() == 0
    if repeated.mean() > STRAY_REPEATS and options.time != "none":
        raise InputError(
            f"{table.name}, line {repeated.idxmax()}: repeats the {some(columns)} of the row "
            "before, and there is no year; add a column with it, or name the series with --id."
        )
    return ids
