"""Xie and Wu 2024: correcting a trend + ARMA forecast against refitting, simulated and real."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.signal import lfilter

from datamodules.series.series import Series
from tsl.evaluation.plots import acf_figure, canvas, normality_figure
from tsl.models.classical.trend_arma import TrendArma, estimate
from tsl.studies.write_up import write_up

OUT = Path("runs/trend-arma")
STEPS = 5


def points_of(model: TrendArma, y: np.ndarray) -> np.ndarray:
    return model.filter(Series.of_values(y, STEPS), None).points


def forecasts(y: np.ndarray, **choices: Any) -> dict[tuple[str, int], np.ndarray]:
    """Return the forecasts of what is left of the last five rows, after 0 to 4 of them arrive."""
    known = len(y) - STEPS
    first, found = estimate(y[:known], **choices), {}
    for new in range(STEPS):
        models = {"corrected": first}
        if new:
            models["ARMA refitted"] = first.with_arma_refitted(y[: known + new])
            models["all refitted"] = estimate(y[: known + new], **choices)
        for method, model in models.items():
            found[method, new] = points_of(model, y)[known + new, : STEPS - new]
    return found


def monte_carlo(paths: int) -> pd.DataFrame:
    t, rows = np.arange(1, 106), []
    for seed in range(paths):
        y = (
            3
            + 2 * t
            + t**2
            + lfilter([1, 0.15], [1, -0.7], np.random.default_rng(seed).normal(size=155))[50:]
        )
        for (method, new), forecast in forecasts(y, degree=2, order=(1, 1)).items():
            errors = y[100 + new :] - forecast
            rows.append(
                {
                    "method": method,
                    "new rows": new,
                    "MAE": np.abs(errors).mean(),
                    "MSE": np.mean(errors**2),
                }
            )
    return pd.DataFrame(rows).groupby(["new rows", "method"], as_index=False).mean()


def shanghai(path: Path) -> None:
    y = pd.read_csv(path).close.to_numpy()
    model = estimate(y[:-STEPS])
    print(model.describe(), "\n")
    rows = [
        {
            "method": method,
            "new rows": new,
            "forecasts": " ".join(f"{value:.3f}" for value in forecast),
        }
        for (method, new), forecast in forecasts(y).items()
    ]
    t = np.arange(1, len(y) + 1)
    trend = Polynomial(model.trend)(t)
    figure, (axis,) = canvas()
    axis.plot(t, np.c_[y, trend], label=["close", "trend"])
    axis.plot(t[-STEPS:], points_of(model, y)[-STEPS - 1], "o", label="forecast")
    axis.set(title="Shanghai Composite, 2023", xlabel="trading day")
    axis.legend(frameon=False)
    write_up(OUT, "shanghai", pd.DataFrame(rows), figure)
    write_up(OUT, "residual-correlations", figure=acf_figure((y - trend)[:-STEPS]))
    write_up(
        OUT, "innovations", figure=normality_figure([(y - points_of(model, y)[:-1, 0])[:-STEPS]])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(os.environ.get("TSL_DATA", "data"), "shanghai", "shanghai_composite_2023.csv")
    parser.add_argument("--shanghai", type=Path, default=default, help="CSV with a `close` column")
    parser.add_argument("--paths", type=int, default=1000)
    args = parser.parse_args()
    if args.shanghai.is_file():
        shanghai(args.shanghai)
    else:
        print(f"No {args.shanghai}, so no Shanghai study; docs/data.md says how to make the file.")
    write_up(OUT, "monte-carlo", monte_carlo(args.paths))


if __name__ == "__main__":
    main()
