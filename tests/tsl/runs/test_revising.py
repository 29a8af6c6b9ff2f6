"""A revised actual gives the forecasts that the right one would have."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.benchmarks.changes import PACES, simulated
from tests.simulate import QUICK
from tsl import Forecaster

SYSTEMS = {
    "fast": {"model": "auto", "preset": "fast"},
    "lstm": {**QUICK, "head": "online"},
    "offers": {"model": "linear", "future": "flag"},
}
FRAME = simulated("offers-wear-off", replace(PACES["daily"], scored=17), 0).frame
FRAME = FRAME.drop(columns="truth").reset_index(drop=True)
DAYS = FRAME.ds.unique()[400:]


@pytest.fixture(scope="module", params=SYSTEMS)
def fitted(request):
    return Forecaster(**SYSTEMS[request.param], horizon=7, report=False).fit(
        FRAME[FRAME.ds < DAYS[0]]
    )


def fed(forecaster, frame, days, every=14):
    forecaster = deepcopy(forecaster)
    for first in range(0, days, every):
        forecaster.update(frame[frame.ds.isin(DAYS[first : min(first + every, days)])])
    return forecaster


def forecast_after(forecaster, days):
    return forecaster.predict(plan=FRAME[FRAME.ds.isin(DAYS[days : days + 7])].drop(columns="y"))


@settings(max_examples=4)
@given(
    days=st.integers(10, 150),
    back=st.integers(2, 64),
    wrong=st.sampled_from([0.0, 1e6, 500.0, np.nan, "absent"]),
)
def test_as_if_it_had_come_right(fitted, days, back, wrong):
    row = (FRAME.unique_id == "a") & (FRAME.ds == DAYS[max(days - back, 0)])
    spoilt = FRAME[~row] if wrong == "absent" else FRAME.assign(y=FRAME.y.mask(row, wrong))
    revised = fed(fitted, spoilt, days).update(FRAME[row], revise=True)
    pd.testing.assert_frame_equal(
        forecast_after(revised, days), forecast_after(fed(fitted, FRAME, days), days), rtol=1e-4
    )


def test_through_a_saved_run_and_into_the_log(tmp_path, command):
    fitted = Forecaster("theta", horizon=7, report=False).fit(FRAME[FRAME.ds < DAYS[0]])
    fitted.predict(publish=True)
    row = (FRAME.unique_id == "a") & (FRAME.ds == DAYS[3])
    run, fix = tmp_path / "run", tmp_path / "fix.csv"
    fed(fitted, FRAME.assign(y=FRAME.y.mask(row, 1.0)), 20).save(run)
    FRAME[FRAME.ds <= DAYS[24]].to_csv(fix, index=False)
    assert "--revise" in command("forecast", run, "--data", fix)[2]
    notes = command("forecast", run, "--data", fix, "--revise", "--save", run)[2]
    assert "1 late or changed row(s)" in notes and "too old" not in notes
    revised, right = Forecaster.load(run), fed(fitted, FRAME, 25)
    pd.testing.assert_frame_equal(revised.predict(), right.predict(), rtol=1e-4)
    pd.testing.assert_frame_equal(revised.published.dropna(ignore_index=True), right.published)


def test_a_revision_reaches_back_to_the_fit(fitted):
    row = (FRAME.unique_id == "a") & (FRAME.ds == DAYS[0])
    revised = fed(fitted, FRAME.assign(y=FRAME.y.mask(row, 1e6)), 155)
    revised.update(FRAME[row], revise=True)
    expected = forecast_after(fed(fitted, FRAME, 155), 155)
    pd.testing.assert_frame_equal(forecast_after(revised, 155), expected, rtol=1e-4)


def test_one_from_before_the_fit_is_kept_for_the_next_refit(caplog):
    right = FRAME[FRAME.ds < DAYS[0]]
    row = right.ds == right.ds.max()
    forecaster = Forecaster("theta", horizon=7).fit(right.assign(y=right.y + 20 * row))
    before = forecaster.predict()
    forecaster.update(right[row], revise=True)
    assert "count at the next refit" in caplog.text
    pd.testing.assert_frame_equal(forecaster.predict(), before)
    expected = Forecaster("theta", horizon=7).fit(right).predict()
    pd.testing.assert_frame_equal(forecaster.refit().predict(), expected)


@pytest.mark.parametrize("days", [30, 150])
def test_a_series_that_joined_after_the_fit_is_revised(fitted, days):
    frame = pd.concat(
        [FRAME, FRAME[FRAME.unique_id == "a"].assign(unique_id="new")], ignore_index=True
    )
    row = (frame.unique_id == "new") & (frame.ds == DAYS[days - 5])
    revised = fed(fitted, frame.assign(y=frame.y.mask(row, 0)), days)
    revised.update(frame[frame.ds.between(DAYS[0], DAYS[days])], revise=True)
    right = fed(fitted, frame, days).update(frame[frame.ds == DAYS[days]])
    plan = frame[frame.ds == DAYS[days + 1]].drop(columns="y")
    pd.testing.assert_frame_equal(revised.predict(plan=plan), right.predict(plan=plan), rtol=1e-4)


def test_a_series_whose_values_are_all_taken_back_is_gone():
    forecaster = Forecaster("theta").fit(FRAME[FRAME.ds < DAYS[0]])
    before = forecaster.predict()
    stray = FRAME[FRAME.ds == DAYS[0]][:1].assign(unique_id="stray")
    forecaster.update(stray).update(stray.assign(y=np.nan), revise=True)
    pd.testing.assert_frame_equal(forecaster.predict(), before)


@pytest.mark.parametrize("columns", [["y", "flag"], ["flag"]])
def test_a_corrected_covariate_is_taken_in(columns, caplog):
    fitted = Forecaster("linear", future="flag", horizon=7).fit(FRAME[FRAME.ds < DAYS[0]])
    row = (FRAME.unique_id == "a") & (FRAME.ds == DAYS[27])
    forecaster = fed(fitted, FRAME.assign(flag=FRAME.flag.mask(row, 1 - FRAME.flag)), 28)
    expected = forecast_after(fed(fitted, FRAME, 28), 28)
    fix = FRAME.loc[row, ["unique_id", "ds", *columns]]
    assert not forecast_after(forecaster.update(fix), 28).equals(expected)
    assert "1 known rows of a have changed" in caplog.text
    pd.testing.assert_frame_equal(forecast_after(forecaster.update(fix, revise=True), 28), expected)


def test_a_replay_knows_when_each_plan_came():
    fitted = Forecaster("linear", future="flag", horizon=7).fit(FRAME[FRAME.ds < DAYS[0]])
    row = (FRAME.unique_id == "a") & (FRAME.ds == DAYS[2])

    def day_by_day(frame):
        forecaster = deepcopy(fitted)
        for day in range(30):
            rows = frame[frame.ds.isin(DAYS[day : day + 1 + 9 * (day % 10 == 0 or day == 29)])]
            forecaster.update(rows.assign(y=rows.y.where(rows.ds == DAYS[day])))
        return forecaster

    revised = day_by_day(FRAME.assign(y=FRAME.y.mask(row, 1.0))).update(FRAME[row], revise=True)
    pd.testing.assert_frame_equal(revised.predict(), day_by_day(FRAME).predict(), rtol=1e-6)
