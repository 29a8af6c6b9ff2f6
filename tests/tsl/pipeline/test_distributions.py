"""Quantiles and intervals, against processes whose distribution is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster, InputError
from tsl.models.tabular import model as tabular

DECILES = [k / 10 for k in range(1, 10)]


@pytest.mark.parametrize("horizon", [24, 168])
@pytest.mark.parametrize("model", ["linear", "trees"])
def test_the_width_stays_steady_under_updates_in_blocks(model, horizon):
    rows, alpha = 3000, 0.8
    hours = np.arange(rows + 20 * horizon)
    frame = frame_of(50 + 5 * np.sin(hours * np.pi / 12) + autoregressive([alpha], len(hours)), "h")
    forecaster = Forecaster(model, horizon=horizon, level=80, split="0.7,0.3").fit(frame[:rows])
    true_widths = 2 * norm.ppf(0.9) * np.sqrt(np.cumsum(alpha ** (2 * np.arange(horizon))))
    for start in range(rows, len(frame), horizon):
        ahead = forecaster.update(frame[start : start + horizon]).predict()
    ratios = (ahead["hi-80"] - ahead["lo-80"]) / true_widths
    assert ratios.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("model", ["trees", "quantile-net"])
def test_the_spread_follows_the_hour_and_a_covariate(model):
    random, hours = np.random.default_rng(0), np.arange(4024)
    storm = 1.0 * (random.random(len(hours)) < 0.3)
    storm[-24:] = hours[-24:] % 2
    deviation = np.where(hours % 24 < 12, 1, 3) * (1 + storm)
    y = np.where(hours < 4000, 100 + deviation * random.normal(size=len(hours)), np.nan)
    forecaster = Forecaster(model, horizon=24, future="storm", split="0.8,0.2")
    ahead = forecaster.fit(frame_of(y, "h", storm=storm)).predict(quantiles=[0.1, 0.9])
    widths = (ahead["q0.9"] - ahead["q0.1"]).groupby(deviation[-24:]).mean()
    assert widths.is_monotonic_increasing
    assert widths[6] > 2.5 * widths[1]  # 6 in truth, and 1 with one spread for the series


@pytest.fixture(scope="module", params=["ses", "trees"])
def updated(request):
    frame = frame_of(20 + autoregressive([0.7], 500) ** 3)
    forecaster = Forecaster(request.param, horizon=5, level="50,90", head="online")
    return forecaster.fit(frame[:300]).update(frame)


@given(st.lists(st.integers(1, 999), min_size=2, max_size=8, unique=True))
def test_quantiles_never_cross(updated, thousandths):
    ahead = updated.predict(quantiles=[k / 1000 for k in thousandths])
    in_order = ahead[[f"q{k / 1000:g}" for k in sorted(thousandths)]]
    assert (np.diff(in_order) >= 0).all()


def test_quantiles_are_the_ends_of_the_intervals(updated):
    ahead = updated.predict(level=80, quantiles=np.array([0.9, 0.1]))
    assert list(ahead)[3:] == ["lo-80", "hi-80", "q0.9", "q0.1"]
    np.testing.assert_allclose(ahead[["q0.1", "q0.9"]], ahead[["lo-80", "hi-80"]])
    with pytest.raises(InputError, match="between 0 and 1"):
        updated.predict(quantiles=90)


def test_rare_demand_has_its_mean_as_the_forecast_and_zero_as_the_median():
    y = 4.0 * (np.random.default_rng(0).random((6, 500)) < 0.25)
    frame = pd.concat([frame_of(values, unique_id=k) for k, values in enumerate(y)])
    ahead = Forecaster("quantile-net", horizon=3).fit(frame).predict(quantiles=[0.5, 0.9])
    assert ahead.forecast.mean() == pytest.approx(1, abs=0.35)
    assert (ahead["q0.5"].median(), ahead["q0.9"].median()) == (0, pytest.approx(4, abs=1))


def test_a_costly_model_is_scored_at_fewer_origins_to_the_same_forecasts(shops, monkeypatch):
    monkeypatch.setattr(tabular, "MOST_FORECASTS", 60)
    every = Forecaster("trees", horizon=3, catch_up=False).fit(shops).predictions
    assert len(every) > 150  # the papers' protocol keeps every origin
    few = Forecaster("trees", horizon=3).fit(shops)
    both = few.predictions.merge(every, on=["unique_id", "ds", "cutoff"])
    assert 40 <= len(both) == len(few.predictions) <= 60
    np.testing.assert_allclose(both.backbone_x, both.backbone_y)  # one has a tracking head
    assert few.metrics["test"]["ipe_total"] == 0  # no two errors are in a row
