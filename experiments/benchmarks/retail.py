"""A simulated M5 (30,490 series of 1,941 days), beside mlforecast: wall time and peak memory.

Each measurement is a process of its own, and its helpers count towards its memory.
"""

import argparse
import logging
import multiprocessing
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow
from pyarrow import parquet

from experiments.benchmarks.boosted_peer import boosted_forecast
from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.runs.folder import FORECASTER
from tsl.studies.tables import markdown

SERIES = 30_490
DAYS = 1_941
HORIZON = 28
DAYS_UPDATED = 8  # once round the grid of origins, on whose days an update also forecasts
EVENTS = {"sport": (2, 5), "cultural": (5, 12), "national": (7, 4), "religious": (12, 25)}
STATIC = ["store", "department"]


def simulated(first: int, count: int) -> pd.DataFrame:
    """Return Poisson sales whose rate follows the week, the year, the price and the events."""
    random = np.random.default_rng(first)
    days = pd.date_range("2011-01-29", periods=DAYS + HORIZON)
    events = np.full(len(days), "", object)
    for name, (month, day) in EVENTS.items():
        events[(days.month == month) & (days.day == day)] = name
    weeks = np.arange(len(days)) // 7
    discounts = 0.25 * (random.random((count, weeks[-1] + 1)) < 0.08)[:, weeks]
    season = 0.25 * (days.day_of_week > 4) + 0.1 * np.sin(
        2 * np.pi * days.day_of_year.to_numpy() / 365
    )
    wander = 0.01 * random.normal(size=discounts.shape).cumsum(axis=1)
    level = random.normal(-0.3, 1.1, (count, 1))
    rate = np.exp(level + wander + season + 0.3 * (events != "") + 2 * discounts)
    items = np.repeat(first + np.arange(count), len(days))
    return pd.DataFrame(
        {
            "unique_id": pd.Categorical(items).rename_categories(lambda item: f"item {item}"),
            "ds": np.tile(days, count),
            "y": random.poisson(rate).ravel().astype(np.float32),
            "price": (random.uniform(1, 9, (count, 1)) * (1 - discounts))
            .ravel()
            .astype(np.float32),
            "event": pd.Categorical(np.tile(events, count)),
            "store": pd.Categorical.from_codes(items % 10, [f"store {k}" for k in range(10)]),
            "department": pd.Categorical.from_codes(items % 7, list("ABCDEFG")),
        }
    )


def write_data(folder: Path, series: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    later = []
    writer = None
    for first in range(0, series, 500):
        frame = simulated(first, min(500, series - first)).astype({"unique_id": str})
        is_later = frame.ds > frame.ds[DAYS - 1]
        table = pyarrow.Table.from_pandas(frame[~is_later], preserve_index=False)
        writer = writer or parquet.ParquetWriter(folder / "history.parquet", table.schema)
        writer.write_table(table)
        later.append(frame[is_later])
    assert writer is not None
    writer.close()
    pd.concat(later).to_parquet(folder / "later.parquet", index=False)


def rmse(forecast: pd.DataFrame, later: pd.DataFrame) -> float:
    rows = later.merge(forecast[["unique_id", "ds", "forecast"]].astype({"unique_id": str}))
    return float(np.sqrt(((rows.y - rows.forecast) ** 2).mean()))


def by_tsl(folder: Path) -> dict[str, float]:
    logging.getLogger("tsl").setLevel(logging.ERROR)
    later = pd.read_parquet(folder / "later.parquet")
    start = time.perf_counter()
    model = Forecaster("auto", preset="fast", horizon=HORIZON, future="price,event", static=STATIC)
    forecast = model.fit(folder / "history.parquet").predict(plan=later)
    seconds = time.perf_counter() - start
    shutil.rmtree(folder / "run", ignore_errors=True)  # or its history would be kept
    model.save(folder / "run")
    return {"seconds": seconds, "RMSE": rmse(forecast, later)} | sizes_of(folder / "run")


def sizes_of(run: Path) -> dict[str, float]:
    history = sum(file.stat().st_size for file in run.glob("history/*/*"))
    return {"archive GB": (run / FORECASTER).stat().st_size / 1e9, "history GB": history / 1e9}


def day_by_day(folder: Path) -> dict[str, float]:
    """Go on from a copy of the run that `by_tsl` has saved."""
    logging.getLogger("tsl").setLevel(logging.ERROR)
    run = folder / "in-service"
    shutil.rmtree(run, ignore_errors=True)
    model = Forecaster.load(shutil.copytree(folder / "run", run))
    days = []
    for _, rows in islice(pd.read_parquet(folder / "later.parquet").groupby("ds"), DAYS_UPDATED):
        start = time.perf_counter()
        model.update(rows).save(run)
        days.append(time.perf_counter() - start)
    return {"seconds": float(np.mean(days)), "the slowest day": max(days)} | sizes_of(run)


def by_mlforecast(folder: Path) -> dict[str, float]:
    later = pd.read_parquet(folder / "later.parquet")
    start = time.perf_counter()
    history = pd.read_parquet(folder / "history.parquet", read_dictionary=["unique_id"])
    plan = later.drop(columns=["y", *STATIC]).astype({"unique_id": history.unique_id.dtype})
    forecast = boosted_forecast(history, plan, HORIZON, STATIC)
    return {"seconds": time.perf_counter() - start, "RMSE": rmse(forecast, later)}


SYSTEMS = {"tsl": by_tsl, "tsl-daily": day_by_day, "mlforecast": by_mlforecast}


def watched(work: Callable[[], dict[str, float]]) -> dict[str, float]:
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        running = pool.submit(work)
        while wait([running], timeout=0.2).not_done:
            children = psutil.Process().children(recursive=True)
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(child.memory_info().rss for child in children))
        return running.result() | {"peak GB": peak / 1e9}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/retail"))
    parser.add_argument("--series", type=int, nargs="+", default=[SERIES // 10, SERIES])
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS))
    args = parser.parse_args()
    ledger = Ledger(args.out)
    for series in args.series:
        folder = args.out / f"data-{series}"
        if not (folder / "later.parquet").exists():
            write_data(folder, series)
        for system in args.systems:
            work = partial(SYSTEMS[system], folder)
            ledger.record({"series": series, "system": system}, partial(watched, work))
    print(markdown(ledger.frame()))


if __name__ == "__main__":
    main()
