"""Backtests by statsforecast and neuralforecast on the last fifth of each series."""

import logging
import warnings
from typing import Any

import pandas as pd

STATISTICAL = ("Naive", "SeasonalNaive", "AutoETS", "AutoARIMA")
NEURAL = ("LSTM", "NHITS")
CONTEXT = 32
LONGEST_FITTED_SEASON = 24  # AutoETS takes no longer one, and AutoARIMA needs hours for it


def stride(rows: int, horizon: int) -> int:
    """Return the spacing of the scored cutoffs: all of them at horizon 1, else about 100."""
    return 1 if horizon == 1 else max(1, (rows - int(0.8 * rows)) // 100)


def numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with row numbers for dates, which spares the peers the trading calendar."""
    return frame.assign(ds=frame.groupby("unique_id").cumcount()).reset_index(drop=True)


def neural_peer(name: str, horizon: int, seed: int, **overrides: Any) -> Any:
    """Return a neuralforecast model with its own defaults, MSE loss and early stopping."""
    from neuralforecast import models
    from neuralforecast.losses.pytorch import MSE

    for logger in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(logger).setLevel(logging.ERROR)
    settings = {
        "input_size": max(CONTEXT, 2 * horizon),
        "loss": MSE(),
        "scaler_type": "standard",
        "val_check_steps": 50,
        "early_stop_patience_steps": 3,
        "random_seed": seed,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
        "logger": False,
    }
    return getattr(models, name)(h=horizon, **settings | overrides)


def peer_backtest(
    name: str, frame: pd.DataFrame, horizon: int, season: int, seed: int
) -> pd.DataFrame:
    """Return a peer's cross-validation frame. It is fitted once, on rows before the test split."""
    frame = numbered(frame)
    rows = int(frame.ds.max()) + 1
    test = rows - int(0.8 * rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name in NEURAL:
            from neuralforecast import NeuralForecast

            validation = rows - test - int(0.6 * rows)
            peer = NeuralForecast([neural_peer(name, horizon, seed)], freq=1)
            return peer.cross_validation(frame, n_windows=None, val_size=validation, test_size=test)

        from statsforecast import StatsForecast, models

        if name != "SeasonalNaive" and season > LONGEST_FITTED_SEASON:
            season = 1
        model = getattr(models, name)(**({} if name == "Naive" else {"season_length": season}))
        step = stride(rows, horizon)
        windows = (test - horizon) // step + 1
        return StatsForecast([model], freq=1).cross_validation(
            df=frame, h=horizon, n_windows=windows, step_size=step, refit=False
        )
