"""Claim a folder for a run without losing what is in it. `metrics.json` marks a finished run."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from datamodules.benchmarks import BENCHMARKS
from datamodules.errors import InputError
from datamodules.series.panel import Panel
from datamodules.writing import write_text
from tsl.ranks import is_helper_process
from tsl.settings import Settings

OURS = (
    "metrics.json config.yaml predictions.csv forecast.csv report.html hparams.yaml checkpoints "
    "events.out.tfevents.*"
).split()
MAY_CHANGE_ON_RESUME = ("trainer", "report", "data", "jobs")


def run_files(folder: Path) -> list[Path]:
    return [path for pattern in OURS for path in folder.glob(pattern)]


def remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()


@contextmanager
def writing_to(folder: Path, overwrite: bool, resumable: bool = False) -> Iterator[Path]:
    """Yield the folder, free of an earlier run. If the block fails, that run comes back."""
    folder = folder.expanduser()
    earlier, existed = run_files(folder), folder.exists()
    if earlier and not overwrite:
        unfinished = resumable and not (folder / "metrics.json").exists()
        way_out = "continue it with --resume, " * unfinished + "replace it with --overwrite"
        raise InputError(f"{folder} already holds a run; {way_out}, or name another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=folder)) if earlier else None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made ({error.strerror}); name another --out."
        ) from None
    if aside:
        for path in earlier:
            path.rename(aside / path.name)
    try:
        yield folder
    except BaseException as error:
        # After an interruption or a crash, the checkpoints are worth keeping for --resume.
        if aside or isinstance(error, InputError):
            for path in run_files(folder):
                remove(path)
            for path in list(aside.iterdir()) if aside else ():
                path.rename(folder / path.name)
            if aside:
                aside.rmdir()
            if not existed and not any(folder.iterdir()):
                folder.rmdir()
        raise
    if aside:
        shutil.rmtree(aside)


def config_of(source: str | None, settings: Settings) -> dict[str, Any]:
    """Return the content of config.yaml. A path is made absolute, so that it holds anywhere."""
    if source is not None and source not in BENCHMARKS:
        source = str(Path(source).expanduser().resolve())
    values = {"data": source, "model": settings.model} | asdict(settings)
    values["trainer"] = {k: v for k, v in settings.trainer.items() if is_plain(v)}
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in values.items()
    }


def is_plain(value: Any) -> bool:
    try:
        yaml.safe_dump(value)
    except yaml.YAMLError:
        return False
    return True


def write_config(source: str | None, settings: Settings, folder: Path) -> None:
    text = yaml.safe_dump(config_of(source, settings), sort_keys=False, allow_unicode=True)
    write_text(text, folder / "config.yaml")


def fingerprint(panel: Panel) -> str:
    digest = hashlib.sha256()
    for series in panel.series:
        for part in (series.time, series.y, series.past, series.future):
            digest.update(part.tobytes())
    return digest.hexdigest()


@contextmanager
def training_in(
    out: str | Path | None,
    source: str | None,
    settings: Settings,
    panel: Panel,
    resume: bool,
    overwrite: bool,
) -> Iterator[Path | None]:
    """Yield the folder of a new or a resumed run, or None if there is to be no folder."""
    if out is None:
        if resume:
            raise InputError("--resume needs the run to continue; name its folder with --out.")
        yield None
        return
    folder = Path(out).expanduser()
    stamp = folder / "checkpoints" / "data.sha256"
    if is_helper_process():
        yield folder
    elif resume and stamp.exists():
        check_same_run(folder, config_of(source, settings), stamp.read_text() == fingerprint(panel))
        yield folder
    else:
        unstarted = resume and not (folder / "metrics.json").exists()
        with writing_to(folder, overwrite or unstarted, resumable=True):
            write_config(source, settings, folder)
            write_text(fingerprint(panel), stamp)
            yield folder


def check_same_run(folder: Path, config: dict[str, Any], same_data: bool) -> None:
    try:
        before = dict(yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        raise InputError(
            f"{folder}: config.yaml is missing or damaged; start again with --overwrite."
        ) from None
    for name, value in before.items():
        if name not in MAY_CHANGE_ON_RESUME and str(config.get(name)) != str(value):
            raise InputError(
                f"{folder} was started with --{name} {value}, not {config.get(name)}; leave that "
                "flag out, or start a new run."
            )
    if not same_data:
        raise InputError(f"{folder} was started on other data; restore it, or start a new run.")
