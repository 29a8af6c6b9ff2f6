import numpy as np
import pandas as pd
import pytest

from tests.simulate import QUICK, autoregressive, frame_of, stored
from tsl import Forecaster, InputError


def test_scores_equal_those_computed_by_hand(shops):
    shops.loc[130, "y"] = np.nan
    model = Forecaster("ses", order=1).fit(shops)
    rows = model.predictions.merge(
        shops.assign(last=shops.groupby("unique_id").y.ffill().shift())[["unique_id", "ds", "last"]]
    )
    test, naive = model.metrics["test"], model.metrics["naive"]
    assert (test["count"], naive["ca"]) == (59, 0.5)
    assert test["mse"] == pytest.approx(((rows.y - rows.forecast) ** 2).mean())
    assert naive["mae"] == pytest.approx((rows.y - rows["last"]).abs().mean())
    assert test["ca"] == pytest.approx(
        ((rows.y > rows["last"]) == (rows.forecast > rows["last"])).mean()
    )


@pytest.mark.parametrize("horizon", [1, 7])
def test_intervals_adapt_when_the_noise_triples(horizon):
    y = autoregressive([0.7], 5000) * np.where(np.arange(5000) > 4200, 3, 1)
    model = Forecaster("regression", horizon=horizon, level="50,90").fit(frame_of(y))
    assert model.metrics["all_steps"]["coverage"] == pytest.approx({"50": 0.5, "90": 0.9}, abs=0.02)
    ahead = model.predict(level=[80, 90, 99])
    assert (
        np.diff(ahead[["lo-99", "lo-90", "lo-80", "forecast", "hi-80", "hi-90", "hi-99"]]) > 0
    ).all()
    assert ahead["hi-90"][0] - ahead.forecast[0] == pytest.approx(3 * 1.645, rel=0.3)


@pytest.mark.parametrize("model", ["lstm", "holt-winters"])
def test_short_and_constant_series_do_not_sink_the_others(shops, model):
    odd = [
        frame_of([5.0], unique_id="one"),
        frame_of([1.0, 3, 2], unique_id="three"),
        frame_of(np.full(99, 7.0), unique_id="flat"),
    ]
    fitted = Forecaster(model, order=1, **QUICK).fit(pd.concat([shops, *odd]))
    ahead = (
        fitted.update(frame_of([4.0], start="2020-01-04", unique_id="three"))
        .predict()
        .set_index("unique_id")
    )
    assert ahead.forecast[["one", "flat"]].tolist() == [5, 7]
    assert 0 < ahead.forecast["three"] < 8
    assert np.isfinite(ahead.iloc[:, 1:]).all(axis=None)
    assert "naive forecast: flat, one." in " ".join(fitted.metrics["notes"])


@pytest.mark.parametrize("dated", [True, False])
def test_update_takes_the_history_or_the_new_rows(dated):
    frame = frame_of(autoregressive([0.9], 100))[["ds", "y"] if dated else ["y"]]
    whole, new = (
        Forecaster("ses", order=1).fit(frame[:80]).update(rows) for rows in (frame, frame[80:])
    )
    assert whole.predict().equals(new.predict())
    assert whole.predict().ds[0] == (pd.Timestamp("2020-04-10") if dated else 100)
    assert whole.update(frame).predict().equals(new.predict())


def test_updates_across_holidays_repeat_the_backtest():
    frame = frame_of(autoregressive([0.9], 203), "B").drop([20, 170, 180])
    backtest = Forecaster(**QUICK).fit(frame).predictions.forecast
    model = Forecaster(split="0.75,0.25", **QUICK).fit(frame[:160])
    forecasts = [
        model.update(frame[row - 1 : row]).predict().forecast[0] for row in range(160, 200)
    ]
    np.testing.assert_allclose(forecasts, backtest, atol=1e-5)


def test_the_state_does_not_grow_with_the_history():
    frame = frame_of(autoregressive([0.9], 3000))
    model, sizes = Forecaster(**QUICK).fit(frame[:300]), []
    for stop in (1400, 3000):
        sizes.append(len(stored(model.update(frame[:stop]))[1]))
    assert sizes[0] == sizes[1]


def test_missing_future_covariates_are_asked_for(shops):
    model = Forecaster("regression", future="promo", horizon=2).fit(shops)
    with pytest.raises(InputError, match="promo must be known for the next 2"):
        model.predict()
    plan = pd.DataFrame({"unique_id": "b", "ds": pd.date_range("2023-05-31", periods=2)})
    without, with_promo = (
        model.update(plan.assign(promo=word)).predict().forecast for word in ("no", "Yes")
    )
    assert (with_promo - without).tolist() == pytest.approx([4, 4], abs=1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (frame_of([1.0], start="2203-05-31", unique_id="b"), "jump"),
        (frame_of([1.0, 2.0], "h", "2023-05-31", unique_id="b"), "more often"),
        (frame_of([np.nan], unique_id="other"), "none of the run's series"),
        (
            pd.DataFrame({"unique_id": ["b"], "ds": ["2023-05-31"], "sales": [1]}).assign(cost=2),
            "target",
        ),
        (frame_of([1.0], start="2023-05-31"), "unique_id"),
    ],
)
def test_a_refused_update_changes_nothing(shops, rows, message):
    model = Forecaster("ses").fit(shops)
    before = model.predict()
    with pytest.raises(InputError, match=message):
        model.update(rows)
    assert model.predict().equals(before)


def test_a_refit_starts_from_the_weights(shops):
    model = Forecaster(transform="diff", order=0, hidden=10, trainer={"max_epochs": 1}).fit(shops)
    cold = model.metrics["validation_mse"]
    assert model.refit(shops).refit(shops).metrics["validation_mse"] < 0.9 * cold


def test_a_saved_update_shows_in_the_plot_and_the_report(shops, tmp_path):
    early = shops[(shops.unique_id == "b") & (shops.ds < "2023-05-01")]
    Forecaster("ses").fit(early).update(shops).save(tmp_path)
    forecaster = Forecaster.load(tmp_path)
    for name, rows in shops.groupby("unique_id"):
        actual = next(trace for trace in forecaster.plot(name).data if trace.name == "actual")
        assert list(actual.y) == rows.y.tolist()
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "Updated up to 2023-05-30" in report
    assert '["007",' in report
