"""Tables whose times run along a row, turned into one row for each time."""

from dataclasses import replace

import pandas as pd

from datamodules.options import DataOptions
from datamodules.reading.cells import kind_of
from datamodules.reading.files import Table
from datamodules.reading.header import TOTAL, is_run_of_years
from datamodules.reading.layout import Layout
from datamodules.reading.roles import series_ids


def upright(table: Table, options: DataOptions, known: Layout | None) -> Table:
    """Return a table that has one column per date with one row per date instead."""
    columns = list(table.frame.columns)
    dates = [column for column in columns if kind_of(column) == "date"]
    years = [column for column in columns if column.isdigit()]
    dates = dates or (years if is_run_of_years(years) else [])
    if 2 * len(dates) < len(columns) or len(dates) < (1 if known else 3):
        return table
    labels = [c for c in columns if c not in dates and not TOTAL.fullmatch(c)]
    labels = list(table.columns(options.id, "id")) or labels[:1]
    ids = series_ids(table, tuple(labels)) if labels else table.frame.index.astype(str)
    wide = table.frame[dates].set_axis(pd.Index(ids, name="unique_id")).rename_axis(columns="date")
    long = wide.stack(future_stack=True).rename("y").reset_index()
    return replace(table, frame=long.reset_index(drop=True))
