"""`--every` against pandas' own resampling."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsl
from datamodules.notes import collected_notes
from tsl import Forecaster, InputError

RULES = {"15min": "15min", "hour": "h", "day": "D", "week": "W-MON", "month": "MS", "quarter": "QS"}


def payments(seed=0, start="2024-01-01", end="2024-10-01", count=900, zone=None):
    random = np.random.default_rng(seed)
    first, last = (pd.Timestamp(day, tz=zone) for day in (start, end))
    seconds = random.integers(0, (last - first).total_seconds(), count)
    return pd.DataFrame(
        {
            "paid at": first + pd.to_timedelta(np.sort(seconds), "s"),
            "shop": random.choice(["a", "b"], count, p=[0.9, 0.1]),
            "amount": random.integers(1, 99, count),
        }
    )


@given(
    st.integers(0, 99),
    st.sampled_from(list(RULES)),
    st.sampled_from(["sum", "mean", "last"]),
    st.sampled_from([None, "Europe/Berlin", "Asia/Kolkata"]),
)
def test_periods_equal_pandas_resampling(seed, every, how, zone):
    events = payments(seed, end="2024-07-01", count=4000, zone=zone)
    flags = {} if how == "sum" else {"duplicates": how}
    frame = tsl.read(events.sample(frac=1, random_state=0), every=every, **flags)
    by_time = events.set_index("paid at").amount
    expected = by_time.resample(RULES[every], closed="left", label="left").agg(how).dropna()
    found = frame.dropna().set_index("ds").y
    if how == "last":  # of events in the same second, either may count
        assert (found.to_numpy() == expected.to_numpy()).mean() > 0.99
    else:
        np.testing.assert_allclose(found, expected)
    assert list(found.index.tz_localize(None)) == list(expected.index.tz_localize(None))


def test_rows_are_counted_and_a_quiet_series_has_zeros_to_the_end():
    events = payments().drop(columns="amount")
    with pytest.raises(InputError, match="--every day --target count"):
        tsl.read(events)
    frame = tsl.read(events, every="day", target="count", id="shop")
    assert frame.groupby("unique_id").y.sum().to_dict() == events.shop.value_counts().to_dict()
    assert frame.groupby("unique_id").ds.max().nunique() == 1
    assert frame.y.notna().all()


def test_a_regular_panel_keeps_its_series(shops):
    frame = tsl.read(shops.rename(columns={"unique_id": "shop"}), every="week")
    monday = shops[shops.ds.between("2023-01-02", "2023-01-08")].groupby("unique_id").y.sum()
    assert frame.groupby("unique_id").y.first().to_dict() == pytest.approx(monday.to_dict())


def test_months_that_are_covered_in_part_are_left_out():
    with collected_notes() as notes:
        frame = tsl.read(payments(start="2024-01-20", end="2024-09-10"), every="month")
    assert list(frame.ds.dt.month) == list(range(2, 9))
    assert sum("only part of the month" in note for note in notes) == 2


@pytest.mark.parametrize("by_the_minute", [False, True])
def test_irregular_times_get_the_advice(by_the_minute):
    events = payments(end="2024-01-04" if by_the_minute else "2024-10-01").drop(columns="shop")
    if by_the_minute:
        events["paid at"] = events["paid at"].dt.floor("min")
        with pytest.raises(InputError, match="--every day"):
            tsl.read(events)
    with collected_notes() as notes:
        tsl.read(events, duplicates="sum")
    assert "--every day" in notes[-1]


def test_what_would_be_filled_with_false_zeros_is_refused():
    months = pd.DataFrame({"ds": pd.date_range("2020", periods=30, freq="MS"), "y": 5.0})
    with pytest.raises(InputError, match="less often than --every day"):
        tsl.read(months, every="day")
    events = payments()
    events.loc[5, "paid at"] = pd.Timestamp("2014-01-02")
    with pytest.raises(InputError, match="no row from 2014-01-02 to 2024-01-01"):
        tsl.read(events, every="day")
    with pytest.raises(InputError, match="needs dates"):
        tsl.read(months.y, every="day")


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("target", ["amount", "count"])
def test_a_saved_run_gathers_each_days_events_alike(tmp_path, zone, target):
    events = payments(count=3000, zone=zone)
    days = events["paid at"].dt.tz_localize(None).dt.normalize()
    flags = {"every": "day", "id": "shop", "target": target}
    Forecaster("naive", report=False, **flags).fit(events[days < "2024-09-15"], out=tmp_path)
    model = Forecaster.load(tmp_path)
    truth = tsl.read(events, **flags).set_index(["ds", "unique_id"]).y
    for day in pd.date_range("2024-09-15", "2024-09-30"):
        forecast = model.update(events[days == day]).predict()
        assert set(forecast.ds) == {day + pd.Timedelta(days=1)}
        assert model._fitted.ends.y.tolist() == truth[day].tolist()
    totals = pd.DataFrame({"unique_id": ["a", "b"], "ds": pd.Timestamp("2024-10-01"), "y": [9, 2]})
    assert model.update(totals)._fitted.ends.y.tolist() == [9, 2]
    assert (truth.sort_index()["2024-09-15":] == 0).any()


def test_part_of_a_month_counts_once_the_rest_has_come():
    events = payments(start="2021-01-01", count=4000)
    early = events["paid at"] < "2024-09-01"
    model = Forecaster("ses", every="month", report=False).fit(events[early])
    assert model.update(events[~early][:20]).predict().ds.tolist() == [pd.Timestamp("2024-09-01")]
    assert model.update(events[~early][20:]).predict().ds.tolist() == [pd.Timestamp("2024-10-01")]
    pd.testing.assert_frame_equal(model.history, tsl.read(events, every="month"))


def test_models_are_compared_on_the_periods():
    comparison = tsl.cross_validate(payments(), "ses", windows=2, every="day", duplicates="mean")
    assert set(comparison.predictions.ds.dt.hour) == {0}
