"""The state of a large panel, as a file for each chunk of series.

A shard is never changed. An update writes new ones, and the run's archive, which lists them, is
then replaced in one step. So a worker that is killed loses nothing, and may simply start again.
"""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np

from datamodules.chunks import chunk_numbers
from datamodules.errors import InputError
from datamodules.writing import atomically
from tsl.compute.parallel import cores_for, each
from tsl.compute.threads import allowing_threads
from tsl.pipeline.arrivals import Update
from tsl.pipeline.predictor import Predictor
from tsl.runs.archive import read_archive, write_archive
from tsl.runs.folder import remove

SHARDS = Path("checkpoints", "shards")

Result = TypeVar("Result")
Work = Callable[[Predictor, Update | None], Result]


def read_shard(path: Path) -> Predictor:
    if not path.is_file():
        raise InputError(f"{path} is gone, as after another save of its run; load the run again.")
    return read_archive(path)[0]["predictor"]


def write_shard(predictor: Predictor, path: Path) -> None:
    write_archive({"predictor": predictor}, path)


def on_shard(work: Work[Result], task: tuple[Path, Update | None]) -> Result:
    path, rows = task
    return work(read_shard(path), rows)


@dataclass(frozen=True)
class Shards:
    """The first chunk is the sample, which the run holds itself. Most runs have no other."""

    count: int = 1
    paths: Mapping[int, Path] = field(default_factory=dict)
    scratch: TemporaryDirectory[str] | None = None  # holds those that are not saved yet

    @classmethod
    def stored(cls, listing: dict[str, Any] | None, folder: Path) -> "Shards":
        if listing is None:
            return cls()
        files = {int(number): Path(name).name for number, name in listing["files"].items()}
        return cls(listing["count"], {n: folder.resolve() / SHARDS / f for n, f in files.items()})

    def listing(self) -> dict[str, Any]:
        return {"count": self.count, "files": {str(n): p.name for n, p in self.paths.items()}}

    def with_scratch(self) -> "Shards":
        return self if self.scratch else replace(self, scratch=TemporaryDirectory(prefix="tsl-"))

    def new_path(self) -> Path:
        assert self.scratch is not None
        return Path(self.scratch.name, f"{uuid4().hex}.ckpt")

    def dealt(self, update: Update) -> dict[int | None, Update]:
        """Return the rows by shard, with None for the run's own series."""
        if not self.paths:
            return {None: update}
        numbers = chunk_numbers(update.frame.unique_id, self.count)
        numbers[~np.isin(numbers, list(self.paths))] = -1
        return {
            None if number < 0 else number: replace(update, frame=rows.reset_index(drop=True))
            for number, rows in update.frame.groupby(numbers)
        }

    def mapped(
        self, work: Work[Result], own: Predictor, update: Update | None, jobs: int | str
    ) -> list[Result]:
        """Return the work's result on each chunk, or on each that `update` has rows of."""
        rows = self.dealt(update) if update else dict.fromkeys([None, *self.paths])
        with allowing_threads(cores_for(jobs)):
            results = [work(own, rows[None])] if None in rows else []
        tasks = [(self.paths[n], part) for n, part in rows.items() if n is not None]
        return results + (
            each(partial(on_shard, work), tasks, jobs, "chunk", True) if tasks else []
        )

    def updated(self, rows: Mapping[int, Update], jobs: int | str) -> "Shards":
        shards = self.with_scratch()
        renewed = {number: shards.new_path() for number in rows}
        tasks = [(self.paths[number], part, renewed[number]) for number, part in rows.items()]
        each(update_shard, tasks, jobs, "chunk", heavy=True)
        for number in rows:
            if self.paths[number].parent == renewed[number].parent:
                self.paths[number].unlink()
        return replace(shards, paths={**self.paths, **renewed})

    def copy_into(self, folder: Path) -> None:
        for path in self.paths.values():
            if not (folder / SHARDS / path.name).exists():
                with atomically(folder / SHARDS / path.name) as draft:
                    shutil.copyfile(path, draft)

    def remove_others_from(self, folder: Path) -> None:
        kept = {path.name for path in self.paths.values()}
        remove(folder, [SHARDS / p.name for p in (folder / SHARDS).glob("*") if p.name not in kept])


def update_shard(task: tuple[Path, Update, Path]) -> None:
    path, rows, new_path = task
    predictor = read_shard(path).taken(rows, history=lambda name: None)
    write_shard(replace(predictor, since_fit={}), new_path)
