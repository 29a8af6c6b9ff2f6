"""A study's YAML file, checked before anything runs."""

import hashlib
import json
from dataclasses import dataclass, field, fields
from itertools import product
from pathlib import Path
from typing import Any

import yaml

from datamodules.benchmarks import BENCHMARKS
from datamodules.errors import InputError
from datamodules.options import Names, Options, listed, option
from datamodules.reading.files import files_in
from tsl.compute.parallel import granted_cores
from tsl.evaluation.horizon import HORIZON_SCORES
from tsl.settings import Settings

MOST_RUNS = 100_000


def mapping(help: str) -> Any:
    return field(default_factory=dict, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Plan(Options):
    base: dict[str, Any] = mapping("settings of every run")
    grid: dict[str, Any] = mapping("settings with a list of values; every combination runs")
    per_data: dict[str, Any] = mapping("further settings for the runs on one data set")
    compare: dict[str, Any] = mapping(
        "one grid setting and the value that others are tested against"
    )
    search: dict[str, Any] = mapping("settings for Optuna: a list of choices, or low, high and log")
    scores: Names = option(None, "scores over the horizon for the table")
    trials: int = option(20, "runs of the search in each cell", between=(1, MOST_RUNS))
    keep_runs: bool = option(False, "write a whole run folder for each run")
    engine: str = option("local", "where runs go", words="local ray slurm submitit-local")
    workers: int | str = option("auto", "runs at a time", words="auto", between=(1, 100_000))
    cluster: dict[str, Any] = mapping("arguments of the engine")

    def __post_init__(self) -> None:
        super().__post_init__()
        for item in fields(self):
            if item.default_factory is dict and not isinstance(getattr(self, item.name), dict):
                raise InputError(f"`{item.name}` must be a mapping: {item.metadata['help']}.")
        if unknown := set(listed(self.scores)) - {*HORIZON_SCORES, "seconds"}:
            raise InputError(
                f"`scores` cannot hold {min(unknown)}; use {', '.join(HORIZON_SCORES)} or seconds."
            )
        count = 1
        for name, values in self.grid.items():
            if not isinstance(values, list) or not values:
                raise InputError(f"`grid.{name}` must be a list of values, as [a, b].")
            count *= len(values)
        if count > MOST_RUNS:
            raise InputError(
                f"The grid has {count:,} runs, over the limit of {MOST_RUNS:,}; split it."
            )
        if len(self.compare) > 1 or any(
            v not in self.grid.get(k, ()) for k, v in self.compare.items()
        ):
            raise InputError("`compare` must name one setting of the grid and one of its values.")
        Settings.check_names(name for name in self.search if not name.startswith("trainer."))
        for cell in self.cells():
            flags = {name: value for name, value in self.settings(cell).items() if name != "data"}
            Settings.check_names(flags)
            Settings(**flags)

    @property
    def parallel(self) -> int:
        return granted_cores() if self.workers == "auto" else int(self.workers)

    def cells(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.grid, values, strict=True)) for values in product(*self.grid.values())
        ]

    def settings(self, cell: dict[str, Any]) -> dict[str, Any]:
        """Return a run's flags. `trainer.x` is short for x inside `trainer`."""
        data = (self.base | cell).get("data", "co2")
        merged: dict[str, Any] = {"data": data}
        trainer: dict[str, Any] = {}
        for layer in (self.base, self.per_data.get(data, {}), cell):
            for name, value in layer.items():
                if name == "trainer" or name.startswith("trainer."):
                    trainer |= (
                        value if name == "trainer" else {name.removeprefix("trainer."): value}
                    )
                else:
                    merged[name] = value
        return merged | {"trainer": trainer}


def key_of(settings: dict[str, Any]) -> str:
    """Return a name for a run that depends on its settings alone, so that a grid can grow."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode()).hexdigest()[
        :16
    ]


def located(data: str) -> str:
    return data if data in BENCHMARKS else str(Path(data).expanduser().resolve())


def read_plan(path: Path, overrides: dict[str, Any]) -> Plan:
    try:
        content = yaml.safe_load(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: is not valid YAML; mend it: {error}") from None
    known = [item.name for item in fields(Plan)]
    if not isinstance(content, dict) or not set(content) <= set(known):
        raise InputError(
            f"{path}: a study has the keys {', '.join(known)}; "
            "put a run's flags under base or grid."
        )
    try:
        return Plan(**content | overrides)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def digest_of(data: str) -> str:
    """Return a hash of a file or a folder of tables, or "" for a benchmark, which is pinned."""
    path, digest = Path(data), hashlib.sha256()
    if data in BENCHMARKS or not path.exists():
        return ""
    for file in files_in(path) if path.is_dir() else [path]:
        with file.open("rb") as content:
            digest.update(file.name.encode() + hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()
