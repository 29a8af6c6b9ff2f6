"""The dates are from the governments' own announcements, not from the `holidays` package."""

import re

import numpy as np
import pandas as pd
import pytest

from datamodules.series.frequency import infer_clock
from datamodules.series.holidays import Holidays, holidays_in


def features_of(code, times):
    clock = infer_clock(pd.Series(times), np.ones(len(times) - 1, bool), False)
    ticks = clock.encode(pd.Series(times))
    holidays = Holidays.fit(code, clock, ticks)
    return holidays, holidays.features(clock, ticks)


def name_on(code, date):
    day = np.datetime64(date).astype(int)
    (name,) = (holiday.name for holiday in holidays_in(code, int(date[:4])) if holiday.day == day)
    return name


@pytest.mark.parametrize(
    ("frequency", "stamp"),
    [
        ("ME", "2023-12-31"),
        ("BME", "2023-12-29"),
        ("MS", "2023-12-01"),
        ("QE", "2023-12-31"),
        ("QS", "2023-10-01"),
        ("W", "2023-12-31"),
        ("W-FRI", "2023-12-29"),
        ("W-MON", "2023-12-25"),
        ("SME", "2023-12-31"),
        ("SMS", "2023-12-15"),
    ],
)
def test_christmas_falls_in_the_period_that_holds_it(frequency, stamp):
    times = pd.date_range("2023-01-10", "2024-09-30", freq=frequency)
    holidays, features = features_of("US", times)
    christmas = features[:, 2 + holidays.names.index("Christmas Day")]
    assert list(times[christmas > 0]) == [pd.Timestamp(stamp)]


@pytest.mark.parametrize(
    ("code", "substitute", "holiday"),
    [
        ("JP", "2024-02-12", "2024-02-11"),  # National Foundation Day was a Sunday
        ("JP", "2024-08-12", "2024-08-11"),  # and so was Mountain Day
        ("KR", "2024-05-06", "2024-05-05"),  # Children's Day
        ("CN", "2024-02-16", "2024-02-10"),  # the Spring Festival ran from the 10th to the 17th
        ("CN", "2024-05-03", "2024-05-01"),
        ("GB", "2021-12-27", "2021-12-25"),
        ("US", "2021-12-31", "2022-01-01"),
    ],
)
def test_a_substitute_day_has_its_holidays_name(code, substitute, holiday):
    assert name_on(code, substitute) == name_on(code, holiday)


def test_chinas_working_weekends():
    times = pd.date_range("2024-01-01", "2024-05-31")
    _, features = features_of("CN", times)
    worked = times[features[:, -1] > 0].strftime("%m-%d")
    assert list(worked) == ["02-04", "02-18", "04-07", "04-28", "05-11"]


def test_years_that_are_not_covered_are_named(caplog):
    features_of("DE", pd.date_range("1985", "1995"))  # the package begins with reunification
    assert re.search("knows no holidays in 1985 to 19(89|90)", caplog.text)  # by its version


def test_a_country_that_needs_its_region(caplog):
    times = pd.date_range("2024-01-01", "2024-12-30")
    easter_monday = times.get_loc("2024-04-01")
    assert features_of("GB-ENG", times)[1][easter_monday, 0] == 1
    assert not caplog.text
    assert features_of("GB", times)[1][easter_monday, 0] == 0
    assert "lacks Easter Monday" in caplog.text
    assert "GB-ENG" in caplog.text
