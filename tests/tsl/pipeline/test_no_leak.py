"""Changing the future never changes a past forecast."""

from itertools import cycle

import numpy as np
import pytest
from torch import nn

from datamodules.batches import normalisation
from tests.simulate import QUICK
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
