"""Time per epoch and peak memory of a whole fit and backtest, each size in its own process."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.speed import Stopwatch
from tsl import Forecaster
from tsl.studies.tables import markdown

SIZES = ((1_000, 500), (10_000, 500), (1, 100_000), (1, 1_000_000))


def measure(series: int, steps: int) -> dict[str, float]:
    torch.set_num_threads(1)
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(np.array([f"s{i}" for i in range(series)], object), steps),
            "ds": np.tile(pd.date_range("1900", periods=steps, freq="h"), series),
            "y": np.random.default_rng(0).normal(size=(series, steps)).cumsum(axis=1).ravel(),
        }
    )
    watch, start = Stopwatch(), time.process_time()
    Forecaster(trainer={"max_epochs": 2, "callbacks": [watch]}).fit(frame)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB
    return {
        "s per epoch": min(watch.seconds),
        "s in all": time.process_time() - start,
        "peak GB": peak,
    }


def apart(series: int, steps: int) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, series, steps).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/scale"))
    ledger = Ledger(parser.parse_args().out)
    for series, steps in SIZES:
        ledger.record({"series": series, "steps": steps}, partial(apart, series, steps))
    print(markdown(ledger.frame().sort_values(["series", "steps"])))


if __name__ == "__main__":
    main()
