"""Match, join and sort rows by their keys. Ids and labels are text, and times a clock's ticks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray, Objects
from datamodules.numerics.stacked import places_of

ROW = ("unique_id", "ds")


def codes_of(rows: ArrayTable, key: Sequence[str]) -> IntArray:
    """Return a number for each row, which sorts as its key does."""
    codes = np.zeros(len(rows), np.int64)
    for name in key:
        ranks, distinct = pd.factorize(getattr(rows, name), sort=True)
        codes = codes * len(distinct) + ranks
    return codes


def places_in(rows: ArrayTable, others: ArrayTable, key: Sequence[str] = ROW) -> IntArray:
    """Return the last of the others that has each row's key, or -1."""
    if not (len(rows) and len(others)):
        return np.full(len(rows), -1)
    both = ArrayTable(code=codes_of(rows.only(key).then(others.only(key)), key))
    return both[: len(rows)].places_in(both[len(rows) :], ["code"])


def are_in(rows: ArrayTable, others: ArrayTable, key: Sequence[str] = ROW) -> BoolArray:
    return places_in(rows, others, key) >= 0


def are_among(ids: Objects, wanted: Objects) -> BoolArray:
    return places_of(ids, pd.unique(wanted)) >= 0


def last_of_each(rows: ArrayTable, key: Sequence[str] = ROW) -> ArrayTable:
    """Return the last row of each key, sorted by the keys."""
    numbered = ArrayTable(code=codes_of(rows, key), place=np.arange(len(rows)))
    return rows[numbered.last_of_each(["code"]).place]


def blanks_like(column: np.ndarray, rows: int) -> np.ndarray:
    """A blank is None among text, -1 among whole numbers, and else NaN."""
    blank = {"O": None, "i": -1}.get(column.dtype.kind, np.nan)
    return np.full(rows, blank, column.dtype)


def with_columns_of(like: ArrayTable, rows: ArrayTable) -> ArrayTable:
    """Return the rows with just these columns, which are blank where they lack them."""
    return ArrayTable(
        **{
            name: getattr(rows, name) if name in rows else blanks_like(column, len(rows))
            for name, column in like.items()
        }
    )


def joined(parts: Sequence[ArrayTable]) -> ArrayTable:
    """Return all rows in turn, with all columns that any part has."""
    if len(parts) == 1:
        return parts[0]
    like = ArrayTable(**{name: column[:0] for part in parts for name, column in part.items()})
    whole = [with_columns_of(like, part) for part in parts]
    return ArrayTable(
        **{name: np.concatenate([getattr(p, name) for p in whole]) for name, _ in like.items()}
    )


def aligned(others: ArrayTable, rows: ArrayTable, key: Sequence[str] = ROW) -> ArrayTable:
    """Return for each row the one of `others` with its key, or else a blank one."""
    places = places_in(rows, others, key)
    return ArrayTable(
        **{name: np.r_[column, blanks_like(column, 1)][places] for name, column in others.items()}
    )
