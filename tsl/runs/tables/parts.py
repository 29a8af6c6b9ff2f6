"""One file of a table. It is never changed: other rows make another file, with another name."""

from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from datamodules.numerics.array_table import ArrayTable
from tsl.runs.tables.parquet import Parquet, Wanted

if TYPE_CHECKING:
    import pyarrow

NAMES = "[0-9]" * 6 + "*-" + "[0-9a-f]" * 12 + ".parquet"
# A file of so many rows is merged no further. More would make a day's save slow now and then.
FULL_ROWS = 250_000


@dataclass(frozen=True)
class Part:
    number: int  # of two rows with one key, that in the higher one counts
    rows: int
    first: int  # of its times
    last: int
    digest: str = ""  # of its file, once it has been made
    # Its rows, its file's content, or that file's place. None in an archive, and if it is lost.
    source: ArrayTable | bytes | Path | None = None

    @classmethod
    def of(cls, number: int, rows: ArrayTable) -> "Part":
        return cls(number, len(rows), int(rows.ds.min()), int(rows.ds.max()), source=rows)

    @property
    def name(self) -> str:
        return Path(f"{self.number:06}-{self.digest}.parquet").name  # never a path, whoever made it

    @property
    def is_lost(self) -> bool:
        return self.source is None

    @property
    def is_full(self) -> bool:
        return self.rows >= FULL_ROWS

    def content(self) -> bytes | None:
        """Return None for a file that is gone or damaged."""
        if not isinstance(self.source, Path):
            return self.source if isinstance(self.source, bytes) else None
        try:
            content = self.source.read_bytes()
        except OSError:
            return None
        return content if digest_of(content) == self.digest else None

    def read(self, parquet: Parquet, wanted: Wanted | None = None) -> ArrayTable | None:
        if isinstance(self.source, ArrayTable):
            rows = self.source
        elif content := self.content():
            rows = parquet.rows_in(content, wanted)
        else:
            return None
        return rows[wanted(rows.ds)] if wanted else rows

    def packed(self, parquet: Parquet, schema: "pyarrow.Schema | None" = None) -> "Part":
        """Return it with its file's content. With a `schema`, that is made anew."""
        if not (isinstance(self.source, ArrayTable) or schema):
            return self
        rows = self.read(parquet)
        if rows is None:
            return replace(self, source=None)
        content = parquet.content_of(rows, schema)
        return replace(self, digest=digest_of(content), source=content)

    def schema(self) -> "pyarrow.Schema | None":
        """Return that of its file, or None if it has no readable one."""
        import pyarrow
        from pyarrow import parquet

        source = self.source
        if not isinstance(source, bytes | Path):
            return None
        try:
            return parquet.read_schema(
                pyarrow.BufferReader(source) if isinstance(source, bytes) else source
            )
        except (OSError, ValueError):
            return None

    def found_in(self, folder: Path, held: bool) -> "Part":
        """A part that is `held` in memory outlasts its file, which another writer may replace."""
        path = folder.resolve() / self.name
        on_disk = replace(self, source=path if path.is_file() else None)
        return replace(self, source=on_disk.content()) if held else on_disk


def digest_of(content: bytes) -> str:
    return sha256(content).hexdigest()[:12]
