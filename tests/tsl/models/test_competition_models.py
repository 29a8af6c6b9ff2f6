import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.exponential_smoothing.ets import ETSModel
from statsmodels.tsa.forecasting.theta import ThetaModel

from datamodules.numerics.stacked import ById
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from tests.simulate import frame_of, growing_season
from tsl import Forecaster, catalogue
from tsl.models.classical.components import Components
from tsl.models.classical.croston import Demand
from tsl.models.classical.smoothers import Smoothers, SmootherState
from tsl.models.classical.state_space import Form
from tsl.models.ensemble.evidence import Evidence
from tsl.models.interface import Request

Y = growing_season()


def test_the_filter_is_statsmodels_ets():
    season = np.array([3.0, -1, 2, -4])
    form = Form(0.4, 0.1, 0.2, 0.9, False, Components(100, 1, season))
    rows = Rows.of([Series.of_values(Y, 3)])
    model = Smoothers("ets", 4, ById(rows.ids, SmootherState.of([form], 4)))
    forecast, _ = model.run(rows, model.start(rows), Request(rows.origins_from(0)))
    start = {"initial_level": 100, "initial_trend": 1, "initial_seasonal": season}
    peer = ETSModel(pd.Series(Y), "add", "add", True, "add", 4, "known", **start).smooth(
        [0.4, 0.1, 0.2, 0.9]
    )
    np.testing.assert_allclose(
        np.r_[forecast.point[:-1, 0], forecast.point[-1]],
        np.r_[peer.fittedvalues, peer.forecast(3)],
    )


def test_theta_and_ets_agree_with_statsmodels():
    peers = {
        "theta": ThetaModel(Y, period=12).fit(use_mle=True).forecast(6),
        "ets": ETSModel(pd.Series(Y), "mul", "add", False, "mul", 12).fit(disp=False).forecast(6),
    }
    for model, expected in peers.items():
        ahead = Forecaster(model, horizon=6, order=0).fit(frame_of(Y, "MS")).predict()
        np.testing.assert_allclose(ahead.forecast, expected, rtol=0.02)


@pytest.mark.parametrize(("tsb", "rate"), [(False, 0.75 * 4 / 2), (True, 4 * 0.3125)])
def test_croston_by_hand(tsb, rate):
    state = Demand(*(np.array([value]) for value in (tsb, False, 0.5, 2.0, 1.0, 0)))
    rates, _ = state.along(Rows.of([Series.of_values([0, 0, 6, 0])]).values)
    assert rates[-1] == rate


def test_seasonal_naive():
    ahead = Forecaster("seasonal-naive", horizon=14, order=0).fit(frame_of(Y, "MS")).predict()
    assert ahead.forecast.tolist() == np.resize(Y[-12:], 14).tolist()


def test_weights_leave_the_prior_as_the_evidence_grows():
    errors = np.random.default_rng(0).normal(size=(20_000, 2)) * [
        1,
        1.25,
    ]  # too close for a few to tell
    evidence = (Evidence(errors, np.zeros((20_000, 5)), np.array([n])) for n in (1, 1e5))
    few, many = (each.weights(np.ones(2)) for each in evidence)
    assert (few[0], many[0]) == pytest.approx((0.5, 1 / (1 + 1.25**-2)), abs=0.015)


def test_auto_repeats_itself_and_names_what_the_budget_left_out(shops):
    first, again = (Forecaster("auto", seed=3).fit(shops).predict() for _ in range(2))
    assert first.equals(again)
    assert "no time for" in Forecaster("auto", budget=0).fit(shops).metrics["model"]


def test_the_manuals_new_model(tmp_path, monkeypatch, shops):
    page = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text("utf-8")
    source, entry = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    module = type(sys)("tsl.models.drift")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(source, vars(module))
    monkeypatch.setitem(catalogue.CATALOGUE, *eval(f"{{{entry}}}", vars(catalogue)).popitem())
    Forecaster("drift", horizon=2, order=0).fit(frame_of(2.0 * np.arange(50)), out=tmp_path)
    assert Forecaster.load(tmp_path).predict().forecast.tolist() == pytest.approx([100, 102])
