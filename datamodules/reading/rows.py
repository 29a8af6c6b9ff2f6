"""A table with a series in each row: which rows those are, and what they are called."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions, listed
from datamodules.reading.cells import as_text, folded, kind_of
from datamodules.reading.files import Table
from datamodules.reading.id_columns import (
    series_ids,
)
from datamodules.reading.numbers import kind_of_column
from datamodules.reading.pivots import is_total
from datamodules.reading.target_columns import TARGET_NAMES


def rows_with_numbers(table: Table, columns: list[str]) -> Table:
    """Leave out rows of units, headings and footnotes: a series has a number in some period."""
    lacking = np.arange(len(table.frame))
    for column in columns:
        cells = as_text(table.frame[column].iloc[lacking])
        numbers = [cell for cell in cells.unique() if kind_of(cell) == "number"]
        lacking = lacking[~cells.isin(numbers).to_numpy()]
        if not len(lacking):
            return table
    if len(lacking) == len(table.frame):
        return table
    lines = table.frame.index[lacking]
    log.warning(f"{table.name}: left out line(s) {some(lines, 5)}, with no number in any period.")
    return replace(table, frame=table.frame.drop(lines))


def rows_named(table: Table, others: list[str], target: object, strict: bool) -> Table:
    """Keep the rows that `--target` names, in any of their labels."""
    if target is None or target == "all":
        return table
    labels = table.frame[others].apply(lambda column: as_text(column).map(folded))

    def naming(name: str) -> pd.Series:
        return (labels == folded(name)).any(axis=1)

    names = [target] if isinstance(target, str) and naming(target).any() else listed(target)
    unknown = [name for name in names if not naming(name).any()]
    if names and not unknown:
        return replace(table, frame=table.frame[np.any([naming(n) for n in names], axis=0)])
    if strict and unknown and folded(unknown[0]) not in TARGET_NAMES:
        known = some(as_text(table.frame[others[0]]).unique(), 6) if others else "numbered"
        raise InputError(
            f'{table.name}: each row is a series, and none is called "{unknown[0]}". They are '
            f"{known}; name some with --target, or leave it out for all."
        )
    return table


def labels_of(table: Table, others: list[str], options: DataOptions) -> tuple[str, ...]:
    """Return the fewest first columns that tell the rows apart."""
    if named := table.columns(options.id, "id"):
        return named
    frame = table.frame
    texts = [column for column in others if kind_of_column(frame[column]) == "text"]
    filled = [c for c in others if not is_total(c) and (as_text(frame[c]) != "").all()]
    alone = [c for c in filled if frame[c].is_unique and (c == filled[0] or c in texts)]
    if alone:
        return (alone[0],)
    whole = [column for column in texts if column in filled]
    if whole and frame.duplicated(whole).any() and not frame.duplicated(texts).any():
        return (*whole, *(c for c in texts if c not in whole))  # a country, and perhaps a province
    return tuple([column for column in filled if frame[column].nunique() > 1] or filled[:1])


def stacked(
    table: Table, columns: list[str], times: list[str] | np.ndarray, labels: tuple[str, ...]
) -> pd.DataFrame:
    """Return `unique_id, ds, y`."""
    limits.check_size(len(table.frame) * len(columns), limits.ROWS, "values", table.name)
    ids = series_ids(table, labels) if labels else table.frame.index.astype(str)
    names = np.array([name.rstrip("/") for name in ids], object)
    log.warning(f"{table.name}: each row is read as a series; --layout columns reads columns.")
    return pd.DataFrame(
        {
            "unique_id": np.repeat(names, len(columns)),
            "ds": np.tile(times, len(table.frame)),
            "y": table.frame[columns].to_numpy().ravel(),
        }
    )
