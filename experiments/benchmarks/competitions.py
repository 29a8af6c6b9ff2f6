"""M3, Tourism and ETTh1 beside statsforecast and neuralforecast. Times are processor time."""

import argparse
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from datamodules.benchmarks.ett import etth1_standard
from experiments.benchmarks.contests import SETS, Contest, contest
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.peers import neural_peer, numbered
from tsl import Forecaster
from tsl.studies.tables import markdown

STATISTICAL = ("SeasonalNaive", "AutoTheta", "AutoETS")
PEERS = (*STATISTICAL, "NHITS", "NBEATS", "PatchTST", "iTransformer")
ETT_HORIZON, ETT_TRAIN, ETT_HELD_OUT = 96, 8_640, 2_880
# The paper's PatchTST for ETTh1 (Nie et al. 2023). The peer's own default would take hours.
PATCHTST = {"input_size": 336, "hidden_size": 16, "n_heads": 4, "linear_hidden_size": 128}
PATCHTST |= {"max_steps": 1_000, "windows_batch_size": 128}
# The paper's iTransformer for ETTh1 (Liu et al. 2024): 10 epochs of 32 windows, stopped early.
ITRANSFORMER = {"input_size": 96, "hidden_size": 256, "d_ff": 256, "n_series": 7}
ITRANSFORMER |= {"max_steps": 2_600, "val_check_steps": 260, "windows_batch_size": 32}
ETT_PEERS: dict[str, dict[str, Any]] = {
    "PatchTST": PATCHTST | {"val_check_steps": 250},
    "iTransformer": ITRANSFORMER | {"learning_rate": 1e-4, "scaler_type": "identity"},
}
RUNS = [
    *product(SETS, ("auto", *STATISTICAL, "NHITS")),
    *product(["M3 monthly"], ("nbeats", "NBEATS", "theta", "ets")),
    *product(["ETTh1"], ("auto", "linear", "patchtst", "PatchTST", "itransformer", "iTransformer")),
]


def peer_forecast(model: str, data: Contest, seed: int) -> pd.DataFrame:
    frame = data.frame(dated=False)
    if model in STATISTICAL:
        from statsforecast import StatsForecast, models

        peer = StatsForecast([getattr(models, model)(season_length=data.period)], freq=1)
        ahead: Any = peer.forecast(df=frame, h=data.horizon, level=[90])
    else:
        from neuralforecast import NeuralForecast
        from neuralforecast.losses.pytorch import MAE

        own = {"loss": MAE(), "scaler_type": "identity", "early_stop_patience_steps": -1}
        network = neural_peer(
            model,
            data.horizon,
            seed,
            input_size=2 * data.horizon,
            start_padding_enabled=True,
            **own,
        )
        peer = NeuralForecast([network], freq=1)
        peer.fit(frame)
        ahead = peer.predict()
    return ahead.rename(columns=lambda name: name.removeprefix(f"{model}-")).rename(
        columns={model: "forecast"}
    )


def on_contest(data: Contest, model: str, seed: int) -> dict[str, float]:
    if model in PEERS:
        return data.scores(peer_forecast(model, data, seed))
    forecaster = Forecaster(model, horizon=data.horizon, seed=seed, jobs=1)
    return data.scores(forecaster.fit(data.frame()).predict())


def standardised_ett(develop: bool) -> pd.DataFrame:
    """Return the usual protocol's rows. To `develop`, its validation rows stand in for the test."""
    return etth1_standard().frame[: ETT_TRAIN + (2 - develop) * ETT_HELD_OUT]


def on_ett(wide: pd.DataFrame, model: str, seed: int, **flags: Any) -> dict[str, float]:
    if model in PEERS:
        from neuralforecast import NeuralForecast

        frame = numbered(
            wide.melt("date", var_name="unique_id", value_name="y").drop(columns="date")
        )
        network = neural_peer(model, ETT_HORIZON, seed, **ETT_PEERS[model])
        rows = NeuralForecast([network], freq=1).cross_validation(
            frame, n_windows=None, val_size=ETT_HELD_OUT, test_size=ETT_HELD_OUT
        )
        return {"MSE": float(((rows.y - rows[model]) ** 2).mean())}
    share = ETT_HELD_OUT / len(wide)
    protocol = {"target": "all", "horizon": ETT_HORIZON, "split": (1 - 2 * share, share)}
    forecaster = Forecaster(model, catch_up=False, seed=seed, jobs=1, **protocol, **flags)
    rows = forecaster.fit(wide).predictions
    whole = rows.cutoff <= rows.ds.max() - pd.Timedelta(hours=ETT_HORIZON)
    return {"MSE": float(((rows.y - rows.forecast)[whole] ** 2).mean())}


def measure(data: str, model: str, seed: int, develop: bool) -> dict[str, Any]:
    if data == "ETTh1":
        work = partial(on_ett, standardised_ett(develop))
    else:
        work = partial(on_contest, contest(data, develop))
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(model, seed) | {"seconds": time.process_time() - start}


def report(runs: pd.DataFrame) -> str:
    groups = runs.drop(columns="kind").groupby(["data", "model"])
    table = groups.mean().assign(seed=groups.size()).rename(columns={"seed": "seeds"})
    table = table.reindex([run for run in RUNS if run in table.index])
    lines = [markdown(table.reset_index())]
    if {(name, model) for name in SETS for model in ("auto", STATISTICAL[0])} <= set(table.index):
        for score in ("MASE", "interval score"):
            scores = table[score].unstack().loc[list(SETS)]
            ratio = np.exp(np.log(scores.auto / scores.SeasonalNaive).mean())
            lines.append(f"{score}, auto ÷ seasonal Naive: geometric mean {ratio:.3f}")
        lines.append(f"Seconds: {table.seconds.unstack().loc[list(SETS)].sum().round().to_dict()}")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/competitions"))
    parser.add_argument("--data", nargs="+", default=[*SETS, "ETTh1"], choices=[*SETS, "ETTh1"])
    parser.add_argument("--models", nargs="*", default=[model for _, model in RUNS])
    parser.add_argument("--seeds", type=int, default=3, help="of auto; the others run one")
    parser.add_argument("--develop", action="store_true", help="leave the hold-outs alone")
    args = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    ledger = Ledger(args.out / "develop" if args.develop else args.out)
    for seed, (data, model) in product(range(args.seeds), RUNS):
        if data in args.data and model in args.models and (seed == 0 or model == "auto"):
            key = {"data": data, "model": model, "seed": seed}
            kind = {"kind": "peer" if model in PEERS else "tsl"}  # file names may ignore case
            ledger.record(key | kind, partial(measure, data, model, seed, args.develop))
    print(report(ledger.frame()))


if __name__ == "__main__":
    main()
