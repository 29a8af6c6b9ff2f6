"""fev-bench, scored by the `fev` package, as ratios to Chronos-2's published scores.

A system is fitted at the first window, updated at each later one, and fitted again whenever the
history has grown by half. A system whose name ends in `-stale` is fitted once, on the first half of
the first window's history, and only updated from then on. Forecasts are kept, so `--mix` scores a
combination in seconds.
"""

import argparse
import logging
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import fev
import numpy as np
import pandas as pd

from experiments.benchmarks.fev_tasks import QUANTILES, leaders_scores, tasks
from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.studies.tables import markdown

CHRONOS = {"model": "chronos", "pretrained": "amazon/chronos-2"}
# Any other name is taken as a --model, which is how a member of `auto` is run alone.
SYSTEMS: dict[str, dict[str, Any]] = {
    **{preset: {"model": "auto", "preset": preset} for preset in ("fast", "good", "best")},
    "chronos-2": CHRONOS | {"order": 0},
    "chronos-2-head": CHRONOS | {"head": "online"},
}
GROWTH = 1.5
STALE = "-stale"
NO_HEAD = "-none"  # as in fast-none, or fast-none-stale
COLUMNS = ["forecast", *(f"q{probability:g}" for probability in QUANTILES), "lo-80", "hi-80"]
LATEST: dict[str, list["Window"]] = {}


@dataclass(frozen=True)
class Window:
    history: pd.DataFrame
    plan: pd.DataFrame  # ids, times and known covariates

    @classmethod
    def of(cls, window: fev.EvaluationWindow, task: fev.Task) -> "Window":
        history, plan, static = fev.convert_input_data(window, "pandas")
        if static is not None:
            history = history.merge(static, on=task.id_column)
        return cls(history, plan)


def windows_of(task: fev.Task) -> list[Window]:
    """fev takes seconds to cut them, so those of the latest task are kept."""
    if task.task_name not in LATEST:
        LATEST.clear()
        LATEST[task.task_name] = [Window.of(raw, task) for raw in task.iter_windows(num_proc=1)]
    return LATEST[task.task_name]


def data_settings(task: fev.Task) -> dict[str, Any]:
    return {
        "time": task.timestamp_column,
        "id": task.id_column,
        "target": task.target_columns,
        "past": task.past_dynamic_columns or None,
        "future": task.known_dynamic_columns or None,
        "static": task.static_columns or None,
        "horizon": task.horizon,
    }


def forecaster_for(task: fev.Task, system: str, jobs: int | str, split: str) -> Forecaster:
    system = system.removesuffix(STALE)
    head = {"head": "none"} if system.endswith(NO_HEAD) else {}
    system = system.removesuffix(NO_HEAD)
    return Forecaster(
        **SYSTEMS.get(system, {"model": system}) | head,
        **data_settings(task),
        level=80,
        split=split,
        jobs=jobs,
    )


def as_array(forecast: pd.DataFrame, plan: pd.DataFrame, task: fev.Task) -> np.ndarray:
    """Return (targets, ids, horizon, columns), in fev's order."""
    ids = plan[task.id_column].astype(str)
    by_row = forecast.astype({"unique_id": str}).set_index(["unique_id", "ds"])[COLUMNS]
    several = len(task.target_columns) > 1
    names = [ids + f"/{target}" for target in task.target_columns] if several else [ids]
    rows = [by_row.loc[list(zip(name, plan[task.timestamp_column], strict=True))] for name in names]
    return np.array(rows).reshape(len(rows), -1, task.horizon, len(COLUMNS))


def first_half(history: pd.DataFrame, task: fev.Task) -> pd.DataFrame:
    times = history[task.timestamp_column]
    return history[times <= times.median()]


def forecasts_of(task: fev.Task, forecaster: Forecaster, stale: bool) -> Iterator[np.ndarray]:
    fitted_rows = 0
    for number, window in enumerate(windows_of(task)):
        if stale and number == 0:
            forecaster.fit(first_half(window.history, task))
        if not stale and len(window.history) >= GROWTH * fitted_rows:
            forecaster.fit(window.history)
            fitted_rows = len(window.history)
        else:
            forecaster.update(window.history)
        forecast = forecaster.predict(plan=window.plan, quantiles=QUANTILES)
        yield as_array(forecast, window.plan, task)


def scores_of(task: fev.Task, forecasts: list[np.ndarray]) -> dict[str, float]:
    names = ["predictions", *map(str, QUANTILES)]
    predictions = []
    covered = []
    for window, forecast in zip(task.iter_windows(num_proc=1), forecasts, strict=True):
        truth = window.get_ground_truth()
        by_target = {}
        for target, values in zip(task.target_columns, forecast, strict=True):
            by_target[target] = datasets.Dataset.from_dict(
                {name: values[..., k] for k, name in enumerate(names)}
            )
            y = np.array(list(truth[target]), float)
            covered.append(((values[..., -2] <= y) & (y <= values[..., -1]))[~np.isnan(y)])
        predictions.append(datasets.DatasetDict(by_target))
    summary = task.evaluation_summary(predictions, model_name="tsl")
    return {
        "SQL": summary["SQL"],
        "MASE": summary["MASE"],
        "coverage": 100 * np.concatenate(covered).mean(),
    }


def kept_at(out: Path, task: fev.Task, system: str) -> Path:
    return out / "forecasts" / (re.sub(r"\W+", "-", f"{task.task_name} {system}") + ".npz")


def measure(task: fev.Task, system: str, args: argparse.Namespace) -> dict[str, Any]:
    start = time.perf_counter()
    forecaster = forecaster_for(task, system, args.jobs, args.split)
    forecasts = list(forecasts_of(task, forecaster, system.endswith(STALE)))
    seconds = time.perf_counter() - start
    path = kept_at(args.out, task, system)
    path.parent.mkdir(exist_ok=True)
    np.savez(path, *forecasts)
    return scores_of(task, forecasts) | {"seconds": seconds, "model": forecaster.metrics["model"]}


def mixed(task: fev.Task, mix: str, out: Path) -> dict[str, float]:
    """Score a weighted mean of kept forecasts, written as `good=1,chronos-2=1`."""
    weights = {name: float(weight) for name, weight in (part.split("=") for part in mix.split(","))}
    kept = [np.load(kept_at(out, task, name)).values() for name in weights]
    means = [
        np.average(window, axis=0, weights=list(weights.values()))
        for window in zip(*kept, strict=True)
    ]
    return scores_of(task, means)


def report(runs: pd.DataFrame) -> str:
    leader = leaders_scores()
    for score in ("SQL", "MASE"):
        runs[score] /= runs.task.map(leader[score])
    table = runs.pivot(index="task", columns="system", values=["SQL", "MASE", "coverage"])
    table.columns = [f"{system} {score}" for score, system in table.columns]
    lines = [markdown(table.round(3).reset_index())]
    for system, rows in runs.groupby("system"):
        sql, mase = np.exp(np.log(rows[["SQL", "MASE"]]).mean())
        lines.append(
            f"{system}: SQL {sql:.3f}, MASE {mase:.3f}, over {len(rows)} tasks in "
            f"{rows.seconds.sum():.0f} seconds"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/leaderboard"))
    parser.add_argument("--systems", nargs="*", default=["fast", "good", "best"])
    parser.add_argument("--tasks", nargs="+", help="all if not given")
    parser.add_argument("--mix", nargs="*", default=[], help="as good=1,chronos-2=1")
    parser.add_argument("--split", default="0.8,0.2", help="fev is the test, so none is held out")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    datasets.disable_progress_bars()
    chosen = [
        task
        for task in tasks(args.out / "data")
        if task.task_name in (args.tasks or [task.task_name])
    ]
    ledger = Ledger(args.out)
    for system in args.systems:
        for task in chosen:
            ledger.record(
                {"task": task.task_name, "system": system}, partial(measure, task, system, args)
            )
    mixes = [
        {"task": t.task_name, "system": mix, **mixed(t, mix, args.out)}
        for mix in args.mix
        for t in chosen
    ]
    print(report(pd.concat([ledger.frame(), pd.DataFrame(mixes)], ignore_index=True)))


if __name__ == "__main__":
    main()
