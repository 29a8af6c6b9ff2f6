"""Stored state as a file that `torch.load` opens, written and read without torch.

It is a zip with a small pickle, {tree, block, crc32, format_version}, and the block's bytes.
"""

import io
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.writing import atomically
from tsl.format import FORMAT_VERSION, check_version
from tsl.runs.codec import decode, encode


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
    text, block = encode(content)
    checksum = zlib.crc32(block, zlib.crc32(text.encode()))
    about = pickled({"tree": text, "crc32": checksum, "format_version": FORMAT_VERSION})
    with atomically(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(
            "archive/data.pkl",
            b"\x80\x02" + about + pickled("block") + byte_tensor(len(block)) + b"s.",
        )
        archive.writestr("archive/data/0", block)
        archive.writestr("archive/version", "3")


def read_archive(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            root = archive.namelist()[0].partition("/")[0]
            content = Plain(io.BytesIO(archive.read(f"{root}/data.pkl"))).load()
            block = bytearray(
                archive.read(f"{root}/data/{content['block']}") if "block" in content else b""
            )
    except Exception:  # a damaged archive fails in many ways
        raise InputError(f"{path} is cut off or damaged; copy it again, or train anew.") from None
    check_version(content, str(path))
    text = str(content.get("tree"))
    if zlib.crc32(block, zlib.crc32(text.encode())) != content.get("crc32"):
        raise InputError(f"{path} is damaged; copy it again, or train anew.")
    try:
        return decode(text, np.frombuffer(block, np.uint8))
    except (KeyError, TypeError):
        raise InputError(f"{path} holds parts that this tsl does not know; upgrade tsl.") from None
