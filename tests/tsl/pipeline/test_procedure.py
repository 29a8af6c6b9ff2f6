"""The forecast sees all rows, the scores see no test row, and no series is left out."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.simulate import QUICK, autoregressive, frame_of
from tsl import Forecaster, InputError, Windowed


def shop(name, size, rows):
    days = np.arange(200)[-rows:]
    y = size * (100 + 20 * np.sin(2 * np.pi * days / 7) + autoregressive([], rows, size))
    return frame_of(y, start=pd.Timestamp("2020") + pd.Timedelta(days=days[0]), unique_id=name)


SHOPS = pd.concat([shop(f"s{k}", k + 1, 200) for k in range(8)])


@pytest.mark.parametrize("model", ["lstm", "linear", "nbeats", "regression", "trees", "auto"])
def test_a_new_series_of_any_size_is_forecast(model):
    ninth = shop("new", 30, 67)
    fitted = Forecaster(model, horizon=7, jobs=1, trainer={"max_epochs": 4}).fit(SHOPS)
    ahead = fitted.update(ninth[:1]).update(ninth[1:60]).predict().query("unique_id == 'new'")
    truth = ninth.y[60:].to_numpy()
    assert np.abs(ahead.forecast - truth).mean() < 0.5 * np.abs(ninth.y[59] - truth).mean()


def test_a_short_series_among_many_is_forecast_by_the_pooled_model():
    short = shop("short", 3, 16)
    fitted = Forecaster(horizon=7).fit(pd.concat([SHOPS, short[:9]]))
    ahead = fitted.predict().query("unique_id == 'short'")
    assert np.abs(ahead.forecast - short.y[9:].to_numpy()).mean() < 15  # Naive: about 60
    assert "naive" not in " ".join(fitted.metrics["notes"])


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 9])
def test_a_lone_series_of_a_few_rows_is_forecast(rows, tmp_path):
    ahead = Forecaster(horizon=4).fit(frame_of(10.5 + np.arange(rows)), out=tmp_path).predict()
    assert ahead.forecast.between(9 + rows - 1, 9 + rows + 5).all()
    assert (ahead["lo-90"] < ahead["hi-90"]).all()


def test_only_catching_up_learns_from_the_last_rows():
    x = np.random.default_rng(0).normal(size=500)
    y = np.where(np.arange(500) < 400, 0, 5 * x) + autoregressive([], 500, 1)
    x[-1], y[-1] = 3, np.nan
    flags = {"future": "x", "outliers": "keep", "order": 0}
    late, early = (
        Forecaster("regression", catch_up=on, **flags).fit(frame_of(y, x=x)).predict().forecast[0]
        for on in (True, False)
    )
    assert late > early + 1.5


class BothWays(nn.Module):
    def __init__(self, features, outputs):
        super().__init__()
        self.lstm = nn.LSTM(features, 4, batch_first=True, bidirectional=True)
        self.readout = nn.Linear(8, outputs)
        nn.init.zeros_(self.readout.weight)  # which would hide the leak at the start

    def forward(self, x):
        return self.readout(self.lstm(x)[0])


class Attending(nn.Module):
    masked = False

    def __init__(self, features, outputs):
        super().__init__()
        self.embed, self.readout = nn.Linear(features, 8), nn.Linear(8, outputs)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)

    def forward(self, x):
        mask = torch.ones(x.shape[1], x.shape[1]).triu(1).bool() if self.masked else None
        return self.readout(self.layer(self.embed(x), mask))


class Masked(Attending):
    masked = True


@pytest.mark.parametrize("module", [BothWays, Attending])
def test_a_module_that_looks_ahead_is_refused(shops, module):
    with pytest.raises(InputError, match="looks ahead.*Windowed"):
        Forecaster(module).fit(shops)


def test_a_masked_transformer_is_accepted(shops):
    assert len(Forecaster(Masked, **QUICK).fit(shops).predict()) == 2


def test_a_window_model_gets_the_head_and_is_stored(shops, tmp_path):
    def make(features, outputs):
        return nn.Sequential(nn.Flatten(), nn.Linear(14 * features, outputs))

    backbone = Windowed(make, 14)
    model = Forecaster(backbone, horizon=3, order=2, past="visits").fit(shops, out=tmp_path)
    assert model.metrics["order"] == 2
    assert model.metrics["test"]["mse"] < model.metrics["naive"]["mse"]
    assert Forecaster.load(tmp_path, backbone=backbone).predict().equals(model.predict())
