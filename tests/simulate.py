"""Processes whose truth is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tsl.runs.codec import encode

QUICK = {"trainer": {"max_epochs": 2}, "hidden": 10}


def autoregressive(alpha, rows, seed=0):
    shocks = np.random.default_rng(seed).normal(size=rows + 100)
    return lfilter([1], np.r_[1, -np.asarray(alpha, float)], shocks)[100:]


def frame_of(y, frequency="D", start="2020-01-01", **columns):
    return pd.DataFrame(
        {"ds": pd.date_range(start, periods=len(y), freq=frequency), "y": y, **columns}
    )


def growing_season():
    """Return 126 months of a trend with AR(1) noise, times a yearly season."""
    t = np.arange(126)
    return (100 + t + 2 * autoregressive([0.7], 126)) * (1 + 0.2 * np.sin(t * np.pi / 6))


def stored(forecaster):
    """Return the text and the bytes of all that a forecaster knows of its model and its series."""
    run = forecaster._fitted
    return encode([run.predictor, [shard.state() for shard in run.shards]])


def panel_with_moves(moves):
    """Return series s0, s1, ... whose moves are these columns."""
    levels = 1_000 + moves.cumsum(axis=0)
    parts = (frame_of(y, unique_id=f"s{number}") for number, y in enumerate(levels.T))
    return pd.concat(parts, ignore_index=True)


def error_in(stderr):
    """Return the one line of a mistake, which follows any notes."""
    *notes, last = stderr.splitlines()
    assert last.startswith("error: ") and not any(note.startswith("error") for note in notes)
    return last
