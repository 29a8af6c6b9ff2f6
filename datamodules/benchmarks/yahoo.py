"""Opening prices of 50 stocks, 2007-2016 (Zhang, Aggarwal and Qi 2017)."""

import pandas as pd

from datamodules.benchmarks import Benchmark
from datamodules.benchmarks.download import Remote

REMOTE = Remote(
    "yahoo",
    "z331565360/State-Frequency-Memory-stock-prediction/"
    "d61fa1eba1f0a2b98366a184c625e25fd85f762e/dataset/price_long_50",
)
COLUMNS = ["Date", "Open", "High", "Low", "Close", "Volume", "Adj Close"]


def yahoo() -> Benchmark:
    stocks = [
        pd.read_csv(REMOTE.fetch(name), usecols=COLUMNS, parse_dates=["Date"]).assign(
            unique_id=name.removesuffix(".csv")
        )
        for name in REMOTE.names()
    ]
    return Benchmark(pd.concat(stocks, ignore_index=True), "Open")
