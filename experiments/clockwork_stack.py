"""Liu and Zheng: how to train a Clockwork RNN, how it compares, and stacking it with VARX."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.benchmarks.berlin import REMOTE
from tsl import Forecaster
from tsl.evaluation.plots import canvas
from tsl.models.ensemble.clocks import forecasts_by_period, period_of
from tsl.models.ensemble.weights import combination_weights
from tsl.studies.tables import spread
from tsl.studies.write_up import write_up

OUT = Path("runs/clockwork-stack")
SEEDS = range(10)
PAPER: dict[str, Any] = {
    "split": "0.5,0.25",
    "hidden": 160,
    "order": 0,
    "lr": 0.001,
    "catch_up": False,
    "outliers": "keep",
}


def rmse(data: str, **flags: Any) -> pd.Series:
    fits = (Forecaster(seed=seed, **PAPER | flags).fit(data) for seed in SEEDS)
    return pd.Series([np.sqrt(fit.metrics["test"]["mse"]) for fit in fits])


def two_clocks(seed: int) -> pd.DataFrame:
    """Forecast Berlin's monthly mean from the daily file and from the monthly one."""
    # The first half trains the members, the next quarter the combiner, and the last one tests.
    flags = PAPER | {"split": "0.4,0.1", "seed": seed}
    daily = Forecaster("cwrnn", horizon=31, past="none", **flags).fit("berlin").predictions
    roles = {"target": "air_temperature_mean", "past": "pressure,wind_speed"}
    monthly = (
        Forecaster("varx", **flags | roles).fit(REMOTE.fetch("dataset-monthly.csv")).predictions
    )
    months = period_of(monthly.ds.to_numpy("datetime64[us]").astype(np.int64), "month")
    rows = monthly.set_axis(months).rename(columns={"forecast": "varx"})
    rows = rows.assign(cwrnn=forecasts_by_period(daily, "month")).dropna()
    members, half = rows[["cwrnn", "varx"]], len(rows) // 2
    weights = combination_weights(members.sub(rows.y, axis=0).to_numpy()[:half])
    return rows.assign(stack=members @ weights).iloc[half:]


def main() -> None:
    training = [
        {
            "init": init,
            "optimiser": optimiser,
            "RMSE": spread(rmse("macro", model="cwrnn", init=init, optimizer=optimiser)),
        }
        for init, optimiser in product(("standard", "xavier"), ("rmsprop", "adam"))
    ]
    write_up(OUT, "initialisation", pd.DataFrame(training))
    models = ("cwrnn", "rnn", "lstm", "varx", "stack")
    write_up(
        OUT,
        "macro",
        pd.DataFrame(
            {"model": m, "RMSE": spread(rmse("macro", model=m, init="standard"))} for m in models
        ),
    )

    runs, names = [two_clocks(seed) for seed in SEEDS], ["cwrnn", "varx", "stack"]
    errors = pd.DataFrame([np.sqrt((run[names].sub(run.y, axis=0) ** 2).mean()) for run in runs])
    figure, (axis,) = canvas()
    for name in ("y", *names):
        axis.plot(runs[0].ds, runs[0][name], label="actual" if name == "y" else name)
    axis.set(title="Berlin's monthly mean temperature", ylabel="°C")
    axis.legend(frameon=False)
    write_up(
        OUT,
        "berlin",
        pd.DataFrame({"model": name, "RMSE": spread(errors[name])} for name in names),
        figure,
    )


if __name__ == "__main__":
    main()
