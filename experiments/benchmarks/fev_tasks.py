"""fev-bench's tasks (Shchur et al. 2025), from `$TSL_DATA/fev` or from the benchmark itself."""

import json
import os
from pathlib import Path

import fev
import pandas as pd

QUANTILES = [round(0.1 * k, 1) for k in range(1, 10)]
BENCHMARK = "https://raw.githubusercontent.com/autogluon/fev/main/benchmarks/fev_bench"
LEADER = "Chronos-2"  # of 2025; it stays the unit, so that figures compare over time


def local_folder() -> Path | None:
    folder = Path(os.environ.get("TSL_DATA", "data"), "fev")
    return folder if (folder / "tasks.json").is_file() else None


def local_task(described: dict, folder: Path, cache: Path) -> fev.Task:
    """fev reads a row for each id, with its columns as lists."""
    path = cache / described["file"]
    if not path.exists():
        frame = pd.read_parquet(folder / described["file"])
        static = described["static"]
        kinds = {name: "first" if name in static else list for name in frame if name != "id"}
        frame[described["target"]] = frame[described["target"]].astype(float)
        cache.mkdir(parents=True, exist_ok=True)
        frame.groupby("id", as_index=False).agg(kinds).to_parquet(path)
    targets = described["target"]
    return fev.Task(
        dataset_path=str(path.resolve()),
        task_name=described["name"],
        horizon=described["horizon"],
        num_windows=described["num_windows"],
        initial_cutoff=described["initial_cutoff"],
        window_step_size=described["window_step_size"],
        seasonality=described["seasonality"],
        target=targets if len(targets) > 1 else targets[0],
        known_dynamic_columns=described["known"],
        past_dynamic_columns=described["past"],
        static_columns=described["static"],
        eval_metric="SQL",
        extra_metrics=["MASE"],
        quantile_levels=QUANTILES,
    )


def tasks(cache: Path) -> list[fev.Task]:
    folder = local_folder()
    if folder is None:
        return fev.Benchmark.from_yaml(f"{BENCHMARK}/tasks.yaml").tasks
    described = json.loads((folder / "tasks.json").read_text("utf-8"))
    return [local_task(task, folder, cache) for task in described]


def leaders_scores() -> pd.DataFrame:
    """Return Chronos-2's published SQL and MASE, by task."""
    folder = local_folder()
    scores = pd.read_csv(
        folder / "published.csv" if folder else f"{BENCHMARK}/results/chronos-2.csv"
    )
    if folder:
        scores = scores[scores.model_name == LEADER]
    return scores.set_index("task_name")[["SQL", "MASE"]]
