"""Test scores of the default model on the four data sets: the head, covariates, intervals."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster
from tsl.studies.tables import markdown

# name: data, seeds, flags
RUNS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "co2": ("co2", 5, {}),
    "co2, horizon 7": ("co2", 1, {"horizon": 7}),
    "berlin with weather": ("berlin", 5, {}),
    "berlin with weather, order 0": ("berlin", 5, {"order": 0}),
    "berlin with weather, horizon 7": ("berlin", 1, {"horizon": 7}),
    "berlin with the raw weather columns": (
        "berlin",
        5,
        {"past": "pressure,wind_direction,wind_speed"},
    ),
    "berlin alone": ("berlin", 5, {"past": "none"}),
    "berlin alone, order 0": ("berlin", 5, {"past": "none", "order": 0}),
    "yancheng with weekday": ("yancheng", 5, {}),
    "yahoo": ("yahoo", 1, {}),
    "yahoo, horizon 7": ("yahoo", 1, {"horizon": 7}),
    "yahoo, transform none": ("yahoo", 1, {"transform": "none"}),
    "yahoo, transform none, order 0": ("yahoo", 1, {"transform": "none", "order": 0}),
    "auto: co2": ("co2", 5, {"model": "auto"}),
    "auto: berlin with weather": ("berlin", 5, {"model": "auto"}),
    "auto: yancheng with weekday": ("yancheng", 5, {"model": "auto"}),
    "auto: yahoo": ("yahoo", 5, {"model": "auto"}),
}


def measure(data: str, seed: int, flags: dict[str, Any]) -> dict[str, Any]:
    metrics = Forecaster(seed=seed, **flags).fit(data).metrics
    return {
        "MSE": metrics["test"]["mse"],
        "Naive": metrics["naive"]["mse"],
        "90% coverage": 100 * metrics["all_steps"]["coverage"]["90"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/reference"))
    parser.add_argument("--runs", nargs="+", default=list(RUNS), choices=list(RUNS), metavar="RUN")
    args = parser.parse_args()
    ledger = Ledger(args.out)
    for name in args.runs:
        data, seeds, flags = RUNS[name]
        for seed in range(seeds):
            ledger.record({"run": name, "seed": seed}, partial(measure, data, seed, flags))
    groups = ledger.frame().groupby("run")
    table = groups.mean().assign(seed=groups.size()).rename(columns={"seed": "seeds"})
    print(markdown(table.reindex(args.runs).reset_index()))


if __name__ == "__main__":
    main()
