"""Write a frame in the format that the file's name says. In each, text stays text."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from datamodules.errors import InputError
from datamodules.writing import atomically, write_csv

SHEET_ROWS = 1_048_575  # below the header
EXACT_IN_A_SHEET = 10**15  # a spreadsheet rounds a longer whole number
# What XML cannot hold or would change, and text that looks like the escape for those.
NOT_IN_A_SHEET = re.compile(r"[\x00-\x08\x0b-\x1f]|_(?=x[0-9A-Fa-f]{4}_)")
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
OTHER_FORMATS = ".xls .xlsm .xlsb .ods .h5 .hdf5 .pkl .pickle .orc .xml .html .zst .7z .tar".split()

Writer = Callable[[pd.DataFrame, Path], None]


def write_parquet(frame: pd.DataFrame, path: Path) -> None:
    with atomically(path) as draft:
        with_plain_text(frame).to_parquet(draft, index=False)


def write_feather(frame: pd.DataFrame, path: Path) -> None:
    with atomically(path) as draft:
        with_plain_text(frame).reset_index(drop=True).to_feather(draft)


def with_plain_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Labels may mix numbers and words, and a typed column cannot."""
    mixed = [name for name in frame if pd.api.types.is_object_dtype(frame[name])]
    return frame.assign(**{name: frame[name].map(str, na_action="ignore") for name in mixed})


def write_records(frame: pd.DataFrame, path: Path, lines: bool) -> None:
    with atomically(path) as draft:
        frame.to_json(draft, orient="records", lines=lines, date_format="iso", double_precision=15)


def write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) > SHEET_ROWS:
        raise InputError(f"{path}: a sheet cannot hold {len(frame):,} rows; use .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("forecast")

    def cell_of(value: object) -> object:
        if pd.isna(value):
            return None
        too_long = isinstance(value, int) and abs(value) >= EXACT_IN_A_SHEET
        has_zone = isinstance(value, pd.Timestamp) and value.tz is not None
        if not (isinstance(value, str) or too_long or has_zone):
            return value
        text = NOT_IN_A_SHEET.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        cell = WriteOnlyCell(sheet, text)
        cell.data_type = "s"  # or =1+1 would be a formula
        return cell

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell_of(value) for value in row])
    with atomically(path) as draft:
        book.save(draft)


WRITERS: dict[str, Writer] = {
    ".xlsx": write_workbook,
    ".parquet": write_parquet,
    ".pq": write_parquet,
    ".feather": write_feather,
    ".arrow": write_feather,
    ".json": partial(write_records, lines=False),
    ".jsonl": partial(write_records, lines=True),
    ".ndjson": partial(write_records, lines=True),
}


def writer_for(path: Path) -> Writer:
    """A name that says nothing of a format gets CSV."""
    suffix = path.suffix.lower()
    if suffix in WRITERS:
        return WRITERS[suffix]
    compression = COMPRESSIONS.get(suffix)
    inner = Path(path.stem).suffix.lower() if compression else suffix
    if inner in OTHER_FORMATS or inner in WRITERS:
        raise InputError(
            f"{path}: tsl does not write that format; use .csv, .tsv, .csv.gz, .xlsx, .parquet or "
            ".json."
        )
    separator = "\t" if inner in (".tsv", ".tab") else ","
    return partial(write_csv, separator=separator, compression=compression)
