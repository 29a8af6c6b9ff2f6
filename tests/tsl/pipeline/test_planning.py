"""Each kind of trouble in a planner's history, on several clocks and scales."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.simulate import QUICK, frame_of
from tsl import Forecaster, InputError
from tsl.catalogue import CATALOGUE

CLOCKS = {"D": 7, "h": 24, "MS": 12, "QS": 4, "B": 5}


@dataclass
class World:
    frequency: str
    scale: float
    seed: int

    def __post_init__(self):
        self.period, self.random = CLOCKS[self.frequency], np.random.default_rng(self.seed)
        self.rows, self.horizon = max(8 * self.period, 80) + self.seed % 20, min(self.period, 12)
        self.t = np.arange(self.rows + self.horizon)
        self.truth = 100 + 10 * np.sin(2 * np.pi * self.t / self.period)
        self.y = self.truth + 2 * self.random.normal(size=len(self.t))

    def add(self, effect):
        self.truth, self.y = self.truth + effect, self.y + effect

    def fit(self, model="auto", flags=None, **columns):
        y = np.where(self.t < self.rows, self.y * self.scale, np.nan)
        self.frame = frame_of(y, self.frequency, "1990-01-01", **columns)
        flags = {"horizon": self.horizon, "future": list(columns) or None, "jobs": 1} | (
            flags or {}
        )
        self.model = Forecaster(model, **QUICK, **flags).fit(self.frame)
        self.ahead = self.model.predict()
        self.notes = " ".join(self.model.metrics["notes"])
        return np.abs(self.ahead.forecast / self.scale - self.truth[self.rows :]).mean()


def anywhere(test):
    clocks, scales = st.sampled_from(list(CLOCKS)), st.sampled_from([1.0, 1e-4, 1e7])
    worlds = st.builds(World, clocks, scales, st.integers(0, 999))
    return settings(max_examples=3)(given(world=worlds)(test))


@pytest.mark.parametrize(("row", "factor"), [(0, 100), (20, 0.01), (-3, 100), (-1, 10)])
@anywhere
def test_a_typo_is_named_and_kept_from_the_model(world, row, factor):
    world.y[row % world.rows] *= factor
    assert world.fit("ets") < 3
    assert str(world.frame.ds[row % world.rows]).removesuffix(" 00:00:00") in world.notes


def test_lost_digits_show_at_the_peak_of_a_wide_season():
    world = World("D", 1.0, seed=0)
    world.add(3 * (world.truth - 100))
    world.y[72] /= 100
    world.fit("ets")
    assert "Wild values" in world.notes
    assert "1990-03-14" in world.notes


@anywhere
def test_a_typo_among_rare_demand(world):
    world.truth = np.ones(len(world.t))
    world.y = 4.0 * (world.random.random(len(world.t)) < 0.25)
    world.y[world.rows - 5] = 5_000
    assert world.fit("croston") < 0.8
    assert "Wild" in world.notes


@pytest.mark.parametrize("change", [100, -70])
@anywhere
def test_a_level_that_moved_is_followed(world, change):
    world.add(change * (world.t >= world.rows - world.period - 3))
    assert world.fit("linear") < 4


@anywhere
def test_seasonal_peaks_are_left_alone(world):
    world.add(900 * (world.t % world.period == 2))
    assert world.fit("theta") < 4
    assert "Wild" not in world.notes


@anywhere
def test_events_that_are_blank_on_ordinary_days(world):
    days = np.isin(world.t, [11, 29, 53, 66, world.rows + 1])
    world.add(300 * days)
    assert world.fit("linear", event=np.where(days, "fair", "")) < 3
    assert "Wild" not in world.notes


@anywhere
def test_offers_that_began_late(world):
    offer = (world.t > 0.85 * world.rows) & (world.t % 3 == 0)
    world.add(50 * offer)
    assert world.fit(offer=1 * offer) < 4


@anywhere
def test_offers_that_multiply_a_growing_series(world):
    offer = (world.random.random(len(world.t)) < 0.3) | (world.t >= world.rows)
    factor = np.exp(1.5 * (world.t / world.rows - 1)) * (1 + offer)
    world.truth, world.y = world.truth * factor, world.y * factor
    assert world.fit("linear", offer=1 * offer) < 12


@anywhere
def test_a_price_that_was_constant_but_for_rounding(world):
    price = (
        4.99 + 1e-15 * world.random.integers(2, size=len(world.t)) + 0.5 * (world.t >= world.rows)
    )
    assert world.fit("regression", price=price) < 3


@anywhere
def test_zeros_before_a_launch(world):
    world.y[: world.rows - 4 * world.period] = 0
    assert world.fit() < 3


def test_the_week_shows_in_four_weeks_after_a_launch():
    world = World("D", 1.0, 720)
    world.y[:-35] = 0
    assert world.fit("ets") < 3


@anywhere
def test_a_gap_just_before_the_end(world):
    world.y[world.rows - 2 * world.period : world.rows - 2] = np.nan
    assert world.fit("linear") < 3


@anywhere
def test_sales_that_fall_to_nothing_are_never_negative(world):
    world.truth = np.maximum(100 - 100 * world.t / world.rows, 0)
    world.y = np.maximum(world.truth + world.random.normal(size=len(world.t)), 0)
    assert world.fit("ets") < 1
    assert world.ahead["lo-90"].min() >= 0
    world.fit("ets", {"floor": "none"})
    assert world.ahead["lo-90"].min() < 0


@anywhere
def test_rare_demand_gets_its_mean_rate(world):
    world.truth = np.full(len(world.t), 1.0)
    world.y = (
        1.0 * (world.random.random(len(world.t)) < 0.25) * world.random.integers(3, 6, len(world.t))
    )
    assert world.fit() < 0.6
    assert "Wild" not in world.notes


@anywhere
def test_a_horizon_that_is_long_for_the_history(world):
    world.rows, world.horizon = 3 * max(world.period, 12), 2 * max(world.period, 12)
    world.t = np.arange(world.rows + world.horizon)
    world.truth = 100 + 25 * np.sin(2 * np.pi * world.t / world.period)
    world.y = world.truth + world.random.normal(size=len(world.t))
    assert world.fit("lstm") < 5
    assert "Too short for lstm" in world.notes


@anywhere
def test_a_first_year_has_no_scores_but_a_forecast(world):
    world.rows, world.horizon, world.t = 12, 3, np.arange(15)
    world.truth = 100.0 + 5 * world.t
    world.y = world.truth + world.random.normal(size=15)
    assert world.fit() < 7
    assert "no scores" in world.model.summary()


@pytest.mark.parametrize("frequency", ["SMS", "SME"])
def test_twice_a_month(frequency):
    frame = frame_of(np.resize([100, 70], 106) + np.sin(np.arange(106) ** 2), frequency)
    ahead = Forecaster("theta", horizon=6).fit(frame[:100]).predict()
    assert list(ahead.ds) == list(frame.ds[100:])
    np.testing.assert_allclose(ahead.forecast, frame.y[100:], atol=3)


def test_holidays():
    frame = frame_of(100 + np.random.default_rng(0).normal(size=1450), start="2016-01-01")
    frame.y -= 30 * frame.ds.dt.strftime("%m-%d").isin(["12-25", "12-26", "10-03", "05-01"])
    ahead = Forecaster("linear", horizon=7, holidays="de-by").fit(frame).predict().set_index("ds")
    assert ahead.forecast["2019-12-23":"2019-12-26"].tolist() == pytest.approx(
        [100, 100, 70, 70], abs=5
    )


def test_a_backtest_is_scored_on_true_values_and_cleans_without_looking_ahead():
    y = 100 + np.random.default_rng(0).normal(size=200)
    typo, shift = y.copy(), y.copy()
    typo[180], shift[180:] = 300, y[180:] + 300 - y[180]
    first, second = (
        Forecaster("ses").fit(frame_of(values)).predictions for values in (typo, shift)
    )
    assert first.forecast[:22].equals(second.forecast[:22])
    assert (first.y.max(), first.forecast.max()) == pytest.approx((300, 100), abs=1)
    assert second.forecast[22:].tolist() == pytest.approx(second.y[22:].tolist(), abs=5)


@pytest.mark.parametrize("model", CATALOGUE)
def test_units_do_not_matter(shops, model, weights):
    flags = QUICK | weights | {"horizon": 2, "past": "visits", "jobs": 1}
    small, large = (
        Forecaster(model, **flags).fit(shops.assign(y=shops.y * k)).predict().iloc[:, 2:] / k
        for k in (1e-6, 1e9)
    )
    np.testing.assert_allclose(small, large, rtol=2e-3)


def test_intervals_lean_with_the_errors_and_follow_each_series():
    shocks = np.random.default_rng(0).exponential(size=(2, 2000))
    frame = pd.concat(
        [frame_of(50 + k * s, unique_id=k) for k, s in zip((1, 5), shocks, strict=True)]
    )
    ahead = Forecaster("ses", level="50,90").fit(frame).predict()
    assert (ahead["hi-90"] - ahead.forecast > 1.3 * (ahead.forecast - ahead["lo-90"])).all()
    widths = ahead["hi-90"] - ahead["lo-90"]
    assert (ahead.unique_id.tolist(), widths[1] / widths[0]) == ([1, 5], pytest.approx(5, rel=0.4))


def test_an_exploding_forecast_is_replaced():
    frame = frame_of(100 + np.random.default_rng(0).normal(size=40))
    model = Forecaster("trend-arma", degree=8, horizon=20, order=0).fit(frame)
    assert model.predict().forecast.tolist() == [frame.y.iloc[-1]] * 20
    assert "replaced by the last value" in " ".join(model.metrics["notes"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"holidays": "XX"}, 'no country "XX"'),
        ({"holidays": "US-XX"}, 'no region "XX"'),
        ({"floor": 5, "ceiling": 1}, "above --ceiling"),
        ({"ceiling": 101}, "above --ceiling 101"),
        ({"floor": 50}, '"b" is .* below --floor 50'),
    ],
)
def test_refusals(shops, flags, message):
    with pytest.raises(InputError, match=message):
        Forecaster("ses", **flags).fit(shops)


def test_an_unnamed_index_and_revised_rows(shops, caplog):
    model = Forecaster("ses").fit(shops.set_index(["unique_id", "ds"]).rename_axis([None, None]).y)
    assert model.predict().unique_id.tolist() == ["007", "b"]
    model.update(shops)
    assert "changed" not in caplog.text.replace("errors' level changed", "")
    shops.loc[3, "y"] += 1
    model.update(shops)
    assert "1 known rows of 007 have changed, from 2023-01-04" in caplog.text


def test_the_horizon_scores_equal_those_by_hand(shops):
    model = Forecaster("naive", horizon=3, order=0).fit(shops[:150])
    rows, y, scores = model.predictions, shops.y[:150], model.metrics["horizon"]
    scale = y[:120].diff(7).abs().mean()
    naive = rows.ds.map(y.shift(7).set_axis(shops.ds[:150]))
    assert scores["test"]["mase"] == pytest.approx((rows.y - rows.forecast).abs().mean() / scale)
    assert scores["seasonal_naive"]["mase"] == pytest.approx((rows.y - naive).abs().mean() / scale)
    assert "lost to seasonal Naive" in model.summary().splitlines()[0]


@pytest.mark.parametrize("model", ["auto", "regression", "varx", "stack"])
def test_holidays_beside_a_numeric_covariate(shops, model):
    flags = {"past": "visits", "holidays": "US", "members": "varx,regression", "preset": "fast"}
    metrics = Forecaster(model, **flags).fit(shops).metrics
    assert metrics["test"]["mse"] < metrics["naive"]["mse"]
