"""Stored state as a file that `torch.load` opens, written and read without torch.

It is a zip with a small pickle, {tree, block, crc32, format_version}, and the block's bytes.
"""

import io
import pickle
import zipfile
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.writing import atomically
from tsl.format import FORMAT_VERSION, check_version
from tsl.runs.codec import Record, build, decode, encode_in_pieces, remade
from tsl.runs.migrations import up_to_date


@dataclass(frozen=True)
class Revision:
    """The archive that something was loaded from, as it was then."""

    path: Path
    checksums: tuple[int, ...]


@dataclass(frozen=True)
class Lineage:
    """The archives that a forecaster or a corrector has all the rows of."""

    loaded: Revision | None = None  # another writer's save there is not written over
    own: tuple[Revision, ...] = ()

    @classmethod
    def of(cls, loaded: Revision) -> "Lineage":
        return cls(loaded, (loaded,))

    def owns(self, path: Path) -> bool:
        return revision_at(path) in self.own

    def after_saving(self, path: Path) -> "Lineage":
        saved = revision_at(path)
        assert saved is not None
        others = tuple(one for one in self.own if one.path != saved.path)
        in_place = self.loaded is not None and self.loaded.path == saved.path
        return Lineage(saved if in_place else self.loaded, (*others, saved))


def checksums_of(archive: zipfile.ZipFile) -> tuple[int, ...]:
    return tuple(entry.CRC for entry in archive.infolist())


def revision_at(path: Path) -> Revision | None:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return Revision(path.resolve(), checksums_of(archive))
    return None


def check_unchanged(loaded: Revision | None, path: Path) -> None:
    """Refuse to write over rows that another writer has saved in the meantime."""
    if loaded and loaded.path == path.resolve() and revision_at(path) not in (None, loaded):
        raise InputError(
            f"{loaded.path.parents[1]} has been saved by another writer since it was loaded; "
            "load it again and repeat the update, or save to another folder."
        )


def pickled(value: Any) -> bytes:
    return pickle.dumps(value, 2)[2:-1]  # without the header and the stop


def byte_tensor(size: int) -> bytes:
    """Return the pickle of a tensor whose bytes are the archive's entry data/0."""
    storage = (
        b"("
        + pickled("storage")
        + b"ctorch\nByteStorage\n"
        + b"".join(map(pickled, ("0", "cpu", size)))
        + b"tQ"
    )
    view = b"".join(map(pickled, (0, (size,), (1,), False)))
    return (
        b"ctorch._utils\n_rebuild_tensor_v2\n("
        + storage
        + view
        + b"ccollections\nOrderedDict\n)RtR"
    )


class Plain(pickle.Unpickler):
    """Reads a tensor as the name of its entry, and runs no stored code."""

    def find_class(self, module: str, name: str) -> Any:
        if name not in ("_rebuild_tensor_v2", "ByteStorage", "FloatStorage", "OrderedDict"):
            raise pickle.UnpicklingError(name)
        return lambda *arguments: arguments[0] if arguments else None

    def persistent_load(self, description: Any) -> Any:
        return description[2]


def write_archive(content: dict[str, Any], path: Path) -> None:
    """Replace the archive in one step."""
    text, block = encode_in_pieces(content)
    checksum = zlib.crc32(text.encode())
    for part in block.parts:
        checksum = zlib.crc32(part, checksum)
    entry = zipfile.ZipInfo("archive/data/0")
    entry.file_size = len(block)  # which tells the writer whether it needs ZIP64
    about = pickled({"tree": text, "crc32": checksum, "format_version": FORMAT_VERSION})
    with atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(
            "archive/data.pkl",
            b"\x80\x02" + about + pickled("block") + byte_tensor(len(block)) + b"s.",
        )
        with archive.open(entry, "w") as stream:
            for part in block.parts:
                stream.write(part)
        archive.writestr("archive/version", "3")


def decoded(text: str, block: bytes, version: int) -> dict[str, Any]:
    arrays = np.frombuffer(block, np.uint8)  # read-only: arrays are copied, and none pins the rest
    if version == FORMAT_VERSION:
        return decode(text, arrays)
    return remade(up_to_date(decode(text, arrays, Record), version), build)


def read_archive(path: Path) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Return the content, and the checksums of this revision."""
    try:
        with zipfile.ZipFile(path) as archive:
            root = archive.namelist()[0].partition("/")[0]
            content = Plain(io.BytesIO(archive.read(f"{root}/data.pkl"))).load()
            block = archive.read(f"{root}/data/{content['block']}") if "block" in content else b""
    except MemoryError:
        raise
    except Exception:  # a damaged archive fails in many ways
        raise InputError(f"{path} is cut off or damaged; copy it again, or train anew.") from None
    check_version(content, str(path))
    text = str(content.get("tree"))
    if zlib.crc32(block, zlib.crc32(text.encode())) != content.get("crc32"):
        raise InputError(f"{path} is damaged; copy it again, or train anew.")
    try:
        return decoded(text, block, content["format_version"]), checksums_of(archive)
    except (KeyError, TypeError):
        raise InputError(f"{path} holds parts that this tsl does not know; upgrade tsl.") from None
