"""A file or a frame as a `Table`: named columns whose cells are not yet interpreted."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, some
from datamodules.options import FileOptions, Names, listed
from datamodules.reading.cells import cell_text, folded
from datamodules.reading.clean_csv import clean_frame
from datamodules.reading.decoding import decoded
from datamodules.reading.header import under_header, unique_names, without_footer
from datamodules.reading.packed import TSF, tsf_frame
from datamodules.reading.partitions import Parts, are_numbered_parts, in_natural_order, parts_in
from datamodules.reading.pivots import unpivoted, with_periods_across
from datamodules.reading.records import json_frame, json_in
from datamodules.reading.text import text_grid
from datamodules.reading.unpacking import SUFFIXES, is_table, unpacked
from datamodules.reading.workbooks import sheet_grid


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame  # indexed by line number
    separator: str = ""
    shape: str = "columns"  # or how it was turned; see `shapes`

    def find(self, wanted: str) -> str | None:
        """Return the column of that name, in any letter case."""
        if wanted in self.frame.columns:
            return wanted
        return next((c for c in self.frame.columns if folded(c) == folded(wanted)), None)

    def columns(self, names: Names, flag: str) -> tuple[str, ...]:
        """Return the columns that a flag names, or say which there are."""
        if isinstance(names, str) and (whole := self.find(names)):
            return (whole,)
        found = {name: self.find(name) for name in listed(names)}
        for name, column in found.items():
            if column is None:
                raise InputError(
                    f'{self.name}: no column "{name}". Its columns are '
                    f"{some(self.frame.columns)}; name one with --{flag}."
                )
        return tuple(str(column) for column in found.values())


def files_in(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.iterdir() if path.is_file() and is_table(path.name))
    if not files:
        raise InputError(f"{folder}: holds no table; tsl reads {', '.join(SUFFIXES)} files.")
    limits.check_size(len(files), limits.SERIES, "files", str(folder))
    limits.check_size(sum(f.stat().st_size for f in files), limits.FILE_BYTES, "bytes", str(folder))
    return files


def partitioned_frame(folder: Path, files: list[Path]) -> pd.DataFrame:
    import pyarrow

    parts = Parts.of(folder, files)
    limits.check_size(parts.rows, limits.ROWS, "rows", folder.name)
    table = pyarrow.Table.from_batches(parts.pieces(limits.ROWS), parts.schema)
    return table.to_pandas(date_as_object=False)


def table_of_frame(frame: pd.DataFrame | pd.Series, name: str = "the frame") -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    if frame.index.nlevels == 2 and not any(frame.index.names):
        first_is_time = isinstance(frame.index.levels[0], pd.DatetimeIndex | pd.PeriodIndex)
        frame = frame.rename_axis(["ds", "unique_id"] if first_is_time else ["unique_id", "ds"])
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated or any(frame.index.names):
        frame = frame.reset_index(drop=any(n in frame.columns for n in frame.index.names))
    names = unique_names(
        [cell_text(next(filter(None, c), "") if isinstance(c, tuple) else c) for c in frame.columns]
    )
    return checked(
        Table(name, frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1)))
    )


def table_of_file(path: Path, options: FileOptions, expected: Sequence[str] = ()) -> Table:
    """Read a table. Its first bytes tell its format, since extensions often lie."""
    try:
        limits.check_size(path.stat().st_size, limits.FILE_BYTES, "bytes", path.name)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path.") from None
    name = path.name
    labels = {*expected, *listed(options.id)} - set(listed(options.time))
    raw, sheet = unpacked(raw, options.sheet, name)
    if raw.startswith(b"PAR1"):
        return table_of_frame(parquet_frame(raw, name), name)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid, separator = sheet_grid(raw, sheet, expected, name), ""
    elif (
        not options.encoding
        and options.decimal != "comma"
        and (frame := clean_frame(raw, labels)) is not None
    ):
        return checked(Table(name, frame, ","))
    elif content := json_in(text := decoded(raw, options.encoding, expected, name)):
        return table_of_frame(json_frame(content, sheet, name), name)
    elif TSF.match(text):
        return table_of_frame(tsf_frame(text, name), name)
    else:
        grid, separator = text_grid(text, expected, name)
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    frame = under_header(with_periods_across(grid, name), expected, name)
    return checked(Table(name, without_footer(unpivoted(frame, name), name), separator))


def table_of_parts(
    files: list[Path], name: str, options: FileOptions, expected: Sequence[str]
) -> Table:
    """Read text files that are one table, as Spark writes CSV."""
    filled = [file for file in files if file.stat().st_size] or files
    tables = [
        table_of_file(file, options, expected) for file in sorted(filled, key=in_natural_order)
    ]
    frame = pd.concat([table.frame for table in tables], ignore_index=True)
    return replace(table_of_frame(frame, name), separator=tables[0].separator)


def checked(table: Table) -> Table:
    if table.frame.empty:
        raise InputError(f"{table.name}: holds no rows of data; check the export.")
    limits.check_size(len(table.frame), limits.ROWS, "rows", table.name)
    limits.check_size(table.frame.shape[1], limits.COLUMNS, "columns", table.name)
    return table


def parquet_frame(raw: bytes, name: str) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        rows = pyarrow.parquet.read_metadata(io.BytesIO(raw)).num_rows
        limits.check_size(rows, limits.ROWS, "rows", name)
        return pd.read_parquet(io.BytesIO(raw))
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{name}: the Parquet file is damaged; export it again.") from None


Source: TypeAlias = str | Path | pd.DataFrame | pd.Series | Table


def name_of(source: Source) -> str:
    if isinstance(source, Table):
        return source.name
    return Path(source).name if isinstance(source, str | Path) else "the frame"


def tables_of(source: Source, options: FileOptions, expected: Sequence[str]) -> dict[str, Table]:
    """Return the source's tables by series name; a lone table has the name ""."""
    if isinstance(source, Table):
        return {"": source}
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"": table_of_frame(source)}
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy Polars frame
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__"):  # Polars, Arrow, DuckDB and others
        import pyarrow

        return {"": table_of_frame(pyarrow.table(source).to_pandas(date_as_object=False))}
    if not isinstance(source, str | Path):
        raise InputError(f"Cannot read a {type(source).__name__}; pass a DataFrame or a path.")
    path = Path(source).expanduser()
    if not path.is_dir():
        return {"": table_of_file(path, options, expected)}
    if parts := parts_in(path):
        return {"": table_of_frame(partitioned_frame(path, parts), path.name)}
    files = files_in(path)
    if are_numbered_parts(files):
        return {"": table_of_parts(files, path.name, options, expected)}
    stems = [cell_text(file.stem) for file in files]
    names = stems if len(set(stems)) == len(stems) else [file.name for file in files]
    return {n: table_of_file(f, options, expected) for n, f in zip(names, files, strict=True)}
