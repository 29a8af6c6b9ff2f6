import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules import limits
from datamodules.errors import InputError
from datamodules.options import DataOptions
from datamodules.sources import load_panel
from datamodules.writing import escaped, unescaped, write_csv

DAYS = pd.date_range("2024-01-01", periods=40)
VALUES = 1000.5 + 13.25 * np.arange(40) ** 1.0 + 100 * (np.arange(40) % 3)


def text(date="%Y-%m-%d", number="{}".format, sep=",", header="date{}sales", dates=DAYS):
    rows = [
        f"{day.strftime(date)}{sep}{number(value)}"
        for day, value in zip(dates, VALUES, strict=True)
    ]
    return "\n".join([header.format(sep), *rows]) + "\n"


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def reader(content, **flags):
        path = tmp_path / "sales.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_panel(path, DataOptions(**flags))[0].frame()

    return reader


FORMS = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 with no mark": text().encode("utf-16-le"),
    "old mac": text().replace("\n", "\r"),
    "decimal comma": text("%d.%m.%Y", german, ";"),
    "thousands": text("%m/%d/%Y", '"{:,}"'.format),
    "day first": text("%d/%m/%y"),
    "packed dates": text("%Y%m%d"),
    "month names": text("%d %b %Y"),
    "currency": text(number='"${:,.2f}"'.format),
    "units": text(number="{} kg".format),
    "title": "Sales report\n\nExported,2024-03-01\n,\n" + text(),
    "units row": text(header="date{}sales\n,(kg)"),
    "total": text() + f"Total,{VALUES.sum()}\n\nSource: the till\n",
    "sep line": "sep=;\n" + text(sep=";"),
    "no header": text().split("\n", 1)[1],
    "newest first": "date,sales\n" + "\n".join(text().split("\n")[:0:-1]),
    "with an index": pd.DataFrame({"date": DAYS, "sales": VALUES}).to_csv(),
    "serial dates": pd.DataFrame({"date": 45292 + np.arange(40), "sales": VALUES}).to_csv(
        index=False
    ),
    "date in parts": pd.DataFrame(
        {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day, "sales": VALUES}
    ).to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_series(read, form):
    frame = read(FORMS[form])
    assert list(frame.ds) == list(DAYS)
    assert list(frame.y) == list(VALUES)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_binary_formats(tmp_path, suffix):
    given = pd.DataFrame({"Date": DAYS, "shop": "007", "Sales": VALUES})
    path = tmp_path / f"sales.{suffix}"
    given.to_excel(path, index=False, startrow=2) if suffix == "xlsx" else given.to_parquet(path)
    frame = load_panel(path, DataOptions(target="sales", id="SHOP"))[0].frame()
    assert (set(frame.unique_id), list(frame.ds), list(frame.y)) == (
        {"007"},
        list(DAYS),
        list(VALUES),
    )


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Köln"),
        ("cp1251", "Москва"),
        ("gbk", "北京"),
        ("cp932", "東京タワー"),
        ("cp949", "서울특별시"),
    ],
)
def test_code_pages(read, encoding, name):
    given = pd.DataFrame({"date": DAYS, "id": name, "sales": VALUES})
    assert set(read(given.to_csv(index=False).encode(encoding)).unique_id) == {name}


@pytest.mark.parametrize(
    ("spell", "frequency"),
    [
        (lambda d: d.strftime("%b %Y"), "MS"),
        (lambda d: d.strftime("%b-%y"), "MS"),
        (lambda d: d.strftime("%Y%m"), "MS"),
        (lambda d: d.strftime("%d/%m/%Y"), "MS"),
        (lambda d: f"{d.year}年{d.month}月", "MS"),
        (lambda d: f"{d.year}Q{d.quarter}", "QS"),
        (lambda d: str(d.year), "YS"),
        (lambda d: d.strftime("%G-W%V"), "W-MON"),
    ],
)
def test_periods(read, spell, frequency):
    dates = pd.date_range("1980", periods=40, freq=frequency)
    frame = read(
        pd.DataFrame({"when": [spell(d) for d in dates], "sales": VALUES}).to_csv(index=False)
    )
    assert list(frame.ds) == list(dates)


@pytest.mark.parametrize("number", ["{}".format, german])
def test_one_column_without_dates(read, number):
    frame = read("sales\n" + "\n".join(map(number, VALUES)))
    assert (list(frame.ds), list(frame.y)) == (list(range(40)), list(VALUES))


def test_long_wide_sideways_and_folder_agree(read, tmp_path):
    wide = pd.DataFrame({"date": DAYS, "007": VALUES, "7": VALUES[::-1]})
    expected = read(wide.melt("date", var_name="shop").to_csv(index=False))
    assert list(expected.unique_id.unique()) == ["007", "7"]
    pd.testing.assert_frame_equal(read(wide.to_csv(index=False), target="all"), expected)
    pd.testing.assert_frame_equal(
        read(wide.set_index("date").T.rename_axis("shop").to_csv()), expected
    )
    (folder := tmp_path / "shops").mkdir()
    for name in ("007", "7"):
        wide[["date", name]].set_axis(["date", "sales"], axis=1).to_csv(
            folder / f"{name}.csv", index=False
        )
    pd.testing.assert_frame_equal(load_panel(folder, DataOptions())[0].frame(), expected)


TWELVE_DAYS = "date,id,y\n" + "\n".join(
    f"{d:02}/02/2024,{s},{d}" for s in "ab" for d in range(1, 13)
)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (TWELVE_DAYS, {}, "--date_order dmy"),
        (text(number=lambda v: f"{v:,.0f}", sep=";"), {}, "--decimal point"),
        (text(number="{0},{0}".format, header="date,a,b"), {}, "--target"),
        (text(), {"target": "Revenue"}, 'no column "Revenue". Its columns are date, sales'),
        (text().replace("1113.75", "about 1100"), {}, 'line 3: "about 1100"'),
        (text().replace("1000.5", "about 1000"), {}, 'line 2: "about 1000"'),
        (text().replace("2024-01-09", "2024-01-39"), {}, "line 10"),
        (text().replace("2024-01-09", "2204-01-09"), {}, "2204-01-09"),
        (text().replace("2024-01-09", "0224-01-09"), {}, "line 10"),
        (text() + "2024-01-09,5\n", {}, "--duplicates"),
        (text(number=lambda v: 5), {}, "constant"),
        (text(), {"past": "sales", "target": "sales"}, "two roles"),
        ("", {}, "no rows"),
        ("date,sales\n", {}, "no rows"),
        (b"PK\x03\x04 cut off", {}, "damaged"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\x01\x02", {}, "not a table"),
    ],
)
def test_refusals_name_the_cause(read, content, flags, message):
    with pytest.raises(InputError, match=message):
        read(content, **flags)


def test_flags_settle_what_is_ambiguous(read):
    assert read(text(number=lambda v: f"{v:,.0f}", sep=";"), decimal="point").y[0] == 1000
    assert read(text() + "2024-01-01,5\n", duplicates="sum").y[0] == VALUES[0] + 5
    assert len(read(text().replace("2024-01-09", "2204-01-09"), gaps="ignore")) == 40


def test_spreadsheet_errors_are_missing(read):
    assert read(text().replace("1113.75", "#DIV/0!")).y.isna().tolist() == [
        i == 1 for i in range(40)
    ]


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        read(text())


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize("name_length", [2_000, 12_000])
def test_a_very_long_header_is_read_whole(read, separator, name_length):
    names = [f"shop{k}".ljust(name_length, "x") for k in range(100)]
    rows = [[f"2024-01-{day:02}", *(str(k * day**2) for k in range(100))] for day in range(1, 13)]
    lines = [separator.join(row) for row in [["date", *names], *rows]]
    frame = read("\n".join(lines), target="all")
    last_day = frame[frame.ds == "2024-01-12"].set_index("unique_id").y
    assert last_day.to_dict() == {name: 144 * k for k, name in enumerate(names)}


def test_too_many_columns_are_named_as_the_cause(read):
    header = ",".join(f"shop{k}" for k in range(limits.COLUMNS + 1))
    with pytest.raises(InputError, match="20,001 columns is over the limit"):
        read(header + "\n" + ",".join("1" * (limits.COLUMNS + 1)))


@given(st.text("'=+-@a1", min_size=1, max_size=5))
def test_escaping_is_safe_and_reversible(word):
    written = escaped(pd.Series([word]))[0]
    assert written[0] not in "=+-@"
    assert unescaped(written) == word


def test_formulas_read_back_unchanged(tmp_path):
    names = ["=SUM(A1)", "'=x", "@home", "NA", "Total", "Köln"]
    given = pd.concat(
        [pd.DataFrame({"unique_id": name, "ds": DAYS, "y": VALUES}) for name in names]
    )
    write_csv(given, tmp_path / "out.csv")
    assert "\n=" not in (tmp_path / "out.csv").read_text("utf-8")
    assert set(load_panel(tmp_path / "out.csv", DataOptions())[0].frame().unique_id) == set(names)


def test_ids_that_are_mostly_numbers(tmp_path):
    ids = ["001", "002", "003", "004", "005", "006", "7-b", "8 (old)"]
    rows = [f"{name},2024-01-{day:02},{day**2}" for name in ids for day in range(1, 21)]
    (tmp_path / "a.csv").write_text("\n".join(["store,day,sales", *rows]))
    assert [one.id for one in load_panel(tmp_path / "a.csv", DataOptions())[0].series] == ids
