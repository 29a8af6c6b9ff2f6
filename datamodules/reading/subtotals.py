"""Rows without a time among rows that have one: subtotals and headings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.reading.cells import as_text, kind_of
from datamodules.reading.files import Table
from datamodules.reading.numbers import kind_of_column, parse_numbers
from datamodules.reading.pivots import is_total

MOST_SUMS = 200  # rows that are checked by adding up; more unlabelled ones get the error
ROUNDING = 0.011  # a report prints its sums to two decimals


def without_subtotals(table: Table, time: tuple[str, ...], targets: tuple[str, ...]) -> Table:
    """Leave out the undated rows that are labelled as totals, are sums, or have no number."""
    frame = table.frame
    undated = has_no_time(frame[time[0]]) if time else np.zeros(1, bool)
    if not undated.any() or undated.all():
        return table
    cells = frame[undated].apply(as_text)
    dated = replace(table, frame=frame[~undated])
    amounts = targets or [c for c in frame if kind_of_column(dated.frame[c]) == "number"]
    amounts = [column for column in amounts if column not in time]
    is_labelled = cells.map(is_total).any(axis=1)
    has_number = cells[amounts].map(kind_of).eq("number").any(axis=1)
    doubtful = np.flatnonzero(undated)[(has_number & ~is_labelled).to_numpy()]
    for count, row in enumerate(doubtful):
        if count == MOST_SUMS or not any(is_sum(table, undated, row, c) for c in amounts):
            raise InputError(
                f'{table.name}, line {frame.index[row]}: has no date in "{time[0]}". Delete the '
                "row if it is a subtotal, or else fill in its date."
            )
    log.warning(
        f"{table.name}: left out line(s) {some(cells.index, 5)}, which have no date and are "
        "subtotals or hold no value."
    )
    return dated


def has_no_time(cells: pd.Series) -> np.ndarray:
    if cells.dtype.kind != "O":
        return cells.isna().to_numpy()
    labels = [cell for cell in cells.unique() if isinstance(cell, str)]
    wordy = [cell for cell in labels if not (cell[:1].isdigit() and cell[-1].isdigit())]
    lacking = [cell for cell in wordy if not cell.strip() or is_total(cell.strip())]
    return (cells.isna() | cells.isin(lacking)).to_numpy() if lacking else cells.isna().to_numpy()


def is_sum(table: Table, undated: np.ndarray, row: int, column: str) -> bool:
    """Say whether a row adds up the block above it, or all above; perhaps those of its unit."""
    places = np.flatnonzero(~undated[:row])
    if not len(places):
        return False
    block_start = np.r_[-1, np.flatnonzero(undated[: places[-1]])][-1]
    for rows in (places[places > block_start], places):
        frame = table.frame.iloc[np.r_[rows, row]]
        try:
            numbers = parse_numbers(replace(table, frame=frame), column, "auto", "auto", ())[0]
        except InputError:
            return False
        alike = (frame == frame.iloc[-1]).assign(**{column: True}).iloc[:-1]
        sums = alike.loc[:, alike.sum() > 1].mul(numbers.iloc[:-1], axis=0).sum()
        if (np.abs(sums - numbers.iloc[-1]) < ROUNDING).any():
            return True
    return False
