"""Deal a table that is too large for memory into Parquet files, each with whole series.

A series' chunk follows from its id alone. So each chunk is a random sample, the same whether the
rows came from a frame, a file or a folder, and in whatever order.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from zlib import crc32

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.options import DataOptions
from datamodules.reading.clean_csv import HEADER
from datamodules.reading.files import Source, Table, files_in, name_of, table_of_frame
from datamodules.reading.id_columns import (
    series_ids,
)
from datamodules.reading.long import read_long
from datamodules.reading.partitions import Parts, parts_in

if TYPE_CHECKING:
    import pyarrow

WHOLE_ROWS = 5_000_000  # up to here, a table is read at once
CHUNK_ROWS = 1_000_000
BATCH_ROWS = 500_000
SERIES_PER_CHUNK = 4  # at least, as far as the first rows tell
SHORTEST_LINE = 12  # bytes; a smaller CSV cannot have WHOLE_ROWS, and need not be counted
BLOCK = 1 << 24  # bytes
LINE = "\tline"  # no column that was read has such a name


@dataclass(frozen=True)
class Stream:
    rows: int
    batches: Callable[[], Iterator["pyarrow.RecordBatch"]]
    first_line: int = 1  # the number that messages give to the first row

    def numbered(self) -> Iterator["pyarrow.RecordBatch"]:
        """Yield the rows that are not blank, with their numbers as a further column."""
        import pyarrow

        line = self.first_line
        for batch in self.batches():
            lines = pyarrow.array(np.arange(line, line + len(batch)))
            line += len(batch)
            kept = batch.append_column(LINE, lines).filter(~is_blank(batch))
            if len(kept):
                yield kept


def is_blank(batch: "pyarrow.RecordBatch") -> np.ndarray:
    from pyarrow import compute, types

    blank = np.ones(len(batch), bool)
    for column in batch.columns:
        if not types.is_string(column.type):
            return np.zeros(len(batch), bool)
        blank &= compute.equal(column, "").fill_null(True).to_numpy(zero_copy_only=False)
    return blank


def numbered_table(rows: "pyarrow.RecordBatch | pyarrow.Table", name: str) -> Table:
    table = table_of_frame(rows.drop_columns(LINE).to_pandas(), name)
    return replace(table, frame=table.frame.set_axis(rows[LINE].to_numpy()))


def chunk_table(path: Path) -> Table:
    """Return a chunk's rows, under the numbers that they have in the whole table."""
    from pyarrow import parquet

    return numbered_table(parquet.ParquetFile(path).read(), path.name)


def frame_stream(frame: pd.DataFrame) -> Stream:
    import pyarrow

    def batches() -> Iterator[pyarrow.RecordBatch]:
        for start in range(0, len(frame), BATCH_ROWS):
            part = table_of_frame(frame.iloc[start : start + BATCH_ROWS]).frame
            yield pyarrow.RecordBatch.from_pandas(part, preserve_index=False)

    return Stream(len(frame), batches)


def parquet_stream(root: Path, files: list[Path]) -> Stream:
    parts = Parts.of(root, files)
    return Stream(parts.rows, partial(parts.batches, BATCH_ROWS))


def csv_stream(path: Path, names: list[str]) -> Stream:
    """Every cell stays text, for the reader's stages to interpret."""
    import pyarrow
    from pyarrow import csv

    limits.check_size(path.stat().st_size, limits.CHUNKED_BYTES, "bytes", path.name)
    with path.open("rb") as file:
        lines = sum(block.count(b"\n") for block in iter(lambda: file.read(BLOCK), b""))
    as_text = csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string()))
    blocks = csv.ReadOptions(block_size=BLOCK, use_threads=False)
    every_line = csv.ParseOptions(ignore_empty_lines=False)  # so that their numbers stay right
    return Stream(lines - 1, lambda: csv.open_csv(path, blocks, every_line, as_text), first_line=2)


def stream_of(source: Source) -> Stream | None:
    """Return None for anything but a frame, Parquet or a plainly written CSV."""
    if isinstance(source, pd.DataFrame):
        return frame_stream(source) if len(source) > WHOLE_ROWS else None
    if not isinstance(source, str | Path):
        return None
    path = Path(source).expanduser()
    if path.is_dir():
        if parts := parts_in(path):
            return parquet_stream(path, parts)
        files = files_in(path)  # with a column of ids they are one table, whatever their names
        are_parquet = all(file.suffix == ".parquet" for file in files)
        return parquet_stream(path, files) if are_parquet else None
    with path.open("rb") as file:
        start = file.readline(BLOCK)
    if start.startswith(b"PAR1"):
        return parquet_stream(path, [path])
    if HEADER.fullmatch(start) and path.stat().st_size > SHORTEST_LINE * WHOLE_ROWS:
        return csv_stream(
            path, [n.strip('"') for n in start.decode("utf-8-sig").strip().split(",")]
        )
    return None


def chunk_numbers(ids: pd.Series, count: int) -> np.ndarray:
    codes, names = pd.factorize(ids)
    return np.array([crc32(name.encode()) % count for name in names], np.int32)[codes]


@dataclass(frozen=True)
class LargeTable:
    name: str
    stream: Stream
    id_columns: tuple[str, ...]

    @classmethod
    def of(cls, source: Source, options: DataOptions) -> "LargeTable | None":
        """Return None if the source is to be read whole. The reader then names any fault in it."""
        try:
            stream = stream_of(source)
            if stream is None or stream.rows <= WHOLE_ROWS:
                return None
            name = name_of(source)
            limits.check_size(stream.rows, limits.CHUNKED_ROWS, "rows", name)
            first_rows = numbered_table(next(stream.numbered()), name)
        except InputError:
            raise
        except (OSError, ValueError, TypeError):
            return None
        with collected_notes(silent=True):
            frame, layout = read_long(first_rows, options)
        series = frame.unique_id.nunique() * stream.rows / len(first_rows.frame)
        table = cls(name, stream, layout.id)
        long = layout.id and layout.shape == "columns" and len(layout.target) == 1
        return table if long and series >= SERIES_PER_CHUNK * table.chunks else None

    @property
    def chunks(self) -> int:
        return -(-self.stream.rows // CHUNK_ROWS)

    def dealt(self, folder: Path) -> list[Path]:
        """Write the chunks, and return those that have rows."""
        import pyarrow
        from pyarrow import parquet

        paths = {}
        writers = {}
        try:
            with ExitStack() as stack:
                for number, part in self.parts():
                    if number not in writers:
                        paths[number] = folder / str(number) / self.name  # which messages give
                        paths[number].parent.mkdir()
                        writer = parquet.ParquetWriter(paths[number], part.schema)
                        writers[number] = stack.enter_context(writer)
                    writers[number].write_batch(part)
        except InputError:
            raise
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self.name}: cannot be dealt into chunks under {folder.parent} "
                f"({str(error).splitlines()[0][:200]}); mend it, or set TMPDIR to a larger disk."
            ) from None
        return [paths[number] for number in sorted(paths)]

    def parts(self) -> Iterator[tuple[int, "pyarrow.RecordBatch"]]:
        seen: set[str] = set()
        for batch in self.stream.numbered():
            labels = table_of_frame(batch.select(self.id_columns).to_pandas(), self.name)
            ids = series_ids(labels, self.id_columns)
            seen.update(ids.unique())
            limits.check_size(len(seen), limits.SERIES, "series, or more,", self.name)
            numbers = chunk_numbers(ids, self.chunks)
            order = np.argsort(numbers, kind="stable")
            found, starts = np.unique(numbers[order], return_index=True)
            for number, rows in zip(found.tolist(), np.split(order, starts[1:]), strict=True):
                yield number, batch.take(rows)
