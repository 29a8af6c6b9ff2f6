"""Wall times of whole commands, each as a ratio to what it cannot avoid. Run on an idle machine."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.contests import contest
from experiments.benchmarks.ledger import Ledger
from tsl.studies.tables import markdown

READ = """
import time, pandas, tsl, datamodules.sources
peak = lambda: int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])
before, start = peak(), time.perf_counter()
{}
print(time.perf_counter() - start, peak() - before)
"""


def seconds(folder: Path, *arguments: str, repeats: int = 3) -> float:
    def once() -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def tsl(folder: Path, line: str, repeats: int = 3) -> float:
    return seconds(folder, "-m", "tsl", *line.split(), repeats=repeats)


def train(folder: Path) -> tuple[float, float]:
    return tsl(folder, "train"), seconds(folder, "-c", "import torch, pytorch_lightning")


def forecast(model: str, imports: str, folder: Path) -> tuple[float, float]:
    tsl(folder, f"train --model {model} --report false --out run", 1)
    return tsl(folder, "forecast run --data co2"), seconds(folder, "-c", f"import {imports}")


def jobs(flags: str, folder: Path) -> tuple[float, float]:
    contest("M3 monthly", develop=True).frame().to_parquet(folder / "m3.parquet")
    shared, alone = (
        tsl(folder, f"train {flags} --report false --jobs {n} --out {n}", 1) for n in (2, 1)
    )
    if (folder / "1/forecast.csv").read_text() != (folder / "2/forecast.csv").read_text():
        raise RuntimeError("The forecasts depend on --jobs.")
    return shared, alone


def reading(folder: Path, rows: int, call: str) -> list[float]:
    """Return the seconds and the kilobytes that one call takes, at the best of three."""
    if not (path := folder / f"{rows}.csv").exists():
        ids = np.repeat([f"shop {k}" for k in range(rows // 5_000)], 5_000)
        days = np.tile(pd.date_range("2000", periods=5_000).strftime("%Y-%m-%d"), rows // 5_000)
        y = np.random.default_rng(0).gamma(9, size=rows).round(2)
        pd.DataFrame({"unique_id": ids, "ds": days, "y": y}).to_csv(path, index=False)
    code = READ.format(call.format(repr(str(path))))
    runs = (subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(3))
    return min(list(map(float, run)) for run in runs)


def against_pandas(folder: Path) -> tuple[float, float]:
    calls = ("tsl.read({})", "pandas.read_csv({}, parse_dates=['ds'])")
    ours, theirs = (reading(folder, 5_000_000, call)[0] for call in calls)
    return ours, theirs


def growth(which: int, folder: Path) -> tuple[float, float]:
    large, small = (reading(folder, rows, "tsl.read({})")[which] for rows in (5_000_000, 500_000))
    return large, small


MEASURES: dict[str, Callable[[Path], tuple[float, float]]] = {
    "train": train,
    "forecast-lstm": partial(forecast, "lstm", "torch, pandas, scipy.signal"),
    "forecast-theta": partial(forecast, "theta", "pandas, scipy.signal"),
    "read": against_pandas,
    "read-time-growth": partial(growth, 0),
    "read-memory-growth": partial(growth, 1),
    "jobs-auto": partial(jobs, "--data m3.parquet --model auto --horizon 18"),
    "jobs-arima": partial(jobs, "--data yahoo --model arima"),
}


def measure(name: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        ours, other = MEASURES[name](Path(folder))
    return {"measured": ours, "against": other, "ratio": ours / other}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/commands"))
    parser.add_argument("--only", nargs="+", default=list(MEASURES), choices=list(MEASURES))
    args = parser.parse_args()
    ledger = Ledger(args.out)
    for name in args.only:
        ledger.record({"measure": name}, partial(measure, name))
    print(markdown(ledger.frame()))


if __name__ == "__main__":
    main()
