"""The data sets that ship with statsmodels, read from its files since importing it is slow."""

from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from datamodules.benchmarks import Benchmark


def shipped(name: str) -> pd.DataFrame:
    spec = find_spec("statsmodels")
    assert spec is not None and spec.origin is not None
    return pd.read_csv(Path(spec.origin).parent / "datasets" / name / f"{name}.csv")


def co2() -> Benchmark:
    """Weekly CO2 at Mauna Loa, 1958-2001, with gaps filled forward."""
    return Benchmark(shipped("co2").ffill(), "co2")


def macro() -> Benchmark:
    """Quarterly US macroeconomic series, 1959-2009."""
    frame = shipped("macrodata").drop(columns=["year", "quarter"])
    frame["date"] = pd.date_range("1959", periods=len(frame), freq="QS")
    return Benchmark(frame, "realgdp", past=("realcons", "realinv", "unemp", "tbilrate"))
