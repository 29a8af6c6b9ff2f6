import gzip
import json
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsl
from datamodules import limits
from datamodules.reading import clean_csv
from tests.datamodules.reading.fuzz import is_read
from tests.datamodules.reading.published import FORMS, MONTHS, PLAIN, Y, table, zipped
from tsl import Forecaster, InputError


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_series(read, form):
    frame = read(FORMS[form])
    assert (list(frame.ds), list(frame.y)) == (list(MONTHS), list(Y))


@pytest.mark.parametrize("code", ["-999", "-99.99", "-200", "9999.9", "***", ":", "-1", "ND"])
def test_codes_are_missing(read, code):
    content = table("date,v", lambda d, y: f"{d:%Y-%m},{code if d.month == 5 else y}")
    assert read(content).y.isna().tolist() == list(MONTHS.month == 5)


@pytest.mark.parametrize("code", ["81e3104049863b72", "4e492493924924", "1e2147483648"])
def test_a_hash_that_starts_like_a_huge_number(read, code):
    rows = [f"{name},{d:%Y-%m},{y}" for name in (code, "a") for d, y in zip(MONTHS, Y, strict=True)]
    assert set(read("\n".join(["item,date,v", *rows]), target="v").unique_id) == {code, "a"}
    with pytest.raises(InputError):
        read("\n".join(["item,date,v", *rows]), time="item", target="v")


def test_codes_can_be_named_or_kept(read):
    content = table("date,v", lambda d, y: f"{d:%Y-%m},{ {5: -999, 6: 0, 7: 'M'}.get(d.month, y) }")
    assert read(content, missing="0,M").y.isna().tolist() == list(MONTHS.month.isin([6, 7]))
    assert read(content.replace("M", "1"), missing="none").y.min() == -999
    among_its_like = table("date,v", lambda d, y: f"{d:%Y-%m},{-999 if d.month == 5 else -15 * y}")
    assert read(among_its_like).y.notna().all()


def test_new_rows_have_the_runs_codes(tmp_path):
    (tmp_path / "old.csv").write_text(PLAIN.replace(f",{Y[9]}", ",-999"))
    (tmp_path / "new.csv").write_text("date,value\n2019-01-01,-999\n2019-02-01,51\n2019-03-01,-999")
    model = tsl.Forecaster("naive", order=0).fit(tmp_path / "old.csv")
    assert "-999 is read as missing" in model.metrics["notes"][0]
    assert model.update(tmp_path / "new.csv").predict().forecast.tolist() == [51]


def test_suffixes_and_bounds(read):
    assert read("n\n<1\n1.5K\n2.25M\n7\n").y.tolist() == [0.5, 1500, 2_250_000, 7]
    assert read("n\n280.5K\n281K\n279K\n").y.tolist() == [280.5, 281, 279]  # kelvins


@pytest.mark.parametrize(("year", "first"), [(2014, "2013-12-29"), (2015, "2014-12-29")])
def test_week_53_tells_epidemiological_from_iso_weeks(read, year, first):
    rows = [(year, week) for week in range(1, 54)] + [(year + 1, 1), (year + 1, 2)]
    frame = read("YEAR,WEEK,n\n" + "".join(f"{y},{w},{w % 9}\n" for y, w in rows))
    assert list(frame.ds) == list(pd.date_range(first, periods=55, freq="7D"))


def test_series_in_rows_are_read_or_asked_about(read):
    wide = pd.DataFrame(np.arange(36).reshape(3, 12) ** 2).add_prefix("d_")
    named = wide.set_axis(pd.Index(list("abc"), name="item")).to_csv()
    assert read(named).query("unique_id == 'b'").y.tolist() == wide.iloc[1].tolist()
    with pytest.raises(tsl.InputError, match="--layout rows or --layout columns"):
        read(wide.to_csv(index=False), target="all")
    for layout, count in (("rows", 3), ("columns", 12)):
        assert (
            read(wide.to_csv(index=False), target="all", layout=layout).unique_id.nunique() == count
        )


def test_polars_and_arrow_frames():
    frame = pd.DataFrame({"unique_id": 7, "ds": MONTHS, "y": Y})
    for other in (polars.from_pandas(frame), pyarrow.table(frame)):
        pd.testing.assert_frame_equal(tsl.read(other), frame, check_dtype=False)


def test_the_quick_path_reads_as_the_long_one(read, shops, monkeypatch):
    shops.loc[[5, 9], "y"] = np.nan, -9999
    content, flags = shops.drop(20).to_csv(index=False), {"past": "visits", "future": "promo"}
    slowly = read(content, **flags)
    monkeypatch.setattr(clean_csv, "SMALLEST", 2_000)
    assert clean_csv.clean_frame(content.encode()) is not None
    assert clean_csv.clean_frame(f"{content}Total,,1,,\n".encode()) is None
    pd.testing.assert_frame_equal(read(content, **flags), slowly)
    assert (slowly.unique_id[0], slowly.y.isna().sum()) == ("007", 3)


def test_an_archive_with_several_tables_is_asked_about(read):
    content = zipped(a=PLAIN, b=PLAIN.replace(f",{Y[0]}", ",1", 1))
    with pytest.raises(tsl.InputError, match=r"2 tables \(a.csv, b.csv\); pick one with --sheet"):
        read(content)
    assert read(content, sheet="b.csv").y[0] == 1


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with setrlimit")
@pytest.mark.parametrize("kind", ["gzip", "zip", "json"])
def test_bombs_are_refused_within_a_gigabyte(tmp_path, kind):
    megabytes = limits.UNPACKED_BYTES // 10**6 + 1
    content = {
        "gzip": lambda: gzip.compress(bytes(10**6)) * 3 * megabytes,
        "zip": lambda: zipped(**{f"t{k}": bytes(10**7) for k in range(megabytes // 10 + 1)}),
        "json": lambda: b"[" * 10**7,
    }[kind]()
    (tmp_path / "file").write_bytes(content)
    code = "import resource, tsl.cli\nresource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))\n"
    code += "tsl.cli.run(['inspect', 'file'])"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert ("nested" if kind == "json" else "over the limit") in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_mutated_files_give_a_table_or_one_line(tmp_path):
    assert 0.2 < np.mean([is_read(seed, tmp_path / "file") for seed in range(400)]) < 0.9


def test_inspect(tmp_path, command):
    (tmp_path / "a.json").write_text(json.dumps([{"t": k, "v": k % 3} for k in (1, 2, 3, 4, 6, 7)]))
    code, out, _ = command("inspect", tmp_path / "a.json")
    assert (code, "1 series, 7 rows, 1 of them gaps" in out, "--target" in out) == (0, True, True)


@pytest.mark.parametrize(("name", "slots"), [("Hour", 24), ("SETTLEMENT_PERIOD", 48)])
@pytest.mark.parametrize("day", ["%Y-%m-%d", "%Y%m%d"])
def test_parts_of_a_day_counted_from_one(tmp_path, name, slots, day):
    zone = "Europe/London"
    times = pd.date_range("2023-10-27", "2023-11-02", freq=f"{1440 // slots}min", tz=zone)[:-1]
    frame = pd.DataFrame({"date": times.strftime(day), "v": np.sin(np.arange(len(times)))})
    frame[name] = frame.groupby("date").cumcount() + 1
    frame[:-5].to_csv(tmp_path / "old.csv", index=False)
    assert list(tsl.read(tmp_path / "old.csv", timezone=zone).ds) == list(times[:-5])
    with pytest.raises(InputError, match="--timezone"):
        tsl.read(tmp_path / "old.csv")
    model = Forecaster("naive", timezone=zone).fit(tmp_path / "old.csv").update(frame[-5:-1])
    assert model.predict().ds[0] == times[-1]


def test_a_few_codes_beside_years_are_ids(read):
    rows = "".join(f"{2000 + k // 3},M0{k % 3 + 1},{k}.5\n" for k in range(30))
    assert read(f"year,machine,v\n{rows}").unique_id.nunique() == 3


@pytest.mark.parametrize(("step", "missing"), [(0.5, 2), (1, 0)])
def test_99_is_a_code_among_small_measurements_and_not_among_counts(read, step, missing):
    rows = "".join(f"{k},{99 if k in (5, 9) else k % 7 * step}\n" for k in range(30))
    assert read(f"ds,y\n{rows}").y.isna().sum() == missing


def test_a_grid_with_no_header(read):
    rows = "".join(f"{2000 + k} {' '.join(map(str, Y[k:][:12]))}\n" for k in range(6))
    assert list(read(f"2000 2005\n{rows}").y[12:24]) == list(Y[1:13])


def test_an_id_column_with_blanks_gives_way_to_a_full_one(read):
    places = (("Africa", ""), ("Chad", "TCD"), ("Peru", "PER"))
    rows = "".join(f"{a},{b},{year},{year / 7}\n" for a, b in places for year in range(2000, 2009))
    assert set(read(f"Entity,Code,Year,v\n{rows}").unique_id) == {"Africa", "Chad", "Peru"}


IDS = {
    "versions": ["1.1", "1.10", "1.100"],
    "meters": [f"1234567890123456789{digit}" for digit in "012"],
    "padded": ["7", "07", "007"],
    "powers": ["1e3", "1000.0", "1E3"],
    "truths": ["true", "True", "false"],
    "absences": ["NA", "null", "nan"],
    "cohorts": ["2020-01-01", "2020-02-01", "2020-03-01"],
    "hours": ["10:00", "10:00:00", "11:00"],
    "words": ["north", "a b", "Zürich"],
}


@given(
    ids=st.sampled_from(list(IDS)),
    labels=st.sampled_from(list(IDS)),
    value=st.sampled_from(["{:.2f}", "{:.0f}", "{:e}", " {:.1f}", '"{:,.2f}"', "{:+.1f}"]),
    blank=st.sampled_from(["", "NA", "nan", "-", "-9999", "inf"]),
    frequency=st.sampled_from(["D", "h", "MS"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    seed=st.integers(0, 99),
)
@settings(max_examples=150)
def test_the_fast_and_the_slow_reader_agree(
    tmp_path_factory, ids, labels, value, blank, frequency, ending, seed
):
    random = np.random.default_rng(seed)
    lines = ["shop,ds,y,offer"]
    for name in IDS[ids]:
        for row, time in enumerate(pd.date_range("2021-01-01", periods=20, freq=frequency)):
            cell = blank if row in (5, 11) else value.format(random.uniform(900, 1100))
            lines.append(f"{name},{time},{cell},{random.choice(IDS[labels])}")
    content = (ending.join(lines) + ending).encode()
    path = tmp_path_factory.mktemp("both") / "file.csv"
    path.write_bytes(content)

    def outcome():
        try:
            return tsl.read(path, id="shop", past="offer")
        except tsl.InputError as error:
            return str(error)

    slowly = outcome()
    with patch.object(clean_csv, "SMALLEST", 500):
        assert clean_csv.clean_frame(content, ["shop", "offer"]) is not None
        quickly = outcome()
    if isinstance(slowly, str):
        assert quickly == slowly
    else:
        pd.testing.assert_frame_equal(quickly, slowly)
        assert set(quickly.unique_id) == set(IDS[ids])
