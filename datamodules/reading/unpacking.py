"""Take a table out of a zip or gzip file, in memory, and never more than the limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO

from datamodules import limits
from datamodules.errors import InputError, log, some

SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".tsf",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".json",
    ".jsonl",
    ".ndjson",
    ".gz",
    ".zip",
)
NOT_DATA = (".", "~$", "readme", "license", "licence")
DEEPEST = 2
PIECE = 1 << 22


def is_table(name: str) -> bool:
    path = PurePosixPath(name.lower())
    return (
        path.suffix in SUFFIXES
        and not path.name.startswith(NOT_DATA)
        and "__macosx" not in path.parts
    )


def unpacked(raw: bytes, wanted: str | None, name: str) -> tuple[bytes, str | None]:
    """Return the innermost file, and `wanted` unless that picked a file of an archive."""
    try:
        for _ in range(DEEPEST + 1):
            if raw.startswith(b"\x1f\x8b"):
                with gzip.GzipFile(fileobj=io.BytesIO(raw)) as packed:
                    measure(packed, name)  # type: ignore[arg-type]
                raw = gzip.decompress(raw)
                log.info(f"{name}: unpacked from gzip.")
            elif raw.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                size = sum(part.file_size for part in archive.infolist())
                limits.check_size(size, limits.UNPACKED_BYTES, "bytes unpacked", name)
                if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
                    return raw, wanted  # a workbook
                member = member_of(archive, wanted, name)
                with archive.open(member) as packed:
                    raw = packed.read(member.file_size)
                wanted = None if wanted and member.filename.endswith(wanted) else wanted
                log.info(f'{name}: read "{member.filename}" from the archive.')
            else:
                return raw, wanted
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError):
        raise InputError(
            f"{name}: the archive is damaged or locked; download or unpack it again."
        ) from None
    raise InputError(f"{name}: holds archives within archives; unpack it, and name the table.")


def measure(packed: IO[bytes], name: str) -> None:
    """Count the bytes without keeping them, since gzip's own figure wraps round at 4 GB."""
    size = 0
    while piece := packed.read(PIECE):
        size += len(piece)
        limits.check_size(size, limits.UNPACKED_BYTES, "bytes unpacked, or more,", name)


def member_of(archive: zipfile.ZipFile, wanted: str | None, name: str) -> zipfile.ZipInfo:
    files = [part for part in archive.infolist() if not part.is_dir()]
    tables = [part for part in files if is_table(part.filename)] or files
    chosen = [
        part for part in files if wanted in (part.filename, PurePosixPath(part.filename).name)
    ]
    if len(chosen or tables) != 1:
        raise InputError(
            f"{name}: holds {len(tables)} tables ({some(part.filename for part in tables)}); pick "
            "one with --sheet."
        )
    return (chosen or tables)[0]
