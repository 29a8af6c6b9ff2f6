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


@pytest.mark.parametrize("day", [DAYS[0] - pd.Timedelta(days=3), DAYS[1]])
def test_an_older_one_gets_a_note_and_changes_nothing(day, caplog):
    fitted = Forecaster("theta", horizon=7).fit(FRAME[FRAME.ds < DAYS[0]])
    forecaster = fed(fitted, FRAME, 155)
    before = forecaster.predict()
    forecaster.update(FRAME[FRAME.ds == day].assign(y=1.0), revise=True)
    assert "too old to revise" in caplog.text and "64 steps" in caplog.text
    pd.testing.assert_frame_equal(forecaster.predict(), before)
