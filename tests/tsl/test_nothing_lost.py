"""A command that cannot do what was asked says so, and keeps what the user has."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster, audit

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


READERS = {
    "next.xlsx": pd.read_excel,
    "next.PARQUET": pd.read_parquet,
    "next.feather": pd.read_feather,
    "next.json": pd.read_json,
    "next.jsonl": partial(pd.read_json, lines=True),
    "next.tsv": partial(pd.read_csv, sep="\t"),
    "next.csv.gz": pd.read_csv,
    "next.csv.zip": pd.read_csv,
    "next": pd.read_csv,
}


@pytest.mark.parametrize("name", READERS)
def test_out_has_the_format_that_its_name_says(here, command, name):
    expected = Forecaster("ses", horizon=2, report=False).fit(WEEKS, out="run").predict()
    assert command("forecast", "run", "--out", name)[0] == 0
    found = READERS[name](name).astype({"ds": expected.ds.dtype})
    pd.testing.assert_frame_equal(found, expected)


def test_a_format_that_is_not_written_is_refused_at_once(here, command):
    code, _, error = command("forecast", "no-such-run", "--out", "next.xls")
    assert (code, "does not write that format" in error) == (2, True)


@pytest.mark.parametrize("plan", [[], ["--plan", "new.csv"]], ids=["short", "faulty"])
def test_without_a_forecast_the_rows_are_saved_and_the_exit_code_tells(here, command, plan):
    frame = WEEKS.assign(price=np.arange(110.0) % 5)
    Forecaster("ses", horizon=3, future="price", report=False).fit(frame[:100], out="run")
    frame[100:103].assign(y=[101, 102, None]).to_csv("new.csv", index=False)
    Path("next.csv").write_text("last week's")
    flags = ["--data", "new.csv", "--save", "run", "--out", "next.csv", *plan]
    code, _, error = command("forecast", "run", *flags)
    assert (code, error.count("\n")) == (2, 1)
    assert "rows are saved, but next.csv was not written" in error
    assert Forecaster.load("run").blank_plan().ds[0] == frame.ds[102]


def test_correcting_no_forecast_does_not_pass_off_an_old_file(here, command):
    audit(WEEKS[:100].assign(forecast=100.0), out="audit")
    WEEKS[100:].to_csv("actuals.csv", index=False)
    code, _, error = command("correct", "audit", "--data", "actuals.csv", "--out", "better.csv")
    assert (code, "better.csv was not written" in error) == (2, True)
