"""A command that cannot do what was asked says so, and keeps what the user has."""

import os
import shutil
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tests.simulate import autoregressive, error_in, frame_of
from tsl import Forecaster, InputError, audit

WEEKS = frame_of(100 + autoregressive([0.7], 110), "W", unique_id="a")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_without_a_history_a_refit_on_revised_rows_alone_is_refused(here, command):
    fitted = Forecaster("ses", report=False).fit(WEEKS[:100], out="run")
    shutil.rmtree("run/history")
    WEEKS[98:100].assign(y=np.array([90.0, 91])).to_csv("revised.csv", index=False)
    assert "whole history" in command("forecast", "run", "--data", "revised.csv", "--revise")[2]
    code, _, error = command("forecast", "run", "--data", "revised.csv", "--refit", "--save", "run")
    assert code == 2 and error_in(error)
    assert "has 2 rows and the run has taken 100" in error
    assert Forecaster.load("run").predictions.equals(fitted.predictions)


def test_without_a_history_a_refit_takes_a_moving_window_but_no_earlier_one(here, caplog):
    both = pd.concat([WEEKS, WEEKS.assign(unique_id="b")])
    Forecaster("ses", report=False).fit(both[both.index < 100]).update(both).save("run")
    shutil.rmtree("run/history")
    moved = Forecaster.load("run").refit(both[both.index >= 10])
    assert moved.predict().ds[0] == WEEKS.ds.max() + pd.Timedelta(weeks=1)
    assert "lacks the latest rows" not in caplog.text
    Forecaster.load("run").refit(both[:-5])
    assert "lacks the latest rows of b" in caplog.text
    with pytest.raises(InputError, match="would go back in time"):
        Forecaster.load("run").refit(both[both.index < 100])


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
    assert code == 2 and error_in(error)
    assert "rows are saved, but next.csv was not written" in error
    assert Forecaster.load("run").blank_plan().ds[0] == frame.ds[102]


def test_correcting_no_forecast_does_not_pass_off_an_old_file(here, command):
    audit(WEEKS[:100].assign(forecast=100.0), out="audit")
    WEEKS[100:].to_csv("actuals.csv", index=False)
    code, _, error = command("correct", "audit", "--data", "actuals.csv", "--out", "better.csv")
    assert (code, "better.csv was not written" in error) == (2, True)


def test_the_new_archive_is_on_the_disk_before_old_shards_go(tmp_path, monkeypatch):
    run = shutil.copytree(Path(__file__).parent / "runs" / "format-3" / "chunked", tmp_path / "run")
    model = Forecaster.load(run)
    steps = []

    def synced(descriptor):
        if os.path.samestat(os.fstat(descriptor), (run / "checkpoints").stat()):
            steps.append("folder synced")

    def unlinked(path, unlink=Path.unlink, **keywords):
        if path.parent.name == "shards":
            steps.append("shard removed")
        unlink(path, **keywords)

    monkeypatch.setattr(os, "fsync", synced)
    monkeypatch.setattr(Path, "unlink", unlinked)
    model.save(run, overwrite=True)
    assert steps[:2] == ["folder synced", "shard removed"]
    assert Forecaster.load(run).predict().equals(model.predict())


@pytest.mark.parametrize("library", [np, torch], ids=["numpy", "torch"])
@pytest.mark.parametrize("during", ["tsl.runs.archive.Plain.load", "tsl.runs.run.Run.forecast"])
def test_running_out_of_memory_is_one_line(here, command, monkeypatch, library, during):
    Forecaster("ses", report=False).fit(WEEKS, out="run")
    monkeypatch.setattr(during, lambda *_: library.empty(2**58))
    code, _, error = command("forecast", "run")
    assert code == 2 and error_in(error)
    assert "Out of memory" in error


def test_memory_follows_the_origins_that_are_used(monkeypatch):
    """Eight hourly series of 17 years at horizon 168, with the rows and limits scaled down."""
    limits = {"FORECASTS": 2_000_000, "MOST_HELD_OUT": 300_000, "SPARSE_HELD_OUT": 20_000}
    for name, limit in limits.items():
        monkeypatch.setattr(f"tsl.pipeline.fitting.fit.{name}", limit)
    day = 10 * np.sin(np.arange(3_000) * np.pi / 12)
    hours = pd.concat(
        frame_of(100 + day + autoregressive([0.5], 3_000, k), "h", unique_id=k) for k in range(16)
    )
    tracemalloc.start()
    forecast = Forecaster("theta", horizon=168).fit(hours).predict()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(forecast) == 16 * 168
    assert peak < len(hours) * 168 * 8  # the bytes of one forecast from every origin
    with pytest.raises(InputError, match="so that origins may be skipped"):
        Forecaster("theta", horizon=168, order=2).fit(hours)
