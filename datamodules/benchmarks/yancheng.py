"""Daily car registrations in Yancheng, summed over five brands (Tianchi competition 231641)."""

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote("yancheng", "ljv006/tianchi/be36be292ec0d4bac12766b8541474051f57810f/input")


def yancheng() -> Benchmark:
    brands = pd.read_csv(REMOTE.fetch("train_20171215.txt"), sep="\t")
    days = brands.groupby(["date", "day_of_week"], as_index=False).cnt.sum()
    # The file skips closed days, which cannot be foreseen: the days to come follow the week.
    steps = np.arange(1, limits.HORIZON + 1)
    last = days.iloc[-1]
    coming = pd.DataFrame(
        {"date": last.date + steps, "day_of_week": (last.day_of_week + steps - 1) % 7 + 1}
    )
    return Benchmark(pd.concat([days, coming], ignore_index=True), "cnt", future=("day_of_week",))
