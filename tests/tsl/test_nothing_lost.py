"""A command that cannot do what was asked says so, and keeps what the user has."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster

WEEKS = frame_of(100 + autoregressive([0.7], 110), "W", unique_id="a")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_refit_on_revised_rows_alone_is_refused(here, command):
    fitted = Forecaster("ses", report=False).fit(WEEKS[:100], out="run")
    WEEKS[98:100].assign(y=np.array([90.0, 91])).to_csv("revised.csv", index=False)
    assert "whole history" in command("forecast", "run", "--data", "revised.csv")[1]
    code, _, error = command("forecast", "run", "--data", "revised.csv", "--refit", "--save", "run")
    assert (code, error.count("\n")) == (2, 1)
    assert "has 2 rows and the run was fitted on 100" in error
    assert Forecaster.load("run").predictions.equals(fitted.predictions)


def test_a_refit_takes_a_moving_window_and_names_the_rows_that_it_drops(caplog):
    model = Forecaster("ses").fit(WEEKS[:100]).update(WEEKS)
    assert model.refit(WEEKS[10:]).predict().ds[0] == WEEKS.ds.max() + pd.Timedelta(weeks=1)
    assert "lacks the latest rows" not in caplog.text
    model.refit(WEEKS[:100])
    assert "lacks the latest rows of a" in caplog.text
