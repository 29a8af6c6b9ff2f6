"""Troublesome histories with a known future: typos, stock-outs, closing days and the like.

They are the files in the folders of `$TSL_DATA/../cases`, whose `expected.json` gives their limits.
"""

import argparse
import json
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.studies.tables import markdown

SYSTEMS: dict[str, dict[str, Any]] = {
    "default": {},
    **{preset: {"model": "auto", "preset": preset} for preset in ("fast", "good", "best")},
}
KINDS = ("series", "calendar")


def cases_folder() -> Path:
    return Path(os.environ.get("TSL_DATA", "data"), "..", "cases")


@dataclass(frozen=True)
class Trouble:
    path: Path
    expected: dict[str, Any]


def troubles_in(folder: Path) -> Iterator[Trouble]:
    for name, expected in json.loads((folder / "expected.json").read_text("utf-8")).items():
        yield Trouble(folder / name, expected)


def measure(trouble: Trouble, system: str) -> dict[str, Any]:
    expected = trouble.expected
    forecaster = Forecaster(**SYSTEMS[system], **expected["settings"], jobs=1).fit(trouble.path)
    error = np.abs(forecaster.predict().forecast.to_numpy() - expected["future"]).mean()
    share = float(error / expected["largest_mae"])
    return {"error ÷ limit": share, "passes": share <= 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=cases_folder())
    parser.add_argument("--kinds", nargs="+", default=KINDS, help="the folders")
    parser.add_argument("--out", type=Path, default=Path("runs/troubles"))
    parser.add_argument("--systems", nargs="+", default=["default", "fast", "good"])
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    ledger = Ledger(args.out)
    for system in args.systems:
        for kind in args.kinds:
            for trouble in troubles_in(args.cases / kind):
                key = {"case": trouble.path.stem, "system": system}
                ledger.record(key, partial(measure, trouble, system))
    errors = ledger.frame().pivot(index="case", columns="system", values="error ÷ limit")
    print(markdown(errors.round(2).reset_index()))


if __name__ == "__main__":
    main()
