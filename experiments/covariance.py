"""Divilkovskiy, Strijov and Yakovlev: the way back under noise, and against LSTM and SARIMA."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsl import Forecaster
from tsl.evaluation.plots import canvas
from tsl.models.covariance.reconstruction import covariance_of, reconstruct
from tsl.studies.write_up import write_up

OUT = Path("runs/covariance")
WINDOWS = (20, 10, 15, 6, 12, 8, 18, 4)
NOISES = (0, 0.001, 0.01, 0.05, 0.1)
MODELS: dict[str, dict[str, Any]] = {
    "LSTM on covariances": {"model": "covariance"},
    "BiLSTM on covariances": {"model": "covariance", "bidirectional": True},
    "LSTM": {"model": "lstm"},
    "SARIMA": {"model": "arima"},
    "Naive": {"model": "naive"},
}


def reconstruction_error(noise: float, count: int) -> float:
    random = np.random.default_rng(0)
    points, windows = random.normal(size=(1000, 20, 4)), WINDOWS[:count]
    jolts = random.normal(0, noise, (len(WINDOWS), 1000, 4, 4))
    jolts = (jolts + jolts.swapaxes(2, 3)) / np.sqrt(2)
    matrices = [
        covariance_of(points[:, -w:]) + jolt for w, jolt in zip(windows, jolts, strict=False)
    ]
    return float(np.abs(reconstruct(points[:, :-1], matrices, windows) - points[:, -1]).mean())


def sines() -> pd.DataFrame:
    """Return three noisy sums of sines with shared periods, like the paper's synthetic series."""
    random, t = np.random.default_rng(0), np.arange(1500)[:, None, None]
    waves = random.uniform(0.5, 1.5, (3, 3)) * np.sin(
        2 * np.pi * t / [12, 29, 71] + random.uniform(0, 6, (3, 3))
    )
    return pd.DataFrame(
        waves.sum(axis=2) + random.normal(0, 0.1, (1500, 3)), columns=["y", "a", "b"]
    )


def mse(data: Any, **flags: Any) -> float:
    fits = (
        Forecaster(order=0, seed=seed, catch_up=False, outliers="keep", **flags).fit(data)
        for seed in range(3)
    )
    return float(np.mean([fit.metrics["test"]["mse"] for fit in fits]))


def main() -> None:
    errors = pd.DataFrame(
        {f"K = {k}": [reconstruction_error(n, k) for n in NOISES] for k in (2, 4, 8)}, NOISES
    )
    figure, (axis,) = canvas(width=6)
    axis.plot(errors, "o-", label=list(errors))
    axis.set(
        title="Error of the recovered point", xlabel="noise added to the matrices", ylabel="MAE"
    )
    axis.legend(frameon=False)
    write_up(OUT, "reconstruction", errors.reset_index(names="noise"), figure)
    rows = [
        {
            "model": name,
            "sines": mse(sines(), past="a,b", **flags),
            "berlin": mse("berlin", **flags),
        }
        for name, flags in MODELS.items()
    ]
    write_up(OUT, "forecasts", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
