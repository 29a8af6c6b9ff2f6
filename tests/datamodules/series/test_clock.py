import numpy as np
import pandas as pd
import pytest

from datamodules.options import DataOptions
from datamodules.sources import load_panel


def panel_of(times, **flags):
    frame = pd.DataFrame({"ds": times, "y": np.sin(np.arange(len(times)))})
    return load_panel(frame, DataOptions(horizon=3, **flags))[0]


def ahead(panel):
    return list(panel.schema.clock.decode(panel.series[0].time[-3:]))


@pytest.mark.parametrize("frequency", "15min h D B W 2W MS ME BME BMS QS QE YS YE".split())
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_future_continues_as_pandas_would(frequency, zone):
    times = pd.date_range("2023-03-24", periods=63, freq=frequency, tz=zone)
    panel = panel_of(times[:60])
    assert ahead(panel) == list(times[60:])
    assert not np.isnan(panel.series[0].y).any()


@pytest.mark.parametrize("frequency", ["h", "D", "W", "ME"])
def test_gaps_are_masked(frequency):
    times = pd.date_range("2020", periods=60, freq=frequency)
    frame = panel_of(times.delete([10, 11, 30])).frame()
    assert list(frame.ds) == list(times)
    assert list(np.flatnonzero(frame.y.isna())) == [10, 11, 30]


def test_holidays_are_not_gaps():
    assert len(panel_of(pd.bdate_range("2024", periods=60).delete([10, 31, 32])).series[0]) == 57


def test_a_few_working_weekend_days_make_no_gaps():
    times = pd.bdate_range("2024", periods=200).union(pd.to_datetime(["2024-02-04", "2024-05-11"]))
    panel = panel_of(times)
    assert len(panel.series[0]) == 202
    assert ahead(panel) == list(pd.bdate_range(times[-1], periods=4)[1:])


def test_uneven_times_of_day():
    days = pd.date_range("2024", periods=31)
    times = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in days for h in (8, 12, 19)])
    assert ahead(panel_of(times[:-3])) == list(times[-3:])


def test_nights_are_not_gaps():
    times = pd.date_range("2024-01-01 09:00", periods=8 * 20 + 3, freq="bh")
    panel = panel_of(times[:-3])
    assert (len(panel.series[0]), ahead(panel)) == (160, list(times[-3:]))


@pytest.mark.parametrize("spell", [lambda t: t.tz_localize(None), lambda t: t.astype(str)])
def test_the_hour_that_repeats_in_autumn(spell):
    times = pd.date_range("2023-10-27", periods=103, freq="h", tz="Europe/Berlin")
    panel = panel_of(spell(times[:100]))
    assert (len(panel.series[0]), ahead(panel)) == (100, list(times[100:]))


def test_a_logger_that_jitters():
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 4000, 60), "ms")
    times = (pd.date_range("2024", periods=60, freq="min") + late).delete(20)
    assert list(np.flatnonzero(np.isnan(panel_of(times).series[0].y))) == [20]


@pytest.mark.parametrize(("dated", "period"), [(True, 7), (False, 7), (False, 30)])
def test_seasons_are_found(dated, period):
    random = np.random.default_rng(1)
    y = np.tile(random.normal(size=period), 20) + 0.2 * random.normal(size=20 * period)
    frame = pd.DataFrame({"y": y}, pd.date_range("2024", periods=len(y)) if dated else None)
    assert load_panel(frame, DataOptions())[0].seasons == (period,)


def test_a_random_walk_has_no_season():
    walks = (np.random.default_rng(seed).normal(size=500).cumsum() for seed in range(20))
    found = [load_panel(pd.DataFrame({"y": y}), DataOptions())[0].seasons for y in walks]
    assert sum(map(bool, found)) <= 2
