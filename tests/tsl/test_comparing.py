import numpy as np
import pandas as pd
import pytest

import tsl
from tests.simulate import frame_of
from tsl import Forecaster, InputError, cross_validate


@pytest.fixture
def ragged():
    random = np.random.default_rng(0)
    parts = [
        frame_of(50 + 9 * (np.arange(rows) % 7) + random.normal(size=rows), unique_id=name)
        for name, rows in (("a", 120), ("b", 97))
    ]
    parts[0].loc[105, "y"] = 900  # which a yardstick does not clean away
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("refit", [False, True, 2])
def test_seasonal_naive_and_its_scores_equal_those_by_hand(ragged, refit):
    result = cross_validate(ragged, ["seasonal-naive"], windows=4, step=3, refit=refit, horizon=5)
    expected = []
    for name, rows in ragged.groupby("unique_id"):
        y, times = rows.y.to_numpy(), rows.ds.to_numpy()
        for origin in range(len(y) - 14, len(y) - 4, 3):
            scale = np.abs(y[7:origin] - y[: origin - 7]).mean()
            for row in range(origin, origin + 5):
                expected.append([name, times[row], times[origin - 1], y[row], y[row - 7], scale])
    columns = ["unique_id", "ds", "cutoff", "y", "seasonal-naive"]
    expected = pd.DataFrame(expected, columns=[*columns, "scale"])
    pd.testing.assert_frame_equal(result.predictions[columns], expected[columns], check_dtype=False)
    errors = expected["seasonal-naive"] - expected.y
    scores = result.scores.iloc[0]
    assert scores.mase == pytest.approx((errors.abs() / expected.scale).mean())
    assert scores.wape == pytest.approx(errors.abs().sum() / expected.y.sum())
    assert scores.bias == pytest.approx(errors.sum() / expected.y.sum())
    assert (len(result.by_origin), len(result.by_step)) == (4, 5)


def test_a_real_difference_is_significant_and_the_frame_can_be_audited(shops):
    models = {"with offers": {"model": "linear"}, "naive": {}}
    shops = shops.rename(columns={"unique_id": "shop"}).assign(floor=3)
    result = cross_validate(
        shops, models, 30, horizon=2, future="promo", id="shop,floor", target="y"
    )
    bounds = [f"{name}{end}" for name in models for end in ("", "-lo-90", "-hi-90")]
    assert list(result.predictions) == ["unique_id", "ds", "cutoff", "y", *bounds, "shop", "floor"]
    assert result.scores.model[0] == "with offers"
    assert result.scores.p_naive[0] < 0.01
    assert "significant" in result.summary()
    assert list(tsl.audit(result.predictions).metrics["models"]) == list(models)


def test_no_origin_sees_later_rows(ragged):
    changed = ragged.assign(
        y=ragged.y.where(ragged.groupby("unique_id").cumcount(ascending=False) > 4, 0)
    )
    plain, other = (
        cross_validate(rows, "ets", 3, horizon=5).predictions for rows in (ragged, changed)
    )
    pd.testing.assert_series_equal(plain.ets, other.ets)


def test_more_windows_than_rows(ragged):
    with pytest.raises(InputError, match="120 rows do not hold 30 windows.*--windows 22 or fewer"):
        cross_validate(ragged, "ets", 30, horizon=5)


def test_the_command(ragged, tmp_path, command):
    ragged.to_csv(tmp_path / "sales.csv", index=False)
    flags = ["--data", tmp_path / "sales.csv", "--models", "theta,ets", "--out", tmp_path / "out"]
    code, said, _ = command("compare", *flags, "--horizon", 4, "--windows", 3, "--refit", "true")
    assert (code, "MASE by step" in said) == (0, True)
    assert len(pd.read_csv(tmp_path / "out" / "predictions.csv")) == 2 * 3 * 4
    assert "already holds" in command("compare", *flags)[2]


@pytest.mark.parametrize("refit", [False, True])
def test_no_series_shows_another_its_future(ragged, refit):
    last_of_b = ragged.ds[ragged.unique_id == "b"].max()
    later = ragged.ds > last_of_b - pd.Timedelta(days=5)
    changed = ragged.assign(
        y=ragged.y.where(~later | (ragged.unique_id == "b"), 3 * ragged.y[::-1].array)
    )
    plain, other = (
        cross_validate(rows, "linear", 3, refit=refit, horizon=5).predictions.set_index("unique_id")
        for rows in (ragged, changed)
    )
    pd.testing.assert_frame_equal(plain.loc["b"], other.loc["b"])
    assert not np.allclose(plain.linear["a"], other.linear["a"])


def test_many_ends_need_few_fits(monkeypatch):
    noise = np.random.default_rng(0).normal(size=140)
    frame = pd.concat(frame_of(noise[: 100 + k], unique_id=k) for k in range(40))
    fits = []
    fit = Forecaster.fit
    monkeypatch.setattr(Forecaster, "fit", lambda self, rows: fits.append(fit(self, rows)))
    assert len(cross_validate(frame, "seasonal-naive", 1, horizon=2).predictions) == 80
    assert len(fits) <= 7


def test_a_backtest_names_the_series_that_end_before_its_test():
    noise = np.random.default_rng(0).normal(size=200)
    frame = pd.concat(frame_of(noise[: 200 if k else 60], unique_id=f"s{k}") for k in range(5))
    model = Forecaster("ses").fit(frame)
    assert "no scores: s0;" in " ".join(model.metrics["notes"])
    assert set(model.predictions.unique_id) == {"s1", "s2", "s3", "s4"}


@pytest.mark.parametrize(
    ("frequency", "period", "rows", "season"),
    [("W", 52, 120, 1), ("W", 52, 200, 52), ("MS", 0, 60, 1)],
)
def test_train_and_compare_scale_by_the_same_season(frequency, period, rows, season):
    """120 weeks show the year only with their test rows."""
    random = np.random.default_rng(0)
    pattern = np.resize(10 * random.normal(size=period or rows), rows)
    dates = pd.date_range("2015-01-01", periods=rows, freq=frequency)
    frame = pd.DataFrame({"ds": dates, "y": 100 + pattern + random.normal(size=rows)})
    trained = Forecaster("ses", horizon=2, report=False).fit(frame)
    compared = cross_validate(frame, "seasonal-naive", windows=2, horizon=2)
    assert trained.metrics["horizon"]["season"] == season
    assert f"season {season};" in compared.summary()
    assert compared.predictions["seasonal-naive"].iloc[-2] == pytest.approx(
        frame.y.iloc[-2 - season]
    )
