"""What older formats kept beside the archive, or in place of one."""

import json
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import InputError
from datamodules.writing import unescaped
from tsl.format import check_version

ARCHIVES = ("checkpoints/forecaster.ckpt", "checkpoints/corrector.ckpt")
DERIVED = ("config.yaml", "predictions.csv", "forecast.csv", "report.html", "metrics.json")
CHECKPOINTS = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "checkpoints/data.sha256")
TRAINING_FILES = (*CHECKPOINTS, "hparams.yaml", "events.out.tfevents.*")
SHARD_FILES = Path("checkpoints", "shards")  # where format 3 kept all shards but the first

Content = dict[str, Any]
Reader = Callable[[Path], tuple[Content, tuple[int, ...]]]
Mover = Callable[[Path, Path, Iterable[str]], None]


def moved_aside(folder: Path) -> list[Path]:
    """Return the folders that a killed save of format 1 or 2 left, the latest first."""
    asides = [path for path in folder.glob("replaced-*") if path.is_dir()]
    return sorted(asides, key=lambda path: path.stat().st_mtime, reverse=True)


def archive_in(folder: Path, name: Path) -> Path | None:
    places = [folder, *moved_aside(folder)]
    return next((place / name for place in places if (place / name).is_file()), None)


def bring_back(folder: Path, move: Mover) -> None:
    """Put a run that was moved aside in its place again."""
    places = [folder, *moved_aside(folder)]
    aside = next((p for p in places if any((p / name).exists() for name in ARCHIVES)), folder)
    if aside == folder:
        return
    if (folder / "checkpoints" / "data.sha256").exists():  # a new training, which may resume
        move(folder, folder / "replacement", ("config.yaml", *TRAINING_FILES))
    move(aside, folder, (*DERIVED, *TRAINING_FILES))
    move(aside, folder, ARCHIVES)  # last, so that a kill here leaves this to be done again
    shutil.rmtree(aside, ignore_errors=True)


def with_shard_files(path: Path, read: Reader) -> tuple[Content, tuple[int, ...]]:
    content, checksums = read(path)
    shards = list(content["shards"])
    for name in content.get("shard_files", ()):
        try:
            (shard,) = read(path.parents[1] / SHARD_FILES / Path(name).name)[0]["shards"]
        except InputError:
            if read(path)[1] == checksums:
                raise
            return with_shard_files(path, read)  # a save has replaced the run in the meantime
        shards = [shard.packed() for shard in (*shards, shard)]
    return content | {"shards": tuple(shards)}, checksums


def remove_shard_files(folder: Path) -> None:
    with suppress(OSError):
        for path in (folder / SHARD_FILES).glob("*.ckpt"):
            path.unlink()
        (folder / SHARD_FILES).rmdir()


def corrector_in(folder: Path, read: Reader) -> tuple[Content, tuple[int, ...]]:
    archive = archive_in(folder, Path(ARCHIVES[1]))
    return read(archive) if archive else (first_audit(folder), ())


def first_audit(folder: Path) -> Content:
    """An audit of format 1 has no corrector. Return the settings and the rows to fit one to."""
    try:
        metrics = json.loads((folder / "metrics.json").read_text("utf-8"))
        check_version(metrics, str(folder))
        settings = {"forecast": list(metrics["models"]), "actual": "y"}
        rows = pd.read_csv(folder / "predictions.csv", dtype=str, keep_default_na=False)
        rows[["unique_id", "model"]] = rows[["unique_id", "model"]].map(unescaped)
        wide = rows.pivot(
            index=["unique_id", "ds", "cutoff", "y"], columns="model", values="backbone"
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{folder}: holds no corrector; name a folder that tsl audit wrote."
        ) from None
    return {"settings": json.dumps(settings), "state": None, "backtest": wide.reset_index()}
