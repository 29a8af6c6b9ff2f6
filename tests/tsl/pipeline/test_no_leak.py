"""Changing the future never changes a past forecast."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from torch import nn

from datamodules.batches import normalisation
from tests.simulate import QUICK, frame_of
from tsl import Forecaster
from tsl.backbones import BACKBONES


def leaks(frame, model, transform, horizon):
    """Change every value from some test row on, refit, and compare the forecasts made before it."""
    random = np.random.default_rng(horizon)
    day = frame.ds.iloc[random.integers(123, 145)]
    changed = frame.copy()
    changed.loc[frame.ds >= day, ["y", "visits"]] += 50 * random.normal(
        size=((frame.ds >= day).sum(), 2)
    )
    flags = {
        "transform": transform,
        "horizon": horizon,
        "order": 2,
        "past": "visits",
        "future": "promo",
    }
    first, second = (
        Forecaster(model, **flags, **QUICK).fit(data).predictions for data in (frame, changed)
    )
    columns, earlier = ["forecast", "backbone", "lo-90", "hi-90"], first.cutoff < day
    assert not first[columns][~earlier].equals(second[columns][~earlier])
    return not first[columns][earlier].equals(second[columns][earlier])


# A backbone and a transform would each leak on its own, so not every pair is needed.
CASES = [
    (model, transform, horizon)
    for horizon, models in ((1, list(BACKBONES)), (4, list(BACKBONES)[::-1]))
    for model, transform in zip(models, cycle(normalisation.TRANSFORMS))
]


@pytest.mark.parametrize(("model", "transform", "horizon"), CASES)
def test_no_leak(shops, model, transform, horizon):
    assert not leaks(shops, model, transform, horizon)


@pytest.mark.parametrize("model", ["trees", "quantile-net"])
def test_the_table_does_not_leak(shops, model):
    assert not leaks(shops, model, "auto", 9)


class Peeking(nn.Linear):
    def forward(self, x):
        return super().forward(x.roll(-1, dims=1))


def test_a_backbone_that_peeks_is_caught(shops, monkeypatch):
    monkeypatch.setattr("tsl.training.network.check_causal", lambda *_: None)
    assert leaks(shops, Peeking, "diff", 1)


def test_a_normalisation_that_peeks_is_caught(shops, monkeypatch):
    monkeypatch.setitem(
        normalisation.TRANSFORMS,
        "diff",
        lambda norm, earlier, y: (np.r_[y[1:], y[-1]], np.ones(len(y))),
    )
    assert leaks(shops, "mlp", "diff", 1)


def sharing_shocks(spans):
    """Series with the same shocks, whose absolute mean is 4, over these (first, stop) days."""
    y = 100 + np.random.default_rng(0).normal(0, 5, 400)
    parts = (frame_of(y + k, unique_id=f"s{k}")[slice(*span)] for k, span in enumerate(spans))
    return pd.concat(parts, ignore_index=True)


APART = {
    "end": [(0, 400)] * 3 + [(0, 250)] * 3,
    "begin": [(0, 400)] * 3 + [(200, 400), (315, 400), (340, 400), (397, 400)],
    "both": [(0, 60), (0, 330), (30, 400), (100, 380), (0, 400), (0, 400), (350, 400)],
}


@pytest.mark.parametrize("model", ["trees", "lstm"])
@pytest.mark.parametrize("spans", APART)
def test_no_later_row_of_another_series_is_learnt_from(spans, model):
    frame = sharing_shocks(APART[spans])
    first = Forecaster(model, horizon=2, **QUICK).fit(frame)
    day = first.predictions.cutoff.min() + pd.Timedelta(days=3)
    second = Forecaster(model, horizon=2, **QUICK).fit(
        frame.assign(y=frame.y + 20 * (frame.ds > day))
    )
    before, after = (
        one.predictions[one.predictions.cutoff <= day].drop(columns="y") for one in (first, second)
    )
    pd.testing.assert_frame_equal(before, after)
    assert set(first.predict().unique_id) == set(frame.unique_id)
    long_enough = {f"s{k}" for k, (a, b) in enumerate(APART[spans]) if b - a > 20 and b > 60}
    assert set(first.predictions.unique_id) == long_enough


def test_short_series_cannot_beat_the_noise_that_the_long_ones_share():
    rows = Forecaster("auto", preset="fast").fit(sharing_shocks(APART["end"])).predictions
    short = rows[rows.unique_id == "s5"]
    assert len(short) == 50
    assert (short.y - short.forecast).abs().mean() > 0.95 * (short.y - 105).abs().mean()
