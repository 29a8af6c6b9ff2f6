"""Hourly loads and oil temperature of an electricity transformer (Zhou et al. 2021)."""

import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote("ett", "zhouhaoyi/ETDataset/1d16c8f4/ETT-small")


def etth1() -> Benchmark:
    return Benchmark(pd.read_csv(REMOTE.fetch("ETTh1.csv"), parse_dates=["date"]), "OT")
