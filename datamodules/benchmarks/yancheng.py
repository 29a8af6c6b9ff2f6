"""Daily car registrations in Yancheng, summed over five brands (Tianchi competition 231641)."""

import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote("yancheng", "ljv006/tianchi/be36be292ec0d4bac12766b8541474051f57810f/input")


def yancheng() -> Benchmark:
    brands = pd.read_csv(REMOTE.fetch("train_20171215.txt"), sep="\t")
    days = brands.groupby(["date", "day_of_week"], as_index=False).cnt.sum()
    return Benchmark(days, "cnt", future=("day_of_week",))
