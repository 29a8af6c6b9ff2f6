"""The version of everything that tsl stores, and checkpoint files that hold no code."""

import io
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from datamodules.writing import atomically

FORMAT_VERSION = 7


def check_version(content: Any, what: str) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{what} was not written by tsl; name a folder that tsl wrote.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format {version}, but this tsl reads up to {FORMAT_VERSION}; upgrade tsl."
        )


def save_checkpoint(content: dict[str, Any], path: Path) -> None:
    import torch

    # torch's writer ends its archive when it is freed, and aborts the process if that fails. So
    # it gets a buffer, which no signal can close and no full disk can refuse.
    archive = io.BytesIO()
    torch.save(content | {"format_version": FORMAT_VERSION}, archive)
    with atomically(path) as draft:
        draft.write_bytes(archive.getvalue())


def load_checkpoint(path: Path) -> dict[str, Any]:
    import torch

    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception:  # a damaged archive fails in many ways
        raise InputError(f"{path} is cut off or damaged; copy it again, or train anew.") from None
    check_version(content, str(path))
    return content
