"""Loads and oil temperature of two transformers, by hour and by quarter hour (Zhou et al. 2021)."""

from functools import partial

import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote("ett", "zhouhaoyi/ETDataset/1d16c8f4/ETT-small")
# The long-horizon protocol trains on 12 months of 30 days, validates on 4 and tests on 4.
TRAINING = pd.Timedelta(days=360)
PROTOCOL = pd.Timedelta(days=600)


def transformer(file: str) -> Benchmark:
    return Benchmark(pd.read_csv(REMOTE.fetch(file), parse_dates=["date"]), "OT")


def standardised(file: str) -> Benchmark:
    """Return the protocol's rows, with every column in standard scores of its training rows."""
    wide = transformer(file).frame.set_index("date")
    age = wide.index - wide.index[0]
    training = wide[age < TRAINING]
    scores = (wide[age < PROTOCOL] - training.mean()) / training.std(ddof=0)
    return Benchmark(scores.reset_index(), "all")


etth1 = partial(transformer, "ETTh1.csv")
etth2 = partial(transformer, "ETTh2.csv")
ettm1 = partial(transformer, "ETTm1.csv")
ettm2 = partial(transformer, "ETTm2.csv")
etth1_standard = partial(standardised, "ETTh1.csv")
etth2_standard = partial(standardised, "ETTh2.csv")
ettm1_standard = partial(standardised, "ETTm1.csv")
ettm2_standard = partial(standardised, "ETTm2.csv")
