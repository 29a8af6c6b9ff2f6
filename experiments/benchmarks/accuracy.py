"""Accuracy and time of `--model auto` against six peers, on ten data sets at two horizons."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from experiments.benchmarks.cases import CASES
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.peers import NEURAL, STATISTICAL, peer_backtest, stride


def scored_mse(backtest: pd.DataFrame, column: str, rows: int, horizon: int) -> float:
    """Return the MSE over the cutoffs that every model shares; `cutoff` is a row number."""
    from_last = rows - 1 - horizon - backtest.cutoff
    kept = backtest[(from_last >= 0) & (from_last % stride(rows, horizon) == 0)]
    return float(((kept.y - kept[column]) ** 2).mean())


def measure_peer(data: str, horizon: int, model: str, seed: int, out: Path) -> dict[str, Any]:
    frame = CASES[data].load()
    start = time.process_time()
    backtest = peer_backtest(model, frame, horizon, CASES[data].season, seed)
    seconds = time.process_time() - start
    if seed == 0:  # the audit benchmark reads these
        backtest.to_parquet(out / f"{data}-{horizon}-{model}.parquet")
    rows = len(frame) // frame.unique_id.nunique()
    return {"mse": scored_mse(backtest, model, rows, horizon), "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/accuracy"))
    parser.add_argument("--data", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--models", nargs="*", default=[*STATISTICAL, *NEURAL])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    ledger = Ledger(args.out)
    for seed in range(args.seeds):
        for data in args.data:
            for horizon in (1, CASES[data].long_horizon):
                for model in args.models:
                    if seed == 0 or model not in STATISTICAL:
                        key = {"data": data, "horizon": horizon, "model": model, "seed": seed}
                        ledger.record(
                            key, partial(measure_peer, data, horizon, model, seed, args.out)
                        )


if __name__ == "__main__":
    main()
