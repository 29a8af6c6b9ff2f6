"""Naive's errors are a series' moves, so summing a process gives a model with just those errors."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.tsa.api import ARIMA
from statsmodels.tsa.api import VAR as TheirVAR

from tests.simulate import panel_with_moves
from tsl import Forecaster
from tsl.autoregression.fit import lagged
from tsl.heads.arma import ARMA
from tsl.heads.var import DENSE_ROOTS, VAR, largest_root

PLAIN = {"outliers": "keep", "calendar": False, "report": False}
BLIND = {"model": "mlp", "lags": 0, "transform": "diff", "trainer": {"max_epochs": 3}, "warmup": 1}


def shocks(rows, series, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, series))


def following(noise):
    """Each odd series' move follows the last of the series before it."""
    moves = noise.copy()
    moves[1:, 1::2] += 1.5 * moves[:-1, 0::2]
    return moves


def corrections(head, errors):
    past = np.stack([lagged(own, head.lags)[:-1] for own in errors.T], axis=1)
    parameters = head.fit(past, errors[..., None])
    tensors = {name: torch.tensor(value) for name, value in parameters.items()}
    return parameters, head.correction(tensors, torch.tensor(past)).numpy()[..., 0]


def mse_over_innovations(moves, noise, **flags):
    forecaster = Forecaster(**{"model": "naive"} | PLAIN | flags).fit(panel_with_moves(moves))
    return forecaster.metrics["test"]["mse"] / np.mean(noise[int(0.8 * len(noise)) :] ** 2)


@pytest.mark.parametrize(("series", "flags"), [(2, {}), (2, BLIND), (200, {})])
def test_var_reaches_the_innovations_where_one_series_follows_another(series, flags):
    noise = shocks(800, series)
    assert mse_over_innovations(following(noise), noise, head="var", **flags) < 1.03
    if series == 2:
        assert mse_over_innovations(following(noise), noise, head="fixed", **flags) > 1.8


def test_var_finds_what_a_hundred_series_share():
    noise, common = shocks(800, 100), shocks(800, 1, seed=1)
    moves = noise + 0.5 * lfilter([1], [1, -0.9], common, axis=0)
    assert mse_over_innovations(moves, noise + 0.5 * common, head="var") < 1.05


@pytest.mark.parametrize("flags", [{}, BLIND])
def test_arma_reaches_the_innovations_of_a_moving_average(flags):
    noise = shocks(1500, 1)
    moves = lfilter([1, 0.9], [1], noise, axis=0)
    assert mse_over_innovations(moves, noise, head="arma", **flags) < 1.02
    assert mse_over_innovations(moves, noise, order=1, **flags) > 1.25


@pytest.mark.parametrize("head", ["var", "arma"])
@pytest.mark.parametrize(("rows", "series"), [(1000, 2), (300, 60)])
def test_white_errors_cost_next_to_nothing(head, rows, series):
    noise = shocks(rows, series, seed=1)
    assert mse_over_innovations(noise, noise, head=head) < 1.003


def test_var_agrees_with_statsmodels():
    truth = np.array([[[0.5, 0.3], [-0.4, 0.2]], [[-0.2, 0.25], [0.3, 0.2]]])
    errors = shocks(3000, 2)
    for t in range(2, len(errors)):
        errors[t] += truth[0] @ errors[t - 1] + truth[1] @ errors[t - 2]
    theirs = TheirVAR(errors).fit(2, trend="n")
    head = VAR()
    parameters, ours = corrections(head, errors)
    np.testing.assert_allclose(head.matrices(parameters)[:2], theirs.coefs, atol=0.003)
    np.testing.assert_allclose(ours[2:], theirs.fittedvalues, atol=0.02)
    found = head.diagnostics(parameters, ["a", "b"])
    assert found["order"] == 2
    assert found["largest_root"] == pytest.approx(1 / np.abs(theirs.roots).min(), abs=0.003)
    assert [found["strongest_links"][0][key] for key in ("from", "to", "lag")] == ["a", "b", 1]


def test_the_root_of_a_large_var_is_that_of_its_companion_matrix():
    matrices = 0.04 * shocks(DENSE_ROOTS + 1, DENSE_ROOTS + 1)[None]
    exact = np.abs(np.linalg.eigvals(matrices[0])).max()
    assert largest_root(matrices) == pytest.approx(exact, rel=0.02)


@settings(max_examples=5)
@given(st.sampled_from([(0, 0.9), (0.7, 0.4), (-0.5, -0.6), (0, -0.8), (0.8, 0)]))
def test_arma_agrees_with_statsmodels(coefficients):
    ar, ma = coefficients
    errors = lfilter([1, ma], [1, -ar], shocks(1500, 1), axis=0)
    theirs = ARIMA(errors[:, 0], order=(int(ar != 0), 0, int(ma != 0)), trend="n").fit()
    parameters, ours = corrections(ARMA(), errors)
    found = ARMA().diagnostics(parameters, ["a"])["series"]["a"]
    np.testing.assert_allclose(found["ar"] + found["ma"], theirs.params[:-1], atol=0.01)
    assert np.std(ours[50:, 0] - theirs.fittedvalues[50:]) < 0.03


def test_var_corrects_each_step_by_the_lag_that_reaches_it():
    moves = shocks(1000, 2) * [1, 0.1]
    moves[3:, 1] += moves[:-3, 0]
    rows = Forecaster("naive", head="var", horizon=3, **PLAIN).fit(panel_with_moves(moves))
    follower = rows.predictions.query("unique_id == 's1'")
    assert np.mean((follower.y - follower.forecast) ** 2) < 0.03  # at best 0.02


@pytest.mark.parametrize("head", ["var", "arma"])
def test_series_may_come_late_alone_or_new(head):
    frame = panel_with_moves(following(shocks(400, 2)))
    last = frame.ds == frame.ds.max()
    together, apart = (Forecaster("naive", head=head, **PLAIN).fit(frame[~last]) for _ in range(2))
    together.update(frame[last])
    for name in ("s1", "s0"):
        apart.update(frame[last & (frame.unique_id == name)])
    pd.testing.assert_series_equal(apart.predict().forecast, together.predict().forecast)
    apart.update(frame.query("unique_id == 's0'").assign(unique_id="new"))
    ahead = apart.retire("s0").predict().set_index("unique_id").forecast
    assert ahead["s1"] == together.predict().forecast[1]
    assert ahead["new"] == pytest.approx(frame.y[last].iloc[0], abs=0.5)
