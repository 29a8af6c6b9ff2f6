"""Intervals, quantiles, paths and totals are read from one distribution."""

import numpy as np
import pandas as pd
import pytest

from tests.own_heads import Zero
from tests.simulate import autoregressive, frame_of
from tsl import Forecaster

PROBABILITIES = [0.05, 0.25, 0.5, 0.75, 0.95]
NAMES = [f"q{probability:g}" for probability in PROBABILITIES]


@pytest.fixture(scope="module", params=["ses", "trees"])
def forecaster(request):
    random = np.random.default_rng(0)
    out_of_stock = 80 + 5 * random.normal(size=300)
    out_of_stock[-4:] = 0
    series = {
        "steady": 200 + 3 * autoregressive([0.7], 300),
        "skewed": random.lognormal(3, 0.7, 300),
        "out of stock": out_of_stock,
        "often full": np.minimum(95 + 5 * random.normal(size=300), 100),
    }
    frame = pd.concat(frame_of(y, unique_id=name) for name, y in series.items())
    return (
        Forecaster(request.param, horizon=5, level="50,90")
        .fit(frame[frame.index < 250])
        .update(frame)
    )


def test_the_paths_have_the_quantiles(forecaster):
    forecast = forecaster.predict(quantiles=PROBABILITIES)
    paths = forecaster.sample(20_000).merge(forecast)
    for name, probability in zip(NAMES, PROBABILITIES, strict=True):
        by_row = [paths.unique_id, paths.ds]
        assert (paths.y < paths[name] - 1e-3).groupby(by_row).mean().max() < probability + 0.02
        assert (paths.y <= paths[name] + 1e-3).groupby(by_row).mean().min() > probability - 0.02


def test_a_total_has_the_paths_sums(forecaster):
    totals = forecaster.predict(over="horizon", quantiles=PROBABILITIES).set_index("unique_id")
    sums = forecaster.sample(20_000).groupby(["unique_id", "sample"]).y.sum().groupby("unique_id")
    assert totals.forecast.to_dict() == pytest.approx(sums.mean().to_dict(), rel=0.07)
    for name in ("q0.05", "q0.95"):
        of_paths = sums.quantile(float(name[1:])).to_dict()
        assert totals[name].to_dict() == pytest.approx(of_paths, rel=0.08)


def test_a_quantile_does_not_depend_on_which_others_are_asked(forecaster):
    together = forecaster.predict(quantiles=PROBABILITIES)
    for name, probability in zip(NAMES, PROBABILITIES, strict=True):
        np.testing.assert_allclose(
            forecaster.predict(quantiles=[probability])[name], together[name]
        )
    np.testing.assert_allclose(together[["lo-90", "hi-90"]], together[["q0.05", "q0.95"]])


def test_an_own_head_is_shown_the_forecast_within_a_capacity():
    """So the errors that it learns from are those of the forecast that the user got."""
    shown = []

    class Watching(Zero):
        def correct(self, state, issued):
            shown.append(issued.forecast)
            return super().correct(state, issued)

    demand = 60 + 0.2 * np.arange(300) + 4 * np.random.default_rng(0).normal(size=300)
    frame = frame_of(np.minimum(demand, 100))
    free = Forecaster("theta", horizon=5, head="none", ceiling="none").fit(frame)
    assert free.predict().forecast.max() > 100.3

    forecaster = Forecaster("theta", horizon=5, head=Watching()).fit(frame[:280])
    assert shown[-1].max() <= 100
    shown.clear()
    assert forecaster.update(frame).predict().forecast.max() == 100
    assert np.concatenate(shown).max() == 100
