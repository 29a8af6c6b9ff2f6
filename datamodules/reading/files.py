"""A file or a frame as a `Table`: named columns whose cells are not yet interpreted."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import FileOptions, Names, listed
from datamodules.reading.cells import as_text, cell_text, plain
from datamodules.reading.decoding import decoded
from datamodules.reading.header import under_header, unique_names, without_footer
from datamodules.writing import unescaped

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".parquet")
SEPARATORS = ("\t", ";", ",", "|")


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame  # indexed by line number
    separator: str = ""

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


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", " ", plain(name)).casefold()


def files_in(folder: Path) -> list[Path]:
    files = sorted(
        path
        for path in folder.iterdir()
        if path.is_file()
        and path.suffix.lower() in SUFFIXES
        and not path.name.lower().startswith((".", "~$", "readme", "license", "licence"))
    )
    if not files:
        raise InputError(f"{folder}: holds no table; tsl reads {', '.join(SUFFIXES)} files.")
    limits.check_size(len(files), limits.SERIES, "files", str(folder))
    limits.check_size(sum(f.stat().st_size for f in files), limits.FILE_BYTES, "bytes", str(folder))
    return files


def table_of_frame(frame: pd.DataFrame | pd.Series, name: str = "the frame") -> Table:
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("y" if frame.name is None else frame.name)
    if frame.index.nlevels == 2 and not any(frame.index.names):
        first_is_time = isinstance(frame.index.levels[0], pd.DatetimeIndex | pd.PeriodIndex)
        frame = frame.rename_axis(["ds", "unique_id"] if first_is_time else ["unique_id", "ds"])
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    if dated or any(frame.index.names):
        frame = frame.reset_index(drop=any(n in frame.columns for n in frame.index.names))
    names = unique_names([cell_text(column) for column in frame.columns])
    return checked(Table(name, frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))))


def table_of_file(path: Path, options: FileOptions, expected: Sequence[str] = ()) -> Table:
    """Read a table. Its first bytes tell its format, since extensions often lie."""
    try:
        limits.check_size(path.stat().st_size, limits.FILE_BYTES, "bytes", path.name)
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path.") from None
    if raw.startswith(b"PAR1"):
        return table_of_frame(parquet_frame(path), path.name)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        grid, separator = sheet_grid(raw, options.sheet, expected, path.name), ""
    else:
        grid, separator = text_grid(decoded(raw, options.encoding, expected, path.name), path.name)
    grid.index += 1
    frame = without_footer(under_header(grid, expected), path.name)
    return checked(Table(path.name, frame, separator))


def checked(table: Table) -> Table:
    if table.frame.empty:
        raise InputError(f"{table.name}: holds no rows of data; check the export.")
    limits.check_size(len(table.frame), limits.ROWS, "rows", table.name)
    limits.check_size(table.frame.shape[1], limits.COLUMNS, "columns", table.name)
    return table


def parquet_frame(path: Path) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        limits.check_size(
            pyarrow.parquet.read_metadata(path).num_rows, limits.ROWS, "rows", path.name
        )
        return pd.read_parquet(path)
    except (pyarrow.ArrowException, OSError):
        raise InputError(f"{path.name}: the Parquet file is damaged; export it again.") from None


def sheet_grid(raw: bytes, sheet: str | None, expected: Sequence[str], name: str) -> pd.DataFrame:
    try:
        if raw.startswith(b"PK"):
            unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            limits.check_size(unpacked, limits.FILE_BYTES, "bytes unpacked", name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which we do not read
            book = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, na_filter=False)
    except InputError:
        raise
    except Exception:  # each engine fails in its own ways
        raise InputError(
            f"{name}: is damaged, locked or not a workbook; save it again as xlsx or CSV."
        ) from None
    if sheet is not None and sheet not in book:
        raise InputError(f'{name}: no sheet "{sheet}". Its sheets are {some(book)}; set --sheet.')
    filled = [title for title, grid in book.items() if not grid.empty]
    if not filled:
        return pd.DataFrame()
    if sheet is None:

        def merit(title: str) -> tuple[int, int]:
            top = {folded(str(cell)) for cell in book[title].head(30).to_numpy().ravel()}
            return sum(folded(column) in top for column in expected), book[title].size

        sheet = max(filled, key=merit)
        if len(filled) > 1:
            log.warning(f'{name}: read the sheet "{sheet}" of {some(filled)}; --sheet picks one.')
    return book[sheet].fillna("").apply(as_text)


def text_grid(text: str, name: str) -> tuple[pd.DataFrame, str]:
    if re.search(r"[\x01-\x08]", text[:2000]):
        raise InputError(f"{name}: is not a table; tsl reads {', '.join(SUFFIXES)} files.")
    text = text.replace("\x00", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    limits.check_size(text.count("\n") - 100, limits.ROWS, "rows", name)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = re.sub(r'\A"?sep=."?$|^```.*$', "", text, flags=re.MULTILINE)
    if not text.strip():
        return pd.DataFrame(), ""
    lines = [line for line in text[:1_000_000].split("\n")[:200] if line.strip()]
    try:
        separator = declared[1] if declared else likeliest_separator(lines)
        width = max(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        limits.check_size(width, limits.COLUMNS, "columns", name)
        grid = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        cause = str(error).split("C error:")[-1].strip()
        raise InputError(f"{name}: {cause}; mend the separators or quotes there.") from None
    grid = grid.fillna("")
    return (grid.map(unescaped) if "'" in text else grid), separator


def likeliest_separator(lines: list[str]) -> str:
    """Return the separator that gives most lines the same number of cells, two or more."""
    shares = {}
    for separator in SEPARATORS:
        widths = [len(row) for row in csv.reader(lines, delimiter=separator)]
        width, count = Counter(widths).most_common(1)[0]
        split = sum(w > 1 for w in widths) / len(widths)
        shares[separator] = split * (width > 1 or count <= len(widths) / 2)
    # Tabs and semicolons come first, because commas are also decimal marks.
    best = next(s for s in SEPARATORS if shares[s] >= 0.8 * max(shares.values()))
    if (
        best == ","
        and "," not in lines[0]
        and all(re.fullmatch(r"\s*-?[\d. ]+(,\d+)*(\.\d+)?\s*", line) for line in lines[2:])
    ):
        return "\t"  # one column, whose commas belong to its numbers
    if shares[best] < 0.4:
        spaced = {len(line.split()) for line in lines}
        return " " if len(spaced) == 1 and spaced != {1} and len(lines) > 2 else ","
    return best


Source: TypeAlias = str | Path | pd.DataFrame | pd.Series


def name_of(source: Source) -> str:
    return Path(source).name if isinstance(source, str | Path) else "the frame"


def tables_of(source: Source, options: FileOptions, expected: Sequence[str]) -> dict[str, Table]:
    """Return the source's tables by series name; a lone table has the name ""."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"": table_of_frame(source)}
    if not isinstance(source, str | Path):
        raise InputError(f"Cannot read a {type(source).__name__}; pass a DataFrame or a path.")
    path = Path(source).expanduser()
    if not path.is_dir():
        return {"": table_of_file(path, options, expected)}
    files = files_in(path)
    stems = [cell_text(file.stem) for file in files]
    names = stems if len(set(stems)) == len(stems) else [file.name for file in files]
    return {n: table_of_file(f, options, expected) for n, f in zip(names, files, strict=True)}
