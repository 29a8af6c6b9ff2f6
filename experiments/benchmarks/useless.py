"""What the model of effects costs clean series whose covariates and holidays do nothing."""

import argparse
import logging
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.orders import pinball
from experiments.benchmarks.switches import CORRECTIONS, RULES
from experiments.benchmarks.troubles import SYSTEMS
from tsl import Forecaster

# The rows, the horizon and the season of each clock.
CLOCKS = {"D": (800, 14, 7), "W": (260, 8, 52), "MS": (96, 6, 12)}
DECILES = np.arange(1, 10) / 10
SWITCHES = (RULES["responses"], CORRECTIONS["intervals by the plan"])


def clean_series(seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a season around a wandering level, with AR(1) noise, and its settings."""
    random = np.random.default_rng(seed)
    clock = list(CLOCKS)[seed % len(CLOCKS)]
    rows, horizon, season = CLOCKS[clock]
    level = 200 * np.exp(random.normal(0, random.uniform(0, 0.01), rows).cumsum())
    wave = 1 + random.uniform(0, 0.3) * np.sin(2 * np.pi * np.arange(rows) / season)
    noise = lfilter(
        [random.uniform(0.02, 0.1)], [1, -random.uniform(0, 0.6)], random.normal(size=rows)
    )
    frame = pd.DataFrame({"ds": pd.date_range("2016", periods=rows, freq=clock)})
    frame["y"] = level * wave * np.exp(noise)
    frame["price"] = random.uniform(8, 12, rows // 4).repeat(4)
    frame["offer"] = 1.0 * (random.random(rows) < 0.15)
    cause = {"holidays": "US"} if seed % 2 else {"future": "price,offer"}
    return frame, {"horizon": horizon, **cause}


def scores(seed: int, system: str) -> dict[str, float]:
    frame, settings = clean_series(seed)
    history, future = frame[: -settings["horizon"]], frame[-settings["horizon"] :]
    forecaster = Forecaster(**SYSTEMS[system], **settings, split="0.8,0.2", jobs=1).fit(history)
    forecast = forecaster.predict(plan=future.drop(columns="y"), quantiles=DECILES.tolist())
    y = future.y.to_numpy()
    losses = [pinball(y, forecast[f"q{p:g}"].to_numpy(), p) for p in DECILES]
    return {"MAE": np.abs(y - forecast.forecast).mean(), "quantile loss": float(np.mean(losses))}


def measure(seed: int, system: str) -> dict[str, float]:
    with ExitStack() as stack:
        for switch in SWITCHES:
            stack.enter_context(switch())
        without = scores(seed, system)
    return {name: score / without[name] for name, score in scores(seed, system).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/useless"))
    parser.add_argument("--system", default="fast", choices=SYSTEMS)
    parser.add_argument("--series", type=int, default=200)
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    ledger = Ledger(args.out / args.system)
    for seed in range(args.series):
        ledger.record({"seed": seed}, partial(measure, seed, args.system))
    ratios = ledger.frame().drop(columns="seed")
    print(f"With the new terms over without: {np.exp(np.log(ratios).mean()).round(4).to_dict()}")
    print(f"Series whose forecast changed: {int((ratios.MAE != 1).sum())} of {len(ratios)}")


if __name__ == "__main__":
    main()
