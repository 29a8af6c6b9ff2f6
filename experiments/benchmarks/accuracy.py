"""Accuracy and time of `--model auto` against six peers, on ten data sets at two horizons.

Every model gets the same frame of `unique_id, ds, y` and one thread; times are processor time.
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.peers import NEURAL, STATISTICAL, peer_backtest, stride
from tsl import Forecaster
from tsl.studies.tables import markdown

PEERS = (*STATISTICAL, *NEURAL)
FITTED_PEERS = list(PEERS[2:])


def scored_mse(backtest: pd.DataFrame, column: str, rows: int, horizon: int) -> float:
    """Return the MSE over the cutoffs that every model shares; `cutoff` is a row number."""
    from_last = rows - 1 - horizon - backtest.cutoff
    kept = backtest[(from_last >= 0) & (from_last % stride(rows, horizon) == 0)]
    return float(((kept.y - kept[column]) ** 2).mean())


def backtest_path(out: Path, data: str, horizon: int, model: str) -> Path:
    return out / f"{data}-{horizon}-{model}.parquet"


def measure_peer(data: str, horizon: int, model: str, seed: int, out: Path) -> dict[str, Any]:
    frame = CASES[data].load()
    start = time.process_time()
    backtest = peer_backtest(model, frame, horizon, CASES[data].season, seed)
    seconds = time.process_time() - start
    if seed == 0:  # the audit benchmark reads these
        backtest.to_parquet(backtest_path(out, data, horizon, model))
    rows = len(frame) // frame.unique_id.nunique()
    return {"mse": scored_mse(backtest, model, rows, horizon), "seconds": seconds}


def measure_ours(data: str, horizon: int, model: str, seed: int, out: Path) -> dict[str, Any]:
    """Measure `auto`, or `auto` with no calendar features. The head is scored by taking it off."""
    frame = CASES[data].load()
    start = time.process_time()
    backtest = (
        Forecaster("auto", horizon=horizon, seed=seed, calendar=model == "auto", jobs=1)
        .fit(frame)
        .predictions
    )
    seconds = time.process_time() - start
    dates = pd.Index(frame.ds.unique())
    backtest = backtest.assign(cutoff=dates.get_indexer(backtest.cutoff))
    mse, headless = (
        scored_mse(backtest, name, len(dates), horizon) for name in ("forecast", "backbone")
    )
    return {"mse": mse, "headless": headless, "seconds": seconds}


def report(runs: pd.DataFrame) -> str:
    cases = [(data, horizon) for data, case in CASES.items() for horizon in (1, case.long_horizon)]
    mse, headless, seconds = (
        runs.pivot_table(name, ["data", "horizon"], "model").reindex(cases)
        for name in ("mse", "headless", "seconds")
    )
    best = mse[list(PEERS)].min(axis=1, skipna=False)
    table = mse[[*PEERS, "auto"]].assign(
        **{"÷ best peer": mse.auto / best, "head off": headless.auto / best}
    )
    if "no-calendar" in mse:
        table["no calendar"] = mse["no-calendar"] / best
    lines = [
        f"{name}: wins {(ratio < 1).sum()} of {ratio.count()}, worst {ratio.max():.3f}, "
        f"geometric mean {np.exp(np.log(ratio).mean()):.3f}"
        for name, ratio in table.iloc[:, len(PEERS) + 1 :].items()
    ]
    times = seconds[[*FITTED_PEERS, "auto"]].assign(
        share=seconds.auto / seconds[FITTED_PEERS].sum(axis=1, skipna=False)
    )
    counts = runs.groupby(["model", "data", "horizon"]).size().groupby("model").agg(["min", "max"])
    tables = [
        table.reset_index(),
        times.round(2).reset_index(),
        counts.add_suffix(" seeds").reset_index(),
    ]
    return "\n".join([*map(markdown, tables), *lines])


def main() -> None:
    models = ["auto", "no-calendar", *PEERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--data", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--models", nargs="*", default=models, choices=models)
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    ledger = Ledger(args.out)
    for seed, data, long, model in product(
        range(args.seeds), args.data, (False, True), args.models
    ):
        if seed == 0 or model == "auto" or model in NEURAL:
            key = {
                "data": data,
                "horizon": CASES[data].long_horizon if long else 1,
                "model": model,
                "seed": seed,
            }
            ledger.record(
                key, partial(measure_peer if model in PEERS else measure_ours, **key, out=args.out)
            )
    if set(ledger.frame().model) >= {"auto", *PEERS}:
        print(report(ledger.frame()))


if __name__ == "__main__":
    main()
