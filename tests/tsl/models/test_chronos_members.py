"""Pretrained models as members of `best`."""

import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from tests.pretrained import untrained_bolt, untrained_chronos_2
from tests.simulate import frame_of
from tsl import Forecaster, InputError
from tsl.models.pretrained import chronos, weights
from tsl.runs.codec import Record
from tsl.runs.migrations.to_format_4_models import model_of

BEST = {"model": "auto", "preset": "best", "trainer": {"max_epochs": 1}}


class Rule:
    """Stands in for a pretrained model, whose median is a function of the contexts."""

    quantiles = (0.01, 0.5, 0.99)
    model_context_length = 8_192
    inner_model = torch.zeros(1)  # for its dtype

    def __init__(self, median):
        self.median = median
        self.asked = 0

    def predict(self, cross_learning):
        raise AssertionError("only its signature is read")

    def predict_quantiles(self, tasks, horizon, probabilities):
        self.asked += 1
        medians = torch.tensor(self.median(tasks[0]["target"]))[:, None, None]
        return [medians + 0.1 * torch.tensor(norm.ppf(probabilities)).expand(horizon, -1)], None


@pytest.fixture
def hub(monkeypatch):
    rules = {
        "last": Rule(lambda y: y[:, -1]),
        "mean": Rule(lambda y: np.nanmean(y, axis=1)),
        "amazon/chronos-2": Rule(lambda y: y[:, -1]),
        "amazon/chronos-bolt-small": Rule(lambda y: y[:, -1]),
    }
    loaded = set()

    def weights_of(name, *_):
        loaded.add(name)
        return weights.Weights(rules[name], name[-12:])

    monkeypatch.setattr(chronos, "weights_of", weights_of)
    chronos.answers().clear()
    return SimpleNamespace(rules=rules, loaded=loaded)


def walks(series=30, rows=300):
    steps = np.random.default_rng(0).normal(size=(series, rows))
    frames = [frame_of(100 + y).assign(unique_id=f"s{k}") for k, y in enumerate(steps.cumsum(1))]
    return pd.concat(frames, ignore_index=True)


def weights_in(forecaster):
    ensemble = forecaster._fitted.predictor.pipeline.model
    return dict(zip(ensemble.members, ensemble.weights[0], strict=True))


def test_several_are_weighed_by_their_held_out_errors(hub):
    """The last value is a random walk's best forecast, and its mean a poor one."""
    shares = weights_in(Forecaster(**BEST, pretrained="last,mean", horizon=2).fit(walks()))
    assert shares["last"] > 0.25
    assert "mean" not in shares
    assert sum(shares.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ({}, "amazon/chronos-2"),
        ({"pretrained": "amazon/chronos-bolt-small"}, "amazon/chronos-bolt-small"),
    ],
)
def test_only_the_named_model_is_loaded(hub, flags, name):
    fitted = Forecaster(**BEST, **flags, split="0.8,0.2").fit(walks(1, 40))
    assert hub.loaded == {name}
    assert name in weights_in(fitted)


def test_the_backtest_scores_what_predict_gives(hub):
    """Without catching up, the model of the backtest is that of a fit on the rows before it."""
    frame = walks()
    flags = BEST | {"pretrained": "last", "horizon": 3, "catch_up": False, "outliers": "keep"}
    backtest = Forecaster(**flags, split="0.6,0.2").fit(frame).predictions
    cutoffs = backtest.cutoff.unique()
    assert 1 < len(cutoffs) < 20

    earlier = Forecaster(**flags, split="0.75,0.25").fit(frame[frame.ds <= cutoffs[0]])
    assert weights_in(earlier)["last"] > 0.25
    for cutoff in cutoffs:
        earlier.update(frame[frame.ds <= cutoff])
        both = backtest[backtest.cutoff == cutoff].merge(earlier.predict(), on=["unique_id", "ds"])
        assert len(both) >= 30
        np.testing.assert_allclose(both.forecast_x, both.forecast_y, rtol=1e-6)
        if cutoff == cutoffs[0]:  # later, the intervals have also learnt from the origins between
            np.testing.assert_allclose(both["hi-90_x"], both["hi-90_y"], rtol=1e-6)


def test_it_sits_out_updates_and_is_stored(hub, tmp_path):
    frame = walks()
    fitted = Forecaster(**BEST, pretrained="last", report=False)
    fitted.fit(frame[frame.ds < frame.ds.unique()[250]], out=tmp_path)
    asked = hub.rules["last"].asked
    loaded = Forecaster.load(tmp_path).update(frame)
    assert hub.rules["last"].asked == asked
    pd.testing.assert_frame_equal(loaded.predict(), fitted.update(frame).predict())
    assert hub.rules["last"].asked == asked + 1


def test_model_chronos_takes_one_name(hub):
    with pytest.raises(InputError, match="name one, or average them"):
        Forecaster("chronos", pretrained="last,mean").fit(walks(1, 40))


def test_real_pipelines_and_their_fine_tuned_copies_are_members(tmp_path):
    names = [untrained_bolt(tmp_path / "bolt"), untrained_chronos_2(tmp_path / "second")]
    fitted = Forecaster(**BEST, pretrained=names, fine_tune=True, split="0.8,0.2").fit(walks(2, 60))
    losses = fitted._fitted.predictor.pipeline.model.losses
    assert {*names, *(f"{name}, fine-tuned" for name in names)} <= {*losses}
    assert np.isfinite(fitted.predict().forecast).all()


def test_the_pretrained_member_of_a_run_in_format_3_is_costly():
    members = {
        "Theta": Record("per-series", {"models": {}}),
        "Chronos-2": Record("chronos", {"pretrained": "amazon/chronos-2", "most_answers": 300}),
    }
    migrated = model_of(Record("ensemble", {"members": members})).fields
    assert migrated["costly"] == ("Chronos-2",)
    assert migrated["members"]["Chronos-2"].fields == {"pretrained": "amazon/chronos-2"}


def test_a_slow_one_leaves_the_others_their_time_to_catch_up(hub, monkeypatch):
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 1_000 * hub.rules["last"].asked)
    fitted = Forecaster(**BEST, pretrained="last").fit(walks())
    assert "no time" not in fitted.summary()
