"""Audits of one-step backtests by statsforecast and neuralforecast on the four data sets."""

import argparse
from pathlib import Path
from statistics import geometric_mean

import pandas as pd

from experiments.benchmarks.accuracy import backtest_path, measure_peer
from experiments.benchmarks.cases import CORE
from tsl import audit
from tsl.studies.tables import markdown


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/accuracy"), help="keeps the backtests"
    )
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    rows, ratios = [], []
    for data in CORE:
        for model in ("AutoETS", "AutoARIMA", "LSTM", "NHITS"):
            if not (path := backtest_path(out, data, 1, model)).exists():
                measure_peer(data, 1, model, 0, out)
            found = audit(pd.read_parquet(path)).metrics
            tried = found["tried"]
            gain = f"{1 - tried['mse_after'] / tried['mse_before']:.1%}"
            verdict = "proven" if found["corrected"] else "not proven"
            figures = {
                "MSE": tried["mse_before"],
                "order": tried["order"],
                "gain": gain,
                "p": f"{tried['p_value']:.2g}",
            }
            ratios.append(tried["mse_after"] / tried["mse_before"])
            rows.append({"data": data, "model": model} | figures | {"verdict": verdict})
    print(markdown(pd.DataFrame(rows)))
    print(f"MSE ratio: geometric mean {geometric_mean(ratios):.4f}, worst {max(ratios):.4f}")


if __name__ == "__main__":
    main()
