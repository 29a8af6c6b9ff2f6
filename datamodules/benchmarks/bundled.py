"""The data sets that ship with statsmodels."""

import pandas as pd
from statsmodels.datasets import co2 as mauna_loa
from statsmodels.datasets import macrodata

from datamodules.benchmarks import Benchmark


def co2() -> Benchmark:
    """Weekly CO2 at Mauna Loa, 1958-2001, with gaps filled forward."""
    return Benchmark(mauna_loa.load_pandas().data.ffill().rename_axis("date"), "co2")


def macro() -> Benchmark:
    """Quarterly US macroeconomic series, 1959-2009."""
    frame = macrodata.load_pandas().data.drop(columns=["year", "quarter"])
    frame["date"] = pd.date_range("1959", periods=len(frame), freq="QS")
    return Benchmark(frame, "realgdp", past=("realcons", "realinv", "unemp", "tbilrate"))
