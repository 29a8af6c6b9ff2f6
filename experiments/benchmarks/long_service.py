"""Does a run slow down with age? Time a day's save and monitor after 50 and 5,000 publishes."""

import argparse
import logging
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tsl import Forecaster
from tsl.studies.tables import markdown

FITTED_DAYS = 400
TIMED_DAYS = 9  # once round the merging of files


def sales(series: int, days: int) -> pd.DataFrame:
    dates = pd.date_range("2000-01-03", periods=days)
    week = 1 + 0.3 * (dates.day_of_week > 4)
    y = np.random.default_rng(0).poisson(100 * week, (series, days))
    index = pd.MultiIndex.from_product([range(series), dates], names=["unique_id", "ds"])
    return pd.DataFrame({"y": y.ravel()}, index).reset_index()


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed_day(folder: Path, rows: pd.DataFrame) -> dict[str, float]:
    model = Forecaster.load(folder)
    model.update(rows).predict(publish=True)
    return {
        "save": seconds_of(lambda: model.save(folder)),
        "load and monitor": seconds_of(lambda: Forecaster.load(folder).monitor()),
        "monitor": seconds_of(model.monitor),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("--horizon", type=int, default=7)
    parser.add_argument("--publishes", type=int, nargs="+", default=[50, 5_000])
    parser.add_argument("--no-report", action="store_true")
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    frame = sales(args.series, FITTED_DAYS + max(args.publishes) + TIMED_DAYS)
    days = [rows for _, rows in frame.groupby("ds")]
    model = Forecaster("ses", horizon=args.horizon, report=not args.no_report)
    model.fit(pd.concat(days[:FITTED_DAYS]))
    table = []
    for publishes, rows in enumerate(days[FITTED_DAYS:], 1):
        model.update(rows).predict(publish=True)
        if publishes not in args.publishes:
            continue
        with TemporaryDirectory() as name:
            folder = Path(name)
            model.save(folder)
            later = days[FITTED_DAYS + publishes :][:TIMED_DAYS]
            times = pd.DataFrame([timed_day(folder, rows) for rows in later])
            files = len(list(folder.rglob("*.parquet")))
        table.append({"publishes": publishes, "files": files} | dict(times.apply(median)))
    print(markdown(pd.DataFrame(table)))


if __name__ == "__main__":
    main()
