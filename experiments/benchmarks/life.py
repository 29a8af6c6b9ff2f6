"""Series that change after the fit: forecast each week, update with it, and never refit.

The cases are the files in `$TSL_DATA/../cases/life`, whose `expected.json` gives their limits.
"""

import argparse
import json
import logging
import os
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from experiments.benchmarks.changes import NOISE
from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.studies.tables import markdown

SYSTEMS: dict[str, dict[str, Any]] = {
    "default": {},
    "fast": {"model": "auto", "preset": "fast"},
    "good": {"model": "auto"},
}
LEAST_COVERAGE = 0.75
WIDEST = 2.5  # times what the noise needs


def lived(forecaster: Forecaster, frame: pd.DataFrame, fit_until: Any, rows: int) -> pd.DataFrame:
    """Return the later rows with their forecasts, which are made and updated so many at a time."""
    given = frame.drop(columns="truth")
    forecaster.fit(given[given.ds <= fit_until])
    times = given.ds[given.ds > fit_until].unique()
    forecasts = []
    for first in range(0, len(times), rows):
        new = given[given.ds.isin(times[first : first + rows])]
        forecasts.append(forecaster.predict(plan=new.drop(columns="y")))
        forecaster.update(new)
    return frame.merge(pd.concat(forecasts), on=["unique_id", "ds"])


def scores_of(rows: pd.DataFrame) -> dict[str, float]:
    needed = 2 * NormalDist().inv_cdf(0.95) * NOISE * rows.truth.sum()
    return {
        "wape": np.abs(rows.forecast - rows.truth).sum() / rows.truth.sum(),
        "coverage": rows.y.between(rows["lo-90"], rows["hi-90"]).mean(),
        "width": (rows["hi-90"] - rows["lo-90"]).sum() / needed,
    }


def measure(path: Path, case: dict[str, Any], system: str) -> dict[str, Any]:
    forecaster = Forecaster(**SYSTEMS[system], **case["settings"])
    rows = lived(forecaster, pd.read_csv(path, parse_dates=["ds"]), case["fit_until"], 7)
    scores = scores_of(rows[(rows.unique_id == "a") & (rows.ds >= case["scored_from"])])
    intervals_hold = scores["coverage"] >= LEAST_COVERAGE and scores["width"] <= WIDEST
    return scores | {"passes": bool(scores["wape"] <= case["largest_wape"] and intervals_hold)}


def main() -> None:
    default_folder = Path(os.environ.get("TSL_DATA", "data"), "..", "cases", "life")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=default_folder)
    parser.add_argument("--out", type=Path, default=Path("runs/life"))
    parser.add_argument("--systems", nargs="+", default=list(SYSTEMS))
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    cases = json.loads((args.cases / "expected.json").read_text("utf-8"))
    ledger = Ledger(args.out)
    for system in args.systems:
        for name, case in cases.items():
            key = {"case": Path(name).stem, "system": system}
            ledger.record(key, partial(measure, args.cases / name, case, system))
    print(markdown(ledger.frame().round(3)))


if __name__ == "__main__":
    main()
