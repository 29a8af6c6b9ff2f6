"""Loads and oil temperature of two transformers, by hour and by quarter hour (Zhou et al. 2021)."""

from functools import partial

import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote("ett", "zhouhaoyi/ETDataset/1d16c8f4/ETT-small")


def transformer(file: str) -> Benchmark:
    return Benchmark(pd.read_csv(REMOTE.fetch(file), parse_dates=["date"]), "OT")


etth1 = partial(transformer, "ETTh1.csv")
etth2 = partial(transformer, "ETTh2.csv")
ettm1 = partial(transformer, "ETTm1.csv")
ettm2 = partial(transformer, "ETTm2.csv")
