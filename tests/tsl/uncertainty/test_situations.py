"""Situations in which a decision rests on an interval, each with a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from experiments.benchmarks.orders import juice_totals
from experiments.benchmarks.situations import long_frame
from tests.simulate import frame_of
from tsl import Corrector, Forecaster

FAST = {"model": "auto", "preset": "fast"}
NORMAL_WIDTH = 3.29  # of a 90% interval, in standard deviations


def widths_of(forecast):
    return (forecast["hi-90"] - forecast["lo-90"]).to_numpy()


def coverage(rows, level=90):
    return 100 * rows.y.between(rows[f"lo-{level}"], rows[f"hi-{level}"]).mean()


@pytest.mark.parametrize("settings", [FAST, {"model": "ses"}])
def test_a_plan_that_starts_late_has_wider_intervals(settings):
    frame = long_frame(500 + np.random.default_rng(0).normal(size=(200, 470)).cumsum(axis=1))
    days = frame.ds.unique()
    forecaster = Forecaster(**settings, horizon=7).fit(frame[frame.ds < days[400]])
    for late in (7, 28, 60):
        rows = frame[frame.ds.isin(days[400 + late :][:7])]
        forecast = forecaster.predict(plan=rows.drop(columns="y")).merge(rows)
        assert 84 <= coverage(forecast) <= 95
        assert widths_of(forecast).mean() == pytest.approx(
            NORMAL_WIDTH * (late + 4) ** 0.5, rel=0.2
        )


def test_a_late_plan_of_a_steady_series_does_not_widen():
    frame = frame_of(100 + np.random.default_rng(0).normal(size=400))
    forecaster = Forecaster("ses", horizon=7).fit(frame)
    late = forecaster.predict(plan=frame_of(np.zeros(467))[-7:].drop(columns="y"))
    assert widths_of(late).mean() == pytest.approx(NORMAL_WIDTH, rel=0.3)


@pytest.mark.parametrize("settings", [FAST, {"model": "ses"}])
def test_a_total_of_skewed_sales_is_their_mean(settings, caplog):
    random = np.random.default_rng(0)
    levels = random.lognormal(4, 0.5, (100, 1))
    sales = long_frame(levels * random.lognormal(0, 0.8, (100, 300)))
    forecaster = Forecaster(**settings, horizon=7).fit(sales)
    total = forecaster.predict(by="all", over="horizon").forecast.item()
    assert total == pytest.approx(7 * levels.sum() * np.exp(0.8**2 / 2), rel=0.06)
    differs = total > 1.05 * forecaster.predict().forecast.sum()
    assert ("differ from the sum of their rows" in caplog.text) == differs
    assert differs or settings != FAST


def test_the_juice_total_under_planned_offers(data_folder):
    assert juice_totals(data_folder, "fast", 4)["totals"] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("zeros", [3, 5, 7])
def test_an_order_after_a_stock_out_meets_normal_demand(zeros, caplog):
    y = 1.0 * np.random.default_rng(zeros).poisson(50, 300)
    y[-zeros:] = 0
    forecaster = Forecaster(**FAST, horizon=14).fit(frame_of(y))
    forecast = forecaster.predict()
    assert (forecast.forecast > 0).all()
    assert forecast["lo-90"][0] == 0
    assert forecast["hi-90"][0] > 45
    assert (
        f"May be closed or out of stock, which lowers the forecast: y at {forecast.ds[0]:%F}"
        in caplog.text
    )
    assert 0.99 * 14 * 50 <= forecaster.predict(over=14, quantiles=[0.95])["q0.95"].item() < 780
    is_open = forecaster.sample(500).pivot(index="ds", columns="sample", values="y") > 0
    assert (is_open.cummax() == is_open).all(axis=None)  # once it is back, it stays


def shops_until(last_day, shut):
    days = pd.date_range("2018-01-03", last_day)
    y = 100 + 5 * np.random.default_rng(0).normal(size=(3, len(days)))
    return long_frame(y * ~days.isin(pd.to_datetime(list(shut)))).assign(ds=np.tile(days, 3))


def test_a_substitute_holiday_may_be_open(caplog):
    """Christmas 2021 is a Saturday, with the Friday off. In the history it fell on weekdays."""
    frame = shops_until("2021-12-20", [f"{year}-12-25" for year in (2018, 2019, 2020)])
    forecast = Forecaster(**FAST, horizon=7, holidays="US").fit(frame).predict().set_index("ds")
    substitute, christmas = forecast.loc["2021-12-24"], forecast.loc["2021-12-25"]
    assert (substitute["lo-90"] == 0).all()
    assert (substitute["hi-90"] > 100).all()
    assert substitute.forecast.between(30, 110).all()
    assert (christmas[["forecast", "hi-90"]] == 0).all(axis=None)
    assert "Forecast as closed: s0, s1, s2 at 2021-12-25." in caplog.text


@pytest.mark.parametrize("shut_then", [False, True])
def test_substitutes_are_forecast_as_the_shops_have_kept_them(shut_then):
    shut = [f"{year}-12-25" for year in range(2018, 2022)] + ["2021-12-24"] * shut_then
    forecaster = Forecaster("ses", horizon=7, holidays="US").fit(shops_until("2022-12-21", shut))
    forecast = forecaster.predict().set_index("ds").forecast
    assert (forecast["2022-12-25"] == 0).all()
    assert forecast["2022-12-26"].mean() == pytest.approx(0 if shut_then else 100, abs=15)


def test_a_newly_shut_weekday_is_not_certain_at_once(caplog):
    y = 100 + np.random.default_rng(0).normal(size=301)
    y[279::7] = 0
    frame = frame_of(np.r_[y, np.tile(y[-7:], 3)])
    forecaster = Forecaster("ses", horizon=14).fit(frame[:301])
    shut = forecaster.predict().iloc[6::7]
    assert (shut.forecast == 0).all()
    assert (shut["hi-90"] > 90).all()
    assert f"Forecast as closed: y at {', '.join(shut.ds.dt.strftime('%F'))}." in caplog.text
    assert (forecaster.update(frame).predict()["hi-90"][6::7] == 0).all()


@pytest.mark.parametrize("months", [24, 27, 30, 33])
def test_two_years_with_a_strong_season(months):
    t = np.arange(months + 12)
    truth = 1_000 * 1.004**t * (1 + 0.6 * np.sin(t * np.pi / 6))
    y = truth * (1 + 0.03 * np.random.default_rng(months).normal(size=len(t)))
    forecast = Forecaster("auto", horizon=12).fit(frame_of(y[:months], "MS")).predict()
    assert 0.7 < np.mean(widths_of(forecast) / (NORMAL_WIDTH * 0.03 * truth[months:])) < 4
    assert coverage(forecast.assign(y=y[months:])) > 80


@pytest.mark.parametrize("settings", [FAST, {"model": "ets"}, {"model": "seasonal-naive"}])
def test_quiet_nights_and_noisy_days(settings):
    noise = np.where(np.isin(np.arange(50 * 24) % 24, range(7, 20)), 6.0, 0.5)
    y = 50 + 4 * noise + noise * np.random.default_rng(0).normal(size=len(noise))
    forecast = Forecaster(**settings, horizon=24).fit(frame_of(y, "h")).predict()
    ratios = pd.Series(widths_of(forecast) / (NORMAL_WIDTH * noise[:24]))
    assert ratios.groupby(noise[:24]).mean().between(0.7, 1.6).all()


@pytest.mark.parametrize("calm", [0.0, 0.01])
@pytest.mark.parametrize("settings", [FAST, {"model": "ses"}])
def test_large_errors_after_a_long_calm(settings, calm):
    random = np.random.default_rng(0)
    noise = np.where(np.arange(420) < 400, calm + 0.5 * (np.arange(420) < 100), 10)
    frame = long_frame(100 + noise * random.normal(size=(20, 420)))
    days = frame.ds.unique()
    forecaster = Forecaster(**settings).fit(frame[frame.ds < days[400]])
    forecasts = []
    for day in days[400:412]:
        forecasts.append(forecaster.predict().merge(frame))
        forecaster.update(frame[frame.ds == day])
    first_six = pd.concat(forecasts[:6])
    assert (
        first_six.y.between(first_six["lo-90"], first_six["hi-90"])
        .groupby(first_six.unique_id)
        .any()
        .mean()
        > 0.9
    )
    assert coverage(pd.concat(forecasts[6:])) > 78


def test_a_run_of_near_hits_does_not_close_the_interval():
    y = 100 + np.random.default_rng(0).normal(size=(100, 1_000))
    forecaster = Forecaster("ses", horizon=3).fit(long_frame(y))
    backtest = widths_of(forecaster.predictions) / NORMAL_WIDTH
    assert backtest.min() > 0.45
    assert np.quantile(backtest, 0.001) > 0.6
    forecaster.update(long_frame(np.c_[y, np.full((100, 3), 100)]))
    assert np.median(widths_of(forecaster.predict())) > 0.8 * NORMAL_WIDTH


def test_one_typo_leaves_the_intervals_as_they_were():
    y = 100 + np.random.default_rng(0).normal(size=303)
    y[300] *= 100
    forecaster = Forecaster("ses").fit(frame_of(y[:300]))
    before = widths_of(forecaster.predict())
    assert widths_of(forecaster.update(frame_of(y)).predict()) < 1.5 * before


def test_a_corrector_with_twelve_errors():
    random = np.random.default_rng(0)
    covered = []
    for _ in range(60):
        rows = frame_of(100 + random.normal(size=13), forecast=100.0)
        ahead = Corrector(level=95).fit(rows[:12]).correct(rows[12:].drop(columns="y"))
        covered.append(np.diff(norm.cdf(ahead[["lo-95", "hi-95"]].iloc[0], 100)))
    assert 0.93 < np.mean(covered) < 0.99


def test_a_corrector_knows_quiet_nights_too():
    noise = np.where(np.arange(41 * 24) % 24 < 12, 0.5, 5.0)
    rows = frame_of(
        100 + noise * np.random.default_rng(0).normal(size=len(noise)), "h", forecast=100.0
    )
    rows["cutoff"] = rows.ds.dt.normalize() - pd.Timedelta(hours=1)
    ahead = Corrector().fit(rows[:-24]).correct(rows[-24:].drop(columns="y"))
    ratios = pd.Series(widths_of(ahead) / (NORMAL_WIDTH * noise[:24]))
    assert ratios.groupby(noise[:24]).mean().between(0.7, 1.6).all()


def test_one_bestseller_does_not_make_a_new_product_one():
    levels = np.array([90, 95, 100, 100, 105, 110, 9_000.0])[:, None]
    y = levels * (1 + 0.05 * np.random.default_rng(0).normal(size=(7, 200)))
    frame = long_frame(y).assign(kind="soap")
    frame = pd.concat([frame, frame.assign(unique_id="t" + frame.unique_id, kind="tea")])
    forecaster = Forecaster(**FAST, horizon=3, static="kind").fit(frame)
    plan = frame_of(np.zeros(203), start="2022-01-03")[-3:].drop(columns="y")
    forecast = forecaster.predict(plan=plan.assign(unique_id="new", kind="soap"), quantiles=[0.5])
    assert forecast[["forecast", "q0.5"]].to_numpy() == pytest.approx(100, rel=0.1)
    assert (forecast["hi-90"] > 5_000).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_total_that_never_falls_and_a_countdown(sign):
    random = np.random.default_rng(0)
    y = 5_000.0 + sign * (random.poisson(6, 150) * (random.random(150) < 0.5)).cumsum()
    forecaster = Forecaster(**FAST, horizon=14).fit(frame_of(y))
    columns = forecaster.predict(quantiles=[0.001, 0.999]).iloc[:, 2:]
    paths = forecaster.sample(100).pivot(index="ds", columns="sample", values="y")
    for values in (columns, paths):
        assert (sign * np.diff(values, axis=0, prepend=y[-1]) >= 0).all()
    turned = forecaster.update(frame_of(np.r_[y, y[-1] - sign])).predict(quantiles=[0.001, 0.999])
    assert (sign * (turned[["q0.001", "q0.999"]] - y[-1] + sign)).min(axis=None) < 0


def test_a_house_that_fills_up_after_the_fit():
    days = np.arange(400)
    demand = 120 + 0.25 * days + 30 * (days % 7 > 4) + 6 * np.random.default_rng(0).normal(size=400)
    frame = frame_of(np.minimum(demand, 220).round())
    forecaster = Forecaster(**FAST, horizon=28).fit(frame[:200]).update(frame)
    assert forecaster.predict(quantiles=[0.999]).iloc[:, 2:].max(axis=None) == 220
    assert forecaster.sample(100).y.max() == 220
    free = Forecaster(**FAST, horizon=28, ceiling="none").fit(frame).predict()
    assert free["hi-90"].max() > 220
    enlarged = forecaster.update(frame_of(np.r_[frame.y, 231])).predict()
    assert enlarged["hi-90"].max() > 231


@pytest.mark.parametrize(("floor", "is_held"), [("auto", True), ("none", False)])
def test_a_falling_series_that_the_floor_holds_is_named(floor, is_held, caplog):
    y = 310 - 3 * np.arange(100) + 4 * np.random.default_rng(0).normal(size=100)
    forecast = Forecaster("ets", horizon=14, floor=floor).fit(frame_of(y)).predict()
    assert (forecast.forecast.iloc[-1] == 0) == is_held
    assert ("--floor none" in caplog.text) == is_held


def test_an_offer_with_a_long_upper_tail():
    random = np.random.default_rng(0)
    offer = 1.0 * (random.random((60, 300)) < 0.25)
    y = 100 + 5 * random.normal(size=offer.shape) + offer * random.lognormal(2.5, 1, offer.shape)
    frame = long_frame(y, offer=offer)
    forecaster = Forecaster("linear", horizon=2, future="offer", outliers="keep").fit(frame)
    rows = forecaster.predictions.merge(frame.drop(columns="y"))
    assert (rows.y > rows["hi-90"]).groupby(rows.offer).mean().between(0.03, 0.07).all()


def test_a_series_that_jumps_during_a_gap_leaves_the_others_alone():
    """The horizon is longer than the held-out rows, so that series alone has the far leads."""
    y = 100 + np.random.default_rng(0).normal(size=(200, 60))
    y[0, 25:56] = np.nan
    y[0, 56:] += 30
    forecaster = Forecaster("ses", horizon=36, split="0.8,0.2").fit(long_frame(y))
    widths = widths_of(forecaster.predict()).reshape(200, 36) / NORMAL_WIDTH
    assert 0.9 < np.median(widths[:, -1]) < 1.7
