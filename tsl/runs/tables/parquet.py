"""Rows as the bytes of a Parquet file that any tool reads, and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.series.clock import Clock

if TYPE_CHECKING:
    import pyarrow

TIMES = ("ds", "cutoff")
GROUP_ROWS = 32_768  # are read together; a file is in time order, so a few times need few groups

Wanted = Callable[[IntArray], BoolArray]  # marks times


@dataclass(frozen=True)
class Parquet:
    clock: Clock
    headings: dict[str, str] = field(default_factory=dict)  # of columns that a file calls otherwise

    def content_of(self, rows: ArrayTable, schema: "pyarrow.Schema | None" = None) -> bytes:
        """With a `schema`, the file has its columns, and those that the rows lack are empty."""
        import pyarrow
        from pyarrow import parquet

        in_order = rows[np.argsort(rows.ds, kind="stable")]
        columns = {
            self.headings.get(name, name): self.array_of(name, column)
            for name, column in in_order.items()
        }
        if schema is not None:
            columns = {
                item.name: columns.get(item.name, pyarrow.nulls(len(rows))).cast(item.type)
                for item in schema
            }
        sink = pyarrow.BufferOutputStream()
        parquet.write_table(pyarrow.table(columns), sink, GROUP_ROWS, compression="zstd")
        return sink.getvalue().to_pybytes()

    def array_of(self, name: str, column: np.ndarray) -> "pyarrow.Array":
        import pyarrow

        if name in TIMES:
            return pyarrow.array(self.clock.decode(column), self.time_type)
        kind = pyarrow.string() if column.dtype == object else None
        return pyarrow.array(column, kind, from_pandas=True)

    @property
    def time_type(self) -> "pyarrow.DataType | None":
        """Numbered steps are whole or not, as they come."""
        import pyarrow

        return pyarrow.timestamp("us", self.clock.zone or None) if self.clock.dated else None

    def common_schema(self, schemas: Sequence["pyarrow.Schema"]) -> "pyarrow.Schema":
        import pyarrow

        def plain(item: pyarrow.Field) -> pyarrow.Field:
            if item.name in TIMES and self.time_type:
                return item.with_type(self.time_type)
            return item.with_type(pyarrow.string()) if item.name == "unique_id" else item

        plain_schemas = [pyarrow.schema(map(plain, schema)) for schema in schemas]
        return pyarrow.unify_schemas(plain_schemas, promote_options="permissive")

    def rows_in(self, content: bytes, wanted: Wanted | None = None) -> ArrayTable:
        """Return at least the rows at the wanted times."""
        import pyarrow
        from pyarrow import parquet

        file = parquet.ParquetFile(pyarrow.BufferReader(content))
        groups = np.arange(file.num_row_groups)
        if wanted and len(groups) > 1:
            times = self.column_of("ds", file.read(["ds"], use_threads=False)["ds"])
            sizes = [file.metadata.row_group(number).num_rows for number in groups]
            groups = np.unique(groups.repeat(sizes)[wanted(times)])
        table = file.read_row_groups(groups.tolist(), use_threads=False)
        names = {heading: name for name, heading in self.headings.items()}
        return ArrayTable(
            **{names.get(h, h): self.column_of(h, table[h]) for h in table.column_names}
        )

    def column_of(self, heading: str, column: "pyarrow.ChunkedArray") -> np.ndarray:
        if heading in TIMES:
            return self.clock.encode(pd.Series(column.to_pandas()))
        if "string" not in str(column.type):
            return column.to_numpy()
        coded = column.combine_chunks().dictionary_encode()  # each text is then made only once
        labels = np.array([*coded.dictionary.to_pylist(), None], object)
        return labels[coded.indices.fill_null(-1).to_numpy()]
