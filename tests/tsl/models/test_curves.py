"""Curves of a covariate by hour, on a simulated load whose truth is known."""

import numpy as np
import pytest

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster

ROWS, HORIZON = 3_000, 48
FLAGS = {"future": "heat", "horizon": HORIZON, "split": "0.8,0.2", "report": False}


@pytest.fixture(scope="module")
def load():
    """Heating and cooling both cost, and three times as much at noon as at midnight."""
    hours = np.arange(ROWS + HORIZON)
    heat = autoregressive([0.9], len(hours)) / 2
    truth = 100 + (2 - np.cos(2 * np.pi * hours / 24)) * 5 * np.abs(heat)
    return frame_of(truth + autoregressive([], len(hours), 1), "h", heat=heat), truth[ROWS:]


def error_of(model, frame, truth):
    fitted = Forecaster(model, **FLAGS).fit(frame[:ROWS])
    ahead = fitted.predict(plan=frame[ROWS:].drop(columns="y"))
    return np.abs(ahead.forecast - truth).mean()


def test_a_bent_response_that_varies_with_the_hour(load):
    assert error_of("curves", *load) < 1.5
    assert error_of("linear", *load) > 3


def test_rows_may_come_at_once_or_in_parts(load, tmp_path):
    frame, _ = load
    plan = frame[ROWS:].drop(columns="y")
    Forecaster("curves", **FLAGS, head="fixed").fit(frame[: ROWS - 100], out=tmp_path)
    at_once = Forecaster.load(tmp_path).update(frame[:ROWS])
    in_parts = Forecaster.load(tmp_path).update(frame[: ROWS - 37]).update(frame[:ROWS])
    np.testing.assert_allclose(
        in_parts.predict(plan=plan).forecast, at_once.predict(plan=plan).forecast, rtol=1e-5
    )
