"""Why, what if and how much in all, on shops whose truth is known."""

import numpy as np
import pandas as pd
import polars
import pytest
from scipy.special import ndtri

import tsl
from tests.simulate import QUICK, autoregressive, frame_of, stored
from tsl import Forecaster, InputError
from tsl.catalogue import CATALOGUE

EFFECT = 30
ROWS = 300


def chain_of_shops(rows=ROWS + 14):
    random = np.random.default_rng(0)
    parts = []
    for store in (7, 12, 54):
        for brand in ("own", "a/b"):
            offer = 1 * (random.random(rows) < 0.2)
            price = 2 + 0.2 * random.normal(size=rows)
            y = 100 + store + 10 * (np.arange(rows) % 7 > 4) + EFFECT * offer - 20 * (price - 2)
            y = (y + 3 * random.normal(size=rows)).round()
            parts.append(frame_of(y, store=store, brand=brand, offer=offer, price=price))
    return pd.concat(parts, ignore_index=True).rename(columns={"ds": "day", "y": "units"})


SHOPS = chain_of_shops()
LATER = SHOPS.day >= SHOPS.day[ROWS]
HISTORY, PLAN = SHOPS[~LATER], SHOPS[LATER].drop(columns="units")


@pytest.fixture(scope="module")
def fitted():
    return Forecaster("linear", horizon=14, future="offer,price").fit(HISTORY)


@pytest.mark.parametrize("flags", [{"model": "auto", "preset": "fast"}, {"model": "lstm"}])
def test_the_what_if_and_the_parts_recover_an_offers_effect(flags):
    model = Forecaster(**flags, horizon=14, future="offer,price", jobs=1).fit(HISTORY)
    offer, none = (model.predict(plan=PLAN.assign(offer=k)).forecast for k in (1, 0))
    parts = model.explain(plan=PLAN)
    on_offer = parts.merge(
        PLAN[PLAN.offer == 1].rename(columns={"day": "ds"})[["ds", "store", "brand"]]
    )
    assert (offer - none).mean() == pytest.approx(EFFECT, rel=0.1)
    assert on_offer.offer.mean() == pytest.approx(EFFECT, rel=0.1)
    assert parts.offer.sum() == pytest.approx(on_offer.offer.sum(), rel=0.05)


@pytest.mark.parametrize("model", CATALOGUE)
def test_the_parts_add_up_and_change_nothing(shops, model, weights):
    flags = QUICK | weights | {"horizon": 3, "future": "promo,visits", "holidays": "US"}
    later = shops.ds > "2023-05-27"
    fitted = Forecaster(model, **flags, preset="fast", split="0.8,0.2", jobs=1).fit(shops[~later])
    before = stored(fitted)
    parts = fitted.explain(plan=shops[later])
    names = ["baseline", "promo", "visits", "holidays", "correction"]
    assert list(parts) == ["unique_id", "ds", "forecast", *names]
    np.testing.assert_allclose(parts[names].sum(axis=1), fitted.predict(plan=shops[later]).forecast)
    assert stored(fitted) == before


def test_ids_come_back_in_their_own_columns(fitted):
    frames = [fitted.predict(plan=PLAN), fitted.explain(plan=PLAN), fitted.sample(2, plan=PLAN)]
    for frame in (*frames, fitted.predictions):
        assert list(frame)[-2:] == ["store", "brand"]
        assert (frame.store.astype(str) + "/" + frame.brand == frame.unique_id).all()
        assert set(frame.store) == {7, 12, 54}


def test_totals_add_up_at_every_level(fitted, caplog):
    rows = fitted.predict(plan=PLAN)
    by_brand = fitted.predict(plan=PLAN, by="brand", over="month", quantiles=[0.5])
    assert list(by_brand) == ["unique_id", "ds", "forecast", "lo-90", "hi-90", "q0.5", "brand"]
    expected = rows.groupby(["brand", rows.ds.dt.to_period("M").dt.start_time]).forecast.sum()
    pd.testing.assert_series_equal(
        by_brand.set_index(["brand", "ds"]).forecast.sort_index(), expected, check_index_type=False
    )
    assert "only part of the month" in caplog.text
    for by, over in (
        ("all", "horizon"),
        ("store,brand", "week"),
        (None, "horizon"),
        ("STORE", None),
    ):
        totals = fitted.predict(plan=PLAN, by=by, over=over)
        assert totals.forecast.sum() == pytest.approx(rows.forecast.sum())


@pytest.mark.parametrize(("alpha", "shared"), [(0, 0), (0.7, 0.5)])
def test_a_totals_interval_has_the_true_width_and_coverage(alpha, shared):
    series, horizon, rows, windows = 12, 10, 500, 120
    length = rows + horizon * windows
    common = autoregressive([alpha], length, 99)
    own = np.array([autoregressive([alpha], length, seed) for seed in range(series)])
    y = 100 + np.sqrt(shared) * common + np.sqrt(1 - shared) * own
    frame = pd.concat([frame_of(values, unique_id=k) for k, values in enumerate(y)])
    model = Forecaster("regression", horizon=horizon).fit(frame[frame.index < rows])
    totals = []
    for start in range(rows, length, horizon):
        total = model.predict(by="all", over="horizon").iloc[0]
        totals.append([total["lo-90"], y[:, start : start + horizon].sum(), total["hi-90"]])
        model.update(frame[(frame.index >= start) & (frame.index < start + horizon)])
    low, actual, high = np.array(totals).T
    over_time = np.sum(np.cumsum(alpha ** np.arange(horizon)) ** 2)
    true_width = 2 * ndtri(0.95) * np.sqrt(over_time * series * (1 + (series - 1) * shared))
    assert np.mean(high - low) == pytest.approx(true_width, rel=0.25)
    assert np.mean((low <= actual) & (actual <= high)) == pytest.approx(0.9, abs=0.06)


def test_paths_have_the_forecasts_quantiles_and_a_seed(fitted):
    paths = fitted.sample(4000, plan=PLAN[PLAN.store == 7], seed=1)
    drawn = paths.groupby(["unique_id", "ds"], sort=False).y.quantile(0.9)
    forecast = fitted.predict(plan=PLAN[PLAN.store == 7], quantiles=[0.9])
    np.testing.assert_allclose(drawn, forecast["q0.9"], atol=0.6)
    again, other = (fitted.sample(3, plan=PLAN, seed=seed).y for seed in (1, 2))
    assert again.equals(fitted.sample(3, plan=PLAN, seed=1).y)
    assert not again.equals(other)


def test_totals_gain_from_a_season_that_only_the_sum_shows():
    truth = 100 + 6 * np.sin(np.arange(80) * np.pi / 2)
    noise = np.random.default_rng(0).normal(0, 12, (40, 80))
    parts = [frame_of(truth + row, "QS", item=k, group=k % 2) for k, row in enumerate(noise)]
    frame = pd.concat(parts)
    model = Forecaster("ses", horizon=4, season=4, order=0, id="group,item").fit(
        frame[frame.index < 76]
    )
    total, by_group = (model.predict(by=by).groupby("ds").forecast.sum() for by in ("all", "group"))
    summed = model.predict().groupby("ds").forecast.sum()
    np.testing.assert_allclose(total, by_group)
    assert np.abs(total - 40 * truth[76:]).mean() < 0.5 * np.abs(summed - 40 * truth[76:]).mean()


@pytest.mark.parametrize("zeros", [0.3, 0.8])
def test_a_total_of_lumpy_demand_is_no_sum_of_medians(zeros):
    random = np.random.default_rng(0)
    y = random.geometric(0.3, (40, 200)) * (random.random((40, 200)) > zeros)
    frame = pd.concat([frame_of(1.0 * values, unique_id=k) for k, values in enumerate(y)])
    total = Forecaster("trees", horizon=7).fit(frame).predict(by="all", over="horizon")
    assert total.forecast[0] == pytest.approx(40 * 7 * (1 - zeros) / 0.3, rel=0.1)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"by": "region"}, 'no id or static column "region" to total by; use store, brand, all'),
        ({"over": "fortnight"}, "--over cannot be 'fortnight'"),
        ({"plan": PLAN.assign(store=PLAN.store + 1)}, 'no series "13/a/b"'),
    ],
)
def test_refusals(fitted, asked, message):
    with pytest.raises(InputError, match=message):
        fitted.predict(**{"plan": PLAN} | asked)


def test_from_a_file_to_next_weeks_update(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HISTORY.to_csv("sales.csv", index=False)
    flags = ["train", "--data", "sales.csv", "--model", "linear", "--horizon", 7]
    assert "add --future offer,price" in command(*flags, "--report", "false")[2]
    code, said, _ = command(*flags, "--future", "offer,price", "--out", "run")
    template = "run/plan-after-2020-10-26.csv"
    assert (code, said.splitlines()[-1]) == (0, f"  tsl forecast run --plan {template}")
    assert "offer is 1" in (tmp_path / "run" / "report.html").read_text("utf-8")

    blank = pd.read_csv(template, parse_dates=["day"])
    blank[["store", "brand", "day"]].merge(PLAN).to_csv(template, index=False)
    assert command("forecast", "run", "--plan", template, "--explain", "--out", "why.csv")[0] == 0
    assert len(pd.read_csv("why.csv")) == 6 * 7
    assert command("forecast", "run", "--save", "run", "--plan", template, "--by", "all")[0] == 0
    assert pd.read_csv(template).price.notna().all()

    SHOPS[LATER][["day", "store", "brand", "units"]].to_csv("actuals.csv", index=False)
    code, said, _ = command("forecast", "run", "--data", "actuals.csv", "--save", "run")
    assert (code, "plan-after-2020-11-09.csv" in said) == (0, True)
    assert Forecaster.load("run").blank_plan().day.min() == pd.Timestamp("2020-11-10")


def test_the_template_has_what_is_saved_already(shops):
    shops["price"] = np.resize([19.99, 24.5, 0.0, 1234.56, 17.0], len(shops))
    days = shops.groupby("unique_id").cumcount()
    shops.loc[days >= 146, "y"] = np.nan
    shops.loc[days == 149, "price"] = np.nan
    model = Forecaster("linear", horizon=6, future="promo,price", report=False).fit(shops)
    template = model.blank_plan()
    expected = template[["unique_id", "ds"]].merge(shops.drop(columns=["y", "visits"]), "left")
    assert template.to_csv() == expected.to_csv()
    assert template.promo.count() == 2 * 4


def test_a_lazy_polars_frame():
    pd.testing.assert_frame_equal(tsl.read(polars.from_pandas(HISTORY).lazy()), tsl.read(HISTORY))


def test_an_offer_that_becomes_common_keeps_its_effect_in_catching_up():
    # The first half of all rows has 26 offers, and that of the rows before the test has 21.
    days = np.arange(520)
    offer = 1 * (np.random.default_rng(0).permuted(days.reshape(-1, 10) % 10, axis=1).ravel() == 0)
    y = 100 + 50 * offer + np.random.default_rng(1).normal(size=520)
    model = Forecaster("lstm", horizon=3, future="offer").fit(frame_of(y, offer=offer))
    on, off = (model.predict(plan=model.blank_plan().assign(offer=k)).forecast for k in (1, 0))
    assert (on - off).mean() == pytest.approx(50, rel=0.1)
