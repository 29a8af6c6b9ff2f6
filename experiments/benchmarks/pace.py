"""One fit and forecast, in wall time on all cores, beside mlforecast with LightGBM and Chronos-2.

Every system has had a small fit before, so that no import is timed.
"""

import argparse
import logging
import time
import warnings
from functools import partial
from pathlib import Path

import datasets
import fev
import numpy as np
import pandas as pd

from datamodules.numerics.arrays import mean_change
from experiments.benchmarks.boosted_peer import boosted_forecast
from experiments.benchmarks.fev_tasks import tasks
from experiments.benchmarks.leaderboard import Window, forecaster_for
from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.studies.tables import markdown

TASKS = ("walmart", "hierarchical_sales_1D", "rohlik_orders_1D", "uci_air_quality_1H")
PEER = "mlforecast"


def long_form(frame: pd.DataFrame, task: fev.Task) -> pd.DataFrame:
    """Return a series for each id and target, named as tsl names them."""
    frame = frame.rename(columns={task.id_column: "unique_id", task.timestamp_column: "ds"})
    parts = []
    for target in task.target_columns:
        suffix = f"/{target}" if len(task.target_columns) > 1 else ""
        part = frame.assign(unique_id=frame.unique_id.astype(str) + suffix, y=frame.get(target))
        parts.append(part.drop(columns=task.target_columns, errors="ignore"))
    return pd.concat(parts, ignore_index=True)


def by_chronos(window: Window, task: fev.Task) -> pd.DataFrame:
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    history = window.history.drop(columns=task.static_columns)
    forecast = pipeline.predict_df(
        history,
        window.plan if task.known_dynamic_columns else None,
        id_column=task.id_column,
        timestamp_column=task.timestamp_column,
        target=task.target_columns,
        prediction_length=task.horizon,
        batch_size=100,
        cross_learning=True,
    )
    suffix = "/" + forecast.target_name if len(task.target_columns) > 1 else ""
    ids = forecast[task.id_column].astype(str) + suffix
    return forecast.assign(
        unique_id=ids, ds=forecast[task.timestamp_column], forecast=forecast.predictions
    )


def forecast_by(system: str, window: Window, task: fev.Task, split: str) -> pd.DataFrame:
    if system == "Chronos-2":
        return by_chronos(window, task)
    if system == PEER:
        history = long_form(window.history, task).drop(columns=task.past_dynamic_columns)
        plan = long_form(window.plan, task).drop(columns="y")
        return boosted_forecast(history, plan, task.horizon, task.static_columns)
    return forecaster_for(task, system, "auto", split).fit(window.history).predict(plan=window.plan)


def measure(task: fev.Task, system: str, split: str) -> dict[str, float]:
    last = task.get_window(task.num_windows - 1, num_proc=1)
    window = Window.of(last, task)
    start = time.perf_counter()
    forecast = forecast_by(system, window, task, split)
    seconds = time.perf_counter() - start

    truth = last.get_ground_truth().to_pandas()
    actual = long_form(truth.explode([task.timestamp_column, *task.target_columns]), task)
    actual = actual.assign(ds=pd.to_datetime(actual.ds), y=actual.y.astype(float))
    rows = actual.merge(forecast[["unique_id", "ds", "forecast"]].astype({"unique_id": str}))
    history = long_form(window.history, task).groupby("unique_id").y
    scales = history.agg(lambda y: mean_change(y.to_numpy(float), task.seasonality) or np.nan)
    errors = (rows.y - rows.forecast).abs().groupby(rows.unique_id).mean()
    return {"seconds": seconds, "MASE": float((errors / scales).mean())}


def warm_up() -> None:
    y = np.random.default_rng(0).normal(size=3_000).cumsum()
    history = pd.DataFrame({"unique_id": "a", "ds": pd.date_range("2000", periods=len(y)), "y": y})
    boosted_forecast(history[:-7], history[-7:].drop(columns="y"), 7, [])
    Forecaster("auto", horizon=7, budget=5).fit(
        pd.concat(history.assign(unique_id=k) for k in "abc")
    )


def report(runs: pd.DataFrame) -> str:
    table = runs.pivot(index="task", columns="system", values=["seconds", "MASE"])
    lines = [markdown(table[measure].reset_index()) for measure in ("seconds", "MASE")]
    for measure in ("seconds", "MASE") if PEER in table["seconds"] else ():
        ratios = np.exp(np.log(table[measure].div(table[measure][PEER], axis=0)).mean())
        lines.append(f"{measure} ÷ {PEER}'s, as a geometric mean: {ratios.round(2).to_dict()}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/pace"))
    parser.add_argument("--systems", nargs="+", default=[PEER, "fast", "good", "Chronos-2", "best"])
    parser.add_argument("--tasks", nargs="+", default=TASKS)
    parser.add_argument("--split", default="0.8,0.2", help="0.6,0.2 adds a backtest")
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    datasets.disable_progress_bars()
    warm_up()
    ledger = Ledger(args.out)
    for task in tasks(args.out / "data"):
        for system in args.systems if task.task_name in args.tasks else ():
            key = {"task": task.task_name, "system": system}
            ledger.record(key, partial(measure, task, system, args.split))
    print(report(ledger.frame()))


if __name__ == "__main__":
    main()
