"""Forecasters and correctors refuse a file that looks like a mistake, and change nothing."""

import copy
import logging
from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.simulate import autoregressive, error_in, frame_of
from tsl import Corrector, Forecaster, InputError

FITTED = 150


def shops(frequency="D"):
    parts = (
        frame_of(100 + autoregressive([0.7], 400, k), frequency, "2020-01-06", unique_id=name)
        for k, name in enumerate(["S0", "Shop 1", "007"])
    )
    return pd.concat(parts).assign(forecast=100.0)


@cache
def system(kind, frequency):
    rows = shops(frequency).loc[lambda frame: frame.index < FITTED]
    if kind == "corrector":
        return Corrector().fit(rows)
    return Forecaster("ses", report=False).fit(rows.drop(columns="forecast"))


def answer(model, frequency):
    if isinstance(model, Forecaster):
        return model.predict()
    return copy.copy(model).correct(shops(frequency).loc[[FITTED + 1]].drop(columns="y"))


def next_rows(frequency, steps=1):
    frame = shops(frequency)
    return frame[frame.index.isin(range(FITTED, FITTED + steps))].reset_index(drop=True)


def with_cell(frame, row, column, change):
    frame.loc[row, column] = change(frame.loc[row, column])
    return frame


def in_another_year(frequency, years=1, steps=1):
    return with_cell(next_rows(frequency, steps), 1, "ds", lambda t: t + pd.DateOffset(years=years))


MISTAKES = {
    "case": ("D", lambda: with_cell(next_rows("D"), 0, "unique_id", str.lower), 'line 1: .*"S0"'),
    "space": ("D", lambda: next_rows("D").replace("Shop 1", "shop_1"), 'line 2: .*"Shop 1"'),
    "zeros": ("D", lambda: next_rows("D").replace("007", "7"), 'line 3: .*"007"'),
    "renamed": ("D", lambda: next_rows("D").assign(unique_id=list("abc")), "in place of"),
    "year": ("D", lambda: in_another_year("D"), "line 2: the times jump"),
    "year among days": ("D", lambda: in_another_year("D", steps=7), "line 2: the times jump"),
    "year among months": ("MS", lambda: in_another_year("MS"), "line 2: the times jump"),
    "earlier year": ("D", lambda: in_another_year("D", -10), "line 2: .*long before"),
    "month": (
        "D",
        lambda: with_cell(next_rows("D"), 2, "ds", lambda t: t + pd.DateOffset(months=1)),
        "line 3: the times jump",
    ),
    "long gap": ("D", lambda: next_rows("D").assign(ds=pd.Timestamp("2021-08-01")), "jump"),
    "tuesdays": (
        "W-MON",
        lambda: next_rows("W-MON").assign(ds=lambda rows: rows.ds + pd.Timedelta(days=1)),
        "falls between",
    ),
    "month ends": (
        "MS",
        lambda: next_rows("MS").assign(ds=lambda rows: rows.ds + pd.offsets.MonthEnd()),
        "falls between",
    ),
}


@pytest.mark.parametrize("kind", ["forecaster", "corrector"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_refused_whole_unless_the_user_insists(kind, mistake):
    frequency, rows, message = MISTAKES[mistake]
    model = copy.copy(system(kind, frequency))
    with pytest.raises(InputError, match=f"{message}.*--insist"):
        model.update(rows())
    right = copy.copy(system(kind, frequency)).update(next_rows(frequency))
    pd.testing.assert_frame_equal(
        answer(copy.copy(model).update(next_rows(frequency)), frequency), answer(right, frequency)
    )
    model.update(rows(), insist=True)
    if kind == "forecaster":
        assert model.refit().history.y.count() == 3 * FITTED + len(rows())


def test_the_command_names_the_line_and_leaves_the_folder_alone(tmp_path, command):
    run, today = tmp_path / "run", tmp_path / "today.csv"
    copy.copy(system("forecaster", "D")).save(run)
    files = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    in_another_year("D").to_csv(today, index=False)
    update = ("forecast", run, "--data", today, "--save", run)
    code, _, error = command(*update)
    assert code == 2 and "today.csv, line 3: " in error_in(error)
    assert files == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    assert command(*update, "--insist")[0] == 0


@pytest.mark.parametrize("kind", ["forecaster", "corrector"])
def test_what_is_ordinary_passes(kind):
    model, frame = copy.copy(system(kind, "D")), shops()
    model.update(frame.loc[[FITTED + 40]])  # all series pause
    model.update(frame.loc[[FITTED + 41]][:1].assign(unique_id="S1"))
    model.update(frame[frame.unique_id == "007"])  # one is far ahead of the others
    assert model.update(frame) is model


def test_a_logger_that_was_never_punctual_goes_on():
    frame = frame_of(autoregressive([0.7], 200), "10min")
    frame["ds"] += pd.to_timedelta(np.random.default_rng(0).integers(-40, 40, 200), "s")
    assert len(Forecaster("ses").fit(frame[:150]).update(frame[150:]).history) == 200


def test_a_young_series_rows_are_counted_once(caplog):
    caplog.set_level(logging.INFO, "tsl")
    model, young = copy.copy(system("forecaster", "D")), shops()[:20].assign(unique_id="young")
    model.update(young[:19]).update(young)
    assert "Read the frame: 1 new rows." in caplog.messages


@pytest.mark.parametrize("future", [None, "offer"])
def test_a_corrector_takes_in_an_actual_however_late(tmp_path, future):
    frame = shops().assign(offer=lambda rows: np.where(rows.index % 5, "no", "yes"))
    known, spoilt = frame[frame.index < 399], frame.assign(y=frame.y.mask(frame.index == 200, 130))
    corrector = Corrector(future=future).fit(spoilt[spoilt.index < FITTED])
    corrector.update(spoilt[spoilt.index < 399]).save(tmp_path)
    ask = frame.loc[[399]].drop(columns="y")
    right = Corrector(future=future).fit(known).correct(ask)
    assert not np.allclose(corrector.correct(ask).forecast, right.forecast, rtol=1e-9)
    revised = Corrector.load(tmp_path).update(frame.loc[[200], ["unique_id", "ds", "y"]])
    pd.testing.assert_frame_equal(revised.correct(ask), right, rtol=1e-9)
