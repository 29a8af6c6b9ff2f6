"""One table in several Parquet files, as Spark, Polars, DuckDB and pyarrow write it.

Arrow's datasets take the first file's columns for those of all, and `store=007` for a number.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from datamodules.errors import InputError
from datamodules.reading.unpacking import is_table

if TYPE_CHECKING:
    import pyarrow

# What these tools call a part. Any other file in a flat folder is named after its series.
PART_NAME = re.compile(r"(part[-.]|data_|[0-9a-f]{32}-|(?=0{4}[0-9a-f]{4}\.))([0-9a-f]+)([-_.].*)")
NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL")
WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")  # one that is spelled only in this way
UNNAMED_INDEX = "__index_level_"


def in_natural_order(path: Path) -> list[int | str]:
    """Put part-9 before part-10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def are_numbered_parts(files: list[Path]) -> bool:
    """Parts count from 0, unlike files of spare parts such as part-4711.csv."""
    matches = [PART_NAME.fullmatch(file.name) for file in files]
    return all(matches) and any(match and not match[2].strip("0") for match in matches)


def parts_in(folder: Path) -> list[Path]:
    """Return the Parquet files of a folder that is one table, and none for any other folder."""
    tables = [path for path in folder.iterdir() if path.is_file() and is_table(path.name)]
    if tables:
        are_parquet = all(path.suffix == ".parquet" for path in tables)
        parts = tables if are_parquet and are_numbered_parts(tables) else []
    else:
        parts = [path for path in folder.glob("*=*/**/*") if is_part(path.relative_to(folder))]
    return sorted((path for path in parts if path.is_file()), key=in_natural_order)


def is_part(path: Path) -> bool:
    hidden = any(name.startswith((".", "_")) and "=" not in name for name in path.parts)
    return not hidden and path.suffix in (".parquet", ".parq", ".pq", "")


def keys_of(path: Path) -> dict[str, str | None]:
    """
    >>> keys_of(Path("city=New%20York/store=007/part-0.parquet"))
    {'city': 'New York', 'store': '007'}
    """
    pairs = [name.split("=", 1) for name in path.parts[:-1] if "=" in name]
    return {unquote(key): None if value in NO_VALUE else unquote(value) for key, value in pairs}


def plain_type(kind: "pyarrow.DataType") -> "pyarrow.DataType":
    """Return one type for the several in which writers keep text."""
    import pyarrow
    from pyarrow import types

    if types.is_dictionary(kind):
        kind = kind.value_type
    return pyarrow.string() if types.is_large_string(kind) or types.is_string_view(kind) else kind


@dataclass(frozen=True)
class Parts:
    name: str
    keys: dict[Path, dict[str, str | None]]  # of each file, from the names of its folders
    schema: "pyarrow.Schema"  # every column that any part has
    rows: int

    @classmethod
    def of(cls, root: Path, files: list[Path]) -> "Parts":
        import pyarrow
        from pyarrow import parquet

        kinds: dict[str, pyarrow.DataType] = {}
        texts: set[str] = set()  # pandas records which keys were text
        rows = 0
        for file in files:
            try:
                with parquet.ParquetFile(file) as part:
                    rows += part.metadata.num_rows
                    schema = part.schema_arrow
                recorded = (schema.pandas_metadata or {}).get("columns", [])
            except (pyarrow.ArrowException, OSError, ValueError):
                raise damaged(file) from None
            texts.update(item["name"] for item in recorded if item["pandas_type"] == "unicode")
            for field in schema:
                if not is_row_number(field):
                    kinds[field.name] = widened(kinds.get(field.name), field, file)
        keys = {file: keys_of(file.relative_to(root)) for file in files}
        for key in dict.fromkeys(key for own in keys.values() for key in own):
            values = filter(None, (own.get(key) for own in keys.values()))
            are_numbers = key not in texts and all(map(WHOLE_NUMBER.fullmatch, values))
            kinds.setdefault(key, pyarrow.int64() if are_numbers else pyarrow.string())
        return cls(root.name, keys, pyarrow.schema(kinds.items()), rows)

    def batches(self, rows: int) -> Iterator["pyarrow.RecordBatch"]:
        """Yield batches of at least so many rows, so that the first shows several small parts."""
        import pyarrow

        waiting: list[pyarrow.RecordBatch] = []
        count = 0
        for piece in self.pieces(rows):
            waiting.append(piece)
            count += len(piece)
            if count >= rows:
                yield from pyarrow.Table.from_batches(waiting).combine_chunks().to_batches()
                waiting, count = [], 0
        yield from pyarrow.Table.from_batches(waiting, self.schema).combine_chunks().to_batches()

    def pieces(self, most_rows: int) -> Iterator["pyarrow.RecordBatch"]:
        import pyarrow
        from pyarrow import parquet

        for file, keys in self.keys.items():
            try:
                with parquet.ParquetFile(file) as part:
                    for batch in part.iter_batches(most_rows, use_threads=False):
                        columns = [column_of(batch, field, keys) for field in self.schema]
                        yield pyarrow.RecordBatch.from_arrays(columns, schema=self.schema)
            except (pyarrow.ArrowException, OSError):
                raise damaged(file) from None


def damaged(file: Path) -> InputError:
    return InputError(f"{file}: is damaged, or is not Parquet; export it again.")


def is_row_number(field: "pyarrow.Field") -> bool:
    from pyarrow import types

    return bool(field.name.startswith(UNNAMED_INDEX) and types.is_integer(field.type))


def widened(
    earlier: "pyarrow.DataType | None", field: "pyarrow.Field", file: Path
) -> "pyarrow.DataType":
    """Return a type that holds both the earlier parts' values and this one's."""
    import pyarrow

    kind = plain_type(field.type)
    if earlier is None or earlier == kind:
        return kind
    schemas = [pyarrow.schema([(field.name, one)]) for one in (earlier, kind)]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except pyarrow.ArrowException:
        raise InputError(
            f'{file}: "{field.name}" holds {kind} here, and {earlier} in an earlier part; write '
            "all parts with one type."
        ) from None


def column_of(
    batch: "pyarrow.RecordBatch", field: "pyarrow.Field", keys: dict[str, str | None]
) -> "pyarrow.Array":
    import pyarrow

    if field.name in batch.schema.names:
        return batch[field.name].cast(field.type, safe=False)
    if keys.get(field.name) is None:
        return pyarrow.nulls(len(batch), field.type)
    return pyarrow.repeat(pyarrow.scalar(keys[field.name]).cast(field.type), len(batch))
