"""Time per epoch and peak memory of a whole fit and backtest, each size in its own process."""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.speed import Stopwatch
from tsl import Forecaster, audit
from tsl.studies.tables import markdown

SIZES = ((1_000, 500), (10_000, 500), (1, 100_000), (1, 1_000_000))
SHORT = 100


def measure(series: int, steps: int) -> dict[str, float]:
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(np.array([f"s{i}" for i in range(series)], object), steps),
            "ds": np.tile(pd.date_range("1900", periods=steps, freq="h"), series),
            "y": np.random.default_rng(0).normal(size=(series, steps)).cumsum(axis=1).ravel(),
        }
    )
    watch = Stopwatch()
    cost = cost_of(lambda: Forecaster(trainer={"max_epochs": 2, "callbacks": [watch]}).fit(frame))
    return {"s per epoch": min(watch.seconds)} | cost


def monthly(series: int) -> pd.DataFrame:
    walks = np.random.default_rng(0).normal(size=(series, SHORT)).cumsum(axis=1)
    return pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(series), SHORT),
            "ds": np.tile(pd.date_range("2000", periods=SHORT, freq="MS"), series),
            "y": (100 + walks + 5 * np.sin(np.arange(SHORT) * np.pi / 6)).ravel(),
        }
    )


def cost_of(work: Callable[[], object]) -> dict[str, float]:
    torch.set_num_threads(1)
    start = time.process_time()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB
    return {"s in all": time.process_time() - start, "peak GB": peak}


def of_auto(series: int) -> dict[str, float]:
    return cost_of(
        lambda: Forecaster("auto", horizon=12, jobs=1, budget=1e6).fit(monthly(series)).predict()
    )


def of_trees(series: int) -> dict[str, float]:
    return cost_of(lambda: Forecaster("trees", horizon=12).fit(monthly(series)).predict())


def of_audit(series: int) -> dict[str, float]:
    return cost_of(lambda: audit(monthly(series).assign(forecast=100.0)))


def apart(work: Callable[[], dict[str, float]]) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scale"))
    ledger = Ledger(parser.parse_args().out)
    for series, steps in SIZES:
        ledger.record(
            {"work": "default", "series": series, "steps": steps},
            partial(apart, partial(measure, series, steps)),
        )
    for work, series in product((of_auto, of_trees, of_audit), (1_000, 10_000)):
        key = {"work": work.__name__, "series": series, "steps": SHORT}
        ledger.record(key, partial(apart, partial(work, series)))
    print(markdown(ledger.frame().sort_values(["work", "series", "steps"])))


if __name__ == "__main__":
    main()
