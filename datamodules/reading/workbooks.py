"""One sheet of an Excel workbook, as a grid of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import listed
from datamodules.reading.cells import as_text, folded

# A program that writes a formula need not work it out.
NO_STORED_VALUE = re.compile(rb"(?:</f>|<f\b[^>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")
TOP = 30  # rows in which a column's name is looked for


def sheets_of(raw: bytes, name: str) -> tuple[dict[str, pd.DataFrame], set[str]]:
    """Return the grids and the titles of the hidden ones. calamine minds no styles or names."""
    from python_calamine import SheetVisibleEnum

    try:
        with pd.ExcelFile(io.BytesIO(raw), engine="calamine") as book:
            sheets = book.book.sheets_metadata
            hidden = {sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible}
            return pd.read_excel(book, None, header=None, dtype=object, na_filter=False), hidden
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a damaged file fails in many ways, a panic among them
        raise InputError(
            f"{name}: is damaged, locked or not a workbook; save it again as xlsx or CSV."
        ) from None


def columns_without_values(raw: bytes, sheet: str) -> set[int]:
    """Return the columns, from 0, with formulas whose values are not stored."""
    with (
        suppress(Exception),
        zipfile.ZipFile(io.BytesIO(raw)) as archive,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # about styles
        parts = (archive.read(n) for n in archive.namelist() if n.startswith("xl/worksheets/sheet"))
        if any(map(NO_STORED_VALUE.search, parts)):
            from openpyxl import load_workbook

            written, stored = (load_workbook(io.BytesIO(raw), data_only=k)[sheet] for k in (0, 1))
            cells = (cell for row in written.iter_rows() for cell in row if cell.data_type == "f")
            return {cell.column - 1 for cell in cells if stored[cell.coordinate].value is None}
    return set()


def names_in(grid: pd.DataFrame, expected: Sequence[str]) -> int:
    top = {folded(str(cell)) for cell in grid.head(TOP).to_numpy().ravel()}
    present = [column for column in expected if folded(column) in top]
    pieces = {piece for column in present if "," in column for piece in listed(column)}
    return len(set(present) - pieces)


def sheet_grid(raw: bytes, sheet: str | None, expected: Sequence[str], name: str) -> pd.DataFrame:
    book, hidden = sheets_of(raw, name)
    if sheet is not None and sheet not in book:
        raise InputError(f'{name}: no sheet "{sheet}". Its sheets are {some(book)}; set --sheet.')
    filled = [title for title, grid in book.items() if not grid.empty]
    if not filled:
        return pd.DataFrame()
    if sheet is None:
        shown = [title for title in filled if title not in hidden] or filled
        sheet = max(shown, key=lambda title: (names_in(book[title], expected), book[title].size))
        if len(filled) > 1:
            titles = some(f"{title} (hidden)" if title in hidden else title for title in filled)
            log.warning(f'{name}: read the sheet "{sheet}" of {titles}; --sheet picks one.')
    grid = book[sheet]
    if unworked := sorted(columns_without_values(raw, sheet)):
        if not expected or names_in(grid.reindex(columns=unworked), expected):
            raise InputError(
                f"{name}: has formulas whose values were never stored; open it in a spreadsheet "
                "and save it again."
            )
        log.warning(f"{name}: formulas whose values were never stored are read as empty.")
    return grid.fillna("").apply(as_text)
