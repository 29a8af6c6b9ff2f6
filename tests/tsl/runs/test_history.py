"""A run keeps its rows: through refits, new trainings and damage, and for other tools to read."""

import shutil

import duckdb
import numpy as np
import pandas as pd
import polars
import pytest

import tsl
from datamodules.numerics.array_table import ArrayTable
from datamodules.series.clock import Clock
from tests.simulate import autoregressive, error_in, frame_of
from tsl import Forecaster, InputError
from tsl.runs.tables.parquet import Parquet
from tsl.runs.tables.table import Table

DAYS = pd.date_range("2020-01-01", periods=1_200)
ROWS = pd.concat(
    [
        frame_of((50 * (k + 1) + autoregressive([0.7], 1_200, k)).round(2), unique_id=f"S{k}")
        for k in range(3)
    ],
    ignore_index=True,
)


def days(first, stop):
    return ROWS[ROWS.ds.isin(DAYS[first:stop])]


def fitted(rows=200, **flags):
    return Forecaster("ses", **{"horizon": 3, "report": False} | flags).fit(days(0, rows))


def in_service(rows=200, more=5, **flags):
    model = fitted(rows, **flags)
    for day in range(rows, rows + more):
        model.predict(publish=True)
        model.update(days(day, day + 1))
    return model


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_refit_on_the_first_file_does_not_go_back(here, command):
    days(0, 600).to_csv("first.csv", index=False)
    ROWS.to_csv("all.csv", index=False)
    Forecaster("ses", report=False).fit("first.csv", out="run")
    assert command("forecast", "run", "--data", "all.csv", "--save", "run")[0] == 0
    expected = Forecaster("ses").fit(ROWS).predict()
    for file in (["--data", "first.csv"], []):
        assert command("forecast", "run", *file, "--refit", "--save", "run")[0] == 0
        model = Forecaster.load("run")
        pd.testing.assert_frame_equal(model.history, tsl.read(ROWS))
        pd.testing.assert_frame_equal(model.predict(), expected)


@pytest.mark.parametrize("times", ["dates", "zoned", "steps", "none"])
def test_the_history_is_what_read_gives(shops, times, tmp_path):
    flags = {
        "past": "visits",
        "future": "promo,items",
        "static": "town",
        "id": "shop",
        "target": "sold",
    }
    frame = shops.rename(columns={"unique_id": "shop", "y": "sold"})
    frame = frame.assign(town="near " + frame.shop, items=frame.index % 4.0)
    day = frame.groupby("shop").cumcount()
    frame.loc[day >= 148, ["sold", "visits"]] = np.nan
    frame.loc[(day == 50) | (day == 130), "promo"] = np.nan
    frame = {
        "dates": frame[day != 125],
        "zoned": frame.assign(
            ds=pd.Timestamp("2023-03-21", tz="Europe/Berlin") + pd.to_timedelta(day, "h")
        ),
        "steps": frame.assign(ds=day),
        "none": frame.drop(columns="ds"),
    }[times]
    day = day[frame.index]
    model = Forecaster("ses", report=False, **flags).fit(frame[day < 100], out=tmp_path)
    model.update(frame[day.between(100, 119)]).save(tmp_path)
    model = Forecaster.load(tmp_path).update(frame)
    pd.testing.assert_frame_equal(model.history, tsl.read(frame, **flags))
    expected = Forecaster("ses", **flags).fit(frame).predict()
    pd.testing.assert_frame_equal(model.refit().predict(), expected)
    pd.testing.assert_frame_equal(model.history, tsl.read(frame, **flags))


def test_a_refit_takes_revised_rows_alone_and_the_log_follows():
    model = in_service()
    wrong = days(202, 203)[:1]
    model.refit(wrong.assign(y=7.0))
    assert model.history.y.count() == 3 * 205
    assert model.history.merge(wrong[["unique_id", "ds"]]).y.tolist() == [7]
    assert model.published.merge(wrong[["unique_id", "ds"]]).y.tolist() == [7] * 3


def test_an_old_plan_in_a_refits_file_takes_nothing_back():
    frame = ROWS.assign(price=ROWS.index % 5.0)[ROWS.ds < DAYS[210]]
    first = frame[frame.ds < DAYS[203]].assign(
        y=frame.y.where(frame.ds < DAYS[200]), price=frame.price.where(frame.ds < DAYS[200], 1)
    )
    model = Forecaster("ses", future="price").fit(first).update(frame).refit(first)
    pd.testing.assert_frame_equal(model.history, tsl.read(frame, future="price"))


def test_a_refit_under_a_split_by_counts_keeps_the_later_rows():
    model = fitted(split="100,50,50").update(days(200, 260)).refit()
    assert (model.history.y.count(), model.predict().ds[0]) == (3 * 260, DAYS[260])


def test_a_new_training_keeps_the_log_and_the_history(here, command):
    in_service(more=20).save("run")
    before = Forecaster.load("run")
    days(0, 200).to_csv("first.csv", index=False)
    flags = ["--data", "first.csv", "--model", "theta", "--level", 80, "--report", "false"]
    code, _, notes = command("train", *flags, "--out", "run", "--overwrite")
    assert code == 0 and "keeps 60 rows" in notes
    model = Forecaster.load("run")
    pd.testing.assert_frame_equal(model.published[list(before.published)], before.published)
    pd.testing.assert_frame_equal(model.history, before.history)
    assert model.monitor().scored.tolist() == before.monitor().scored.tolist()
    fresh = Forecaster("theta", level=80).fit(days(0, 200))
    pd.testing.assert_frame_equal(model.predict(), fresh.predict())
    for first in (205, 220):  # it has the rows between, and shows the state none that are later
        model.update(days(first, first + 1))
        pd.testing.assert_frame_equal(model.predict(), fresh.update(days(0, first + 1)).predict())


def test_a_new_training_corrects_the_logs_actuals(tmp_path):
    in_service().save(tmp_path)
    corrected = days(0, 206).assign(y=ROWS.y.mask(ROWS.ds == DAYS[202], 7.0))
    Forecaster("naive", report=False).fit(corrected).save(tmp_path, overwrite=True)
    log = Forecaster.load(tmp_path).published.dropna()
    assert (len(log), log.ds.max()) == (42, DAYS[205])
    assert log.y.equals(log[["unique_id", "ds"]].merge(corrected).y.set_axis(log.index))


@pytest.mark.parametrize("other", ["units", "series", "damaged"])
def test_the_rows_of_other_data_are_set_aside(tmp_path, other):
    earlier = in_service()
    earlier.save(tmp_path)
    rows = days(0, 100)
    if other == "damaged":
        (tmp_path / "checkpoints" / "forecaster.ckpt").write_bytes(b"")
    else:
        rows = (
            rows.assign(y=rows.y / 10)
            if other == "units"
            else rows.assign(unique_id=rows.unique_id + "x")
        )
    model = Forecaster("ses", report=False).fit(rows, out=tmp_path, overwrite=True)
    assert (len(model.history), len(model.published)) == (300, 0)
    kept = tmp_path / "earlier-1"
    assert len(pd.read_parquet(kept / "history" / "rows")) == 3 * 205
    assert len(pd.read_parquet(kept / "published" / "forecasts")) == len(earlier.published)


def test_only_another_run_needs_overwrite(tmp_path):
    fitted().save(tmp_path)
    model = Forecaster.load(tmp_path)
    for stop in (201, 202):
        model.update(days(0, stop)).save(tmp_path)
    model.refit().save(tmp_path)
    with pytest.raises(InputError, match="already holds a run"):
        model.fit(days(0, 100)).save(tmp_path)


def test_files_stay_few_and_of_one_schema(tmp_path):
    model = fitted()
    for day in range(200, 260):
        model.predict(publish=True, quantiles=[0.1, 0.9] if day == 250 else [0.5] * (day > 220))
        model.update(days(day, day + 1))
        if day % 7 == 0:
            model.update(days(day - 9, day - 8).assign(y=1.0), revise=True).save(tmp_path)
    model.save(tmp_path)
    log = model.published
    assert {"q0.1", "q0.5", "q0.9"} < set(log) and len(log) == 60 * 9
    tables = {"history/rows": model.history, "published/forecasts": log.drop(columns="y")}
    tables["published/actuals"] = log[["unique_id", "ds", "y"]].dropna().drop_duplicates()
    for place, expected in tables.items():
        files = tmp_path / place / "*.parquet"
        assert len(list(files.parent.iterdir())) <= 12
        by_polars = polars.read_parquet(files).to_pandas()
        for found in (
            pd.read_parquet(files.parent),
            by_polars,
            duckdb.read_parquet(str(files)).df(),
        ):
            key = [name for name in ("unique_id", "cutoff", "ds") if name in found]
            found, expected = (
                one[list(expected)].sort_values(key, ignore_index=True) for one in (found, expected)
            )
            pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_monitor_scores_all_of_a_long_log_after_old_revisions(tmp_path):
    model = in_service(100, 130)
    model.update(days(105, 107).assign(y=[1, 2, np.nan, 4, 5, 6]), revise=True).save(tmp_path)
    model = Forecaster.load(tmp_path)
    assert len(model._fitted.monitor().rows) < 90 * 9
    log = model.published.dropna()
    log = log.assign(
        missed=(log.y - log.forecast).abs(), inside=log.y.between(log["lo-90"], log["hi-90"])
    )
    groups = log.groupby("unique_id")
    table = model.monitor().set_index("unique_id").sort_index()
    assert table.scored.tolist() == groups.size().tolist()
    np.testing.assert_allclose(table.wape, groups.missed.sum() / groups.y.sum())
    np.testing.assert_allclose(table.coverage, groups.inside.mean())


@pytest.mark.parametrize("place", ["published/forecasts", "published/actuals", "history/rows"])
def test_a_damaged_file_stops_no_update_and_may_come_back(here, command, place):
    in_service(report=True).save("run")
    path = min((here / "run" / place).iterdir())
    content = path.read_bytes()
    path.write_bytes(content[:100])
    days(205, 206).to_csv("today.csv", index=False)
    code, _, notes = command("forecast", "run", "--data", "today.csv", "--save", "run")
    assert code == 0 and f"{path.name} is damaged" in notes
    if place == "history/rows":
        assert "gone or damaged" in error_in(command("forecast", "run", "--refit")[2])
    path.write_bytes(content)
    model = Forecaster.load("run")
    assert (len(model.history), len(model.published), model.published.y.count()) == (618, 54, 42)


def test_a_run_is_shared_without_its_history(tmp_path):
    whole = in_service()
    whole.save(tmp_path)
    shutil.rmtree(tmp_path / "history")
    shared = Forecaster.load(tmp_path)
    for model in (whole, shared):
        model.update(days(205, 210)).update(days(207, 208).assign(y=60.0), revise=True)
    pd.testing.assert_frame_equal(shared.predict(), whole.predict())
    with pytest.raises(InputError, match="does not have its whole history"):
        shared.refit()
    shared.refit(days(0, 210)).save(tmp_path)
    assert len(Forecaster.load(tmp_path).history) == 630


def test_a_reader_outlasts_the_files_that_a_writer_merges(tmp_path):
    in_service(more=6).save(tmp_path)
    reader, writer = Forecaster.load(tmp_path), Forecaster.load(tmp_path)
    files = set(tmp_path.rglob("*.parquet"))
    for day in range(206, 212):
        writer.predict(publish=True)
        writer.update(days(day, day + 1))
    writer.save(tmp_path)
    assert files - set(tmp_path.rglob("*.parquet"))
    assert (len(reader.history), len(reader.published)) == (3 * 206, 6 * 9)


def test_a_row_is_rewritten_only_a_few_times(monkeypatch):
    for module in ("parts", "table"):
        monkeypatch.setattr(f"tsl.runs.tables.{module}.FULL_ROWS", 1_000)
    table = Table(Parquet(Clock(1)))
    written = 0
    for day in range(2_000):
        before = table.parts
        rows = ArrayTable(unique_id=np.array(list("abc"), object), ds=np.full(3, day))
        table = table.appended(rows)
        written += sum(part.rows for part in table.parts if all(part is not old for old in before))
        assert sum(not part.is_full for part in table.parts) <= 16
    assert table.rows == 6_000 and written < 8 * table.rows
