"""The log of published forecasts, `monitor`, `retire`, and totals over series that end apart."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate import stored
from tsl import Forecaster, InputError

WEEKS = pd.date_range("2021-01-03", periods=140, freq="W")


def weekly(y):
    names = [f"s{number:02}" for number in range(len(y))]
    index = pd.MultiIndex.from_product([names, WEEKS[: y.shape[1]]], names=["unique_id", "ds"])
    return pd.DataFrame({"y": y.ravel()}, index).reset_index()


def steady(series, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    levels = 10 ** random.uniform(1.5, 3.5, (series, 1))
    return levels * (1 + noise * random.normal(size=(series, len(WEEKS))))


def in_service(frame, weeks, model="theta", **settings):
    """Fit without the last weeks, and then publish and update week by week."""
    forecaster = Forecaster(model, horizon=2, **settings).fit(frame[frame.ds < WEEKS[-weeks]])
    for week in WEEKS[-weeks:]:
        forecaster.predict(publish=True)
        forecaster.update(frame[frame.ds == week])
    return forecaster


@pytest.mark.parametrize("seed", range(2))
def test_an_eroding_and_a_jumping_series_come_first(seed):
    y = steady(30, seed)
    y[7, -10:] *= 0.9 ** np.arange(1, 11)
    y[19, -7:] *= 1.6
    table = in_service(weekly(y), 10, "auto", preset="fast").monitor()
    assert set(table.unique_id[:2]) == {"s07", "s19"}
    reasons = table.set_index("unique_id").reason
    assert "below the forecasts" in reasons.s07 and "above the forecasts" in reasons.s19
    assert (table.status[:2] != "ok").all() and (table.status[2:] != "ok").sum() <= 1


@pytest.mark.parametrize("mean", [0.3, 5, 500])
def test_few_unchanged_series_are_flagged(mean):
    y = np.random.default_rng(1).poisson(mean, (200, len(WEEKS)))
    assert (in_service(weekly(y), 10).monitor().status != "ok").mean() < 0.05


def test_the_scores_are_those_of_what_was_published():
    frame = weekly(steady(3))
    forecaster = Forecaster("theta", horizon=2).fit(frame[frame.ds < WEEKS[-4]])
    given = []
    for week in WEEKS[-4:]:
        before = stored(forecaster)
        given.append(forecaster.predict())
        pd.testing.assert_frame_equal(forecaster.predict(publish=True), given[-1])
        forecaster.predict(publish=True)  # twice counts once
        assert stored(forecaster) == before
        forecaster.update(frame[frame.ds == week])
    log = forecaster.published
    assert list(log) == ["unique_id", "ds", "cutoff", "forecast", "lo-90", "hi-90", "y"]
    assert (len(log), log.y.count()) == (24, 21)
    rows = pd.concat(given).merge(frame).query("unique_id == 's01'")
    table = forecaster.monitor()
    assert list(table) == ["unique_id", "scored", "wape", "bias", "coverage", "status", "reason"]
    expected = [
        7,
        (rows.forecast - rows.y).abs().sum() / rows.y.sum(),
        (rows.forecast - rows.y).sum() / rows.y.sum(),
        rows.y.between(rows["lo-90"], rows["hi-90"]).mean(),
    ]
    assert table.set_index("unique_id").loc["s01"].tolist()[:4] == pytest.approx(expected)


def test_without_publishing_there_is_no_log(caplog):
    forecaster = Forecaster("naive").fit(weekly(steady(2)))
    forecaster.predict()
    assert forecaster.published.empty
    assert forecaster.monitor().scored.tolist() == [0, 0]
    assert "publish=True" in caplog.text


def test_the_log_is_parquet_that_an_update_adds_to(tmp_path, command):
    frame = weekly(steady(2))
    run, week = tmp_path / "run", tmp_path / "week.csv"
    Forecaster("theta", report=False).fit(frame[frame.ds < WEEKS[-3]], out=run)
    files = {}
    for time in WEEKS[-3:]:
        frame[frame.ds == time].to_csv(week, index=False)
        assert command("forecast", run, "--data", week, "--save", run)[0] == 0
        now = {path: path.stat().st_mtime_ns for path in run.glob("published/*/*")}
        assert files.items() < now.items()
        files = now
    forecasts, actuals = (pd.read_parquet(run / "published" / k) for k in ("forecasts", "actuals"))
    assert (len(forecasts), len(forecasts.merge(actuals))) == (6, 4)
    code, out, _ = command("monitor", run)
    assert code == 0 and "s00" in out and " ok" in out
    Forecaster.load(run).save(tmp_path / "copy")
    pd.testing.assert_frame_equal(*(Forecaster.load(p).published for p in (run, tmp_path / "copy")))


def test_a_save_that_is_killed_leaves_the_log_as_it_was(tmp_path, monkeypatch):
    forecaster = in_service(weekly(steady(2)), 2, report=False)
    forecaster.save(tmp_path)
    before = forecaster.published
    forecaster.predict(publish=True)

    def killed(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("tsl.runs.saved.write_archive", killed)
        forecaster.save(tmp_path, overwrite=True)
    opened = Forecaster.load(tmp_path)
    pd.testing.assert_frame_equal(opened.published, before)
    opened.save(tmp_path, overwrite=True)
    assert len(pd.read_parquet(tmp_path / "published" / "forecasts")) == len(before)


def test_the_log_and_the_retired_outlive_a_refit():
    frame = weekly(steady(3))
    forecaster = Forecaster("theta").fit(frame[frame.ds < WEEKS[-1]]).retire("s02")
    forecaster.predict(publish=True)
    assert forecaster.refit(frame).monitor().scored.tolist() == [1, 1]
    assert set(forecaster.predict().unique_id) == {"s00", "s01"}


def test_a_retired_series_is_in_no_forecast_or_total(tmp_path, command):
    Forecaster("theta", horizon=2).fit(weekly(steady(3)), out=tmp_path)
    assert command("forecast", tmp_path, "--retire", "s01", "--save", tmp_path)[0] == 0
    forecaster = Forecaster.load(tmp_path)
    rows = forecaster.predict()
    tables = (rows, forecaster.sample(2), forecaster.explain(), forecaster.monitor())
    assert all(set(table.unique_id) == {"s00", "s02"} for table in tables)
    total = forecaster.predict(by="all").forecast
    assert total.tolist() == pytest.approx(rows.groupby("ds").forecast.sum().tolist(), rel=0.01)
    with pytest.raises(InputError, match="no series"):
        forecaster.retire("s9")
    with pytest.raises(InputError, match="every series"):
        forecaster.retire(["s00", "s02"])


def test_totals_carry_a_late_series_forward_and_leave_a_silent_one_out(caplog):
    frame = weekly(100 + np.random.default_rng(0).normal(size=(3, len(WEEKS))))
    ends = frame.unique_id.map({"s00": WEEKS[-1], "s01": WEEKS[-2], "s02": WEEKS[-60]})
    forecaster = Forecaster("theta", horizon=4).fit(frame[frame.ds <= ends])
    total = forecaster.predict(by="all")
    assert total.ds.tolist() == list(pd.date_range(WEEKS[-1], periods=5, freq="W")[1:])
    assert total.forecast.tolist() == pytest.approx([200] * 4, rel=0.02)
    assert "late: s01" in caplog.text and "rows: s02" in caplog.text
    assert forecaster.monitor().iloc[0][["unique_id", "status"]].tolist() == ["s02", "silent"]


@pytest.mark.parametrize("weeks", [3, 4, 6])
def test_a_stock_out_leaves_an_upper_quantile_that_allows_for_a_return(weeks, caplog):
    days = pd.date_range("2023-01-02", periods=300 + 7 * weeks)
    frame = pd.DataFrame({"ds": days, "y": np.random.default_rng(0).poisson(50.0, len(days))})
    frame.loc[300:, "y"] = 0
    forecaster = Forecaster("auto", preset="fast", horizon=7).fit(frame[:300])
    for first in range(300, len(frame), 7):
        forecaster.update(frame[first : first + 7])
    assert forecaster.predict(quantiles=0.99)["q0.99"].min() > 45
    assert forecaster.monitor().status.tolist() == ["stopped"]
    assert weeks < 4 or ("retire" in caplog.text and "revise" in caplog.text)
    forecaster.update(frame[300:].assign(y=np.nan), revise=True)
    assert forecaster.predict().forecast.tolist() == pytest.approx([50] * 7, rel=0.1)
