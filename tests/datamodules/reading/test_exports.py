"""Files as businesses and other forecasters export them."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

from tests.datamodules.reading.published import MONTHS, ROWS, Y, table
from tsl import InputError


def workbook(hidden=(), **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def test_monash_files_have_their_own_starts_and_gaps(read):
    frame = read(
        "# made up\n@relation r\n@attribute series_name string\n@attribute start_timestamp date\n"
        "@frequency quarterly\n@data\nT1:2001-04-01 00-00-00:1,2,?,4\nT2:1999-01-01 00-00-00:7,8,9"
    )
    assert list(frame.ds[frame.unique_id == "T1"]) == list(pd.date_range("2001-04", None, 4, "QS"))
    np.testing.assert_equal(frame.y.to_numpy(), [1, 2, np.nan, 4, 7, 8, 9])


def test_gluonts_lines_hold_a_series_each(read):
    lines = [
        {"start": "2020-03-01", "freq": "D", "target": [1, 2, "NaN", 4], "item_id": "007"},
        {"start": "2020-03-03", "freq": "D", "target": [5, 6, 7], "item_id": "b"},
    ]
    frame = read("\n".join(map(json.dumps, lines))).dropna()
    assert frame.groupby("unique_id").y.sum().to_dict() == {"007": 7, "b": 18}
    assert frame.ds.dt.day.tolist() == [1, 2, 4, 3, 4, 5]


@pytest.mark.parametrize("period", ["{0}年", "{0} [YR{0}]", "{0}*", "{0} (p)"])
def test_rows_with_decorated_periods_and_footnotes(read, period):
    header = ",".join(period.format(year) for year in range(2010, 2016))
    content = f"Country,{header}\nPeru,1,2,3,4,5,6\nChad,9,8,7,6,5,3\nSource: made up,,,,,,\n"
    assert read(content).unique_id.nunique() == 2
    chad = read(content, target="Chad")
    assert (list(chad.ds.dt.year), list(chad.y)) == (list(range(2010, 2016)), [9, 8, 7, 6, 5, 3])
    with pytest.raises(InputError, match='none is called "Mali"'):
        read(content, target="Mali")


def test_two_blocks_of_steps_are_asked_about(read):
    counts = pd.DataFrame(np.arange(30).reshape(3, 10) ** 2, index=pd.Index(list("abc"), name="k"))
    content = counts.add_prefix("W").join((counts / 900).add_prefix("Scaled ")).to_csv()
    with pytest.raises(InputError, match="--target W"):
        read(content)
    assert read(content, target="W").y.tolist() == list(counts.to_numpy().ravel())


def test_lines_of_several_kinds_are_refused(read):
    days = "".join(f"300,202201{day:02}," + "0.5,1.5," * 24 + "A\n" for day in range(1, 15))
    with pytest.raises(InputError, match="one row for each time"):
        read(f"100,head\n200,meter,kWh\n{days}200,other,kWh\n{days}900\n")


def test_a_target_picks_one_of_several_tables(read):
    rain = table("# rain\ndate,mm", lambda day, y: f"{day:%Y-%m-%d},{2 * y}")
    heat = table("\n# heat\nday,degrees", lambda day, y: f"{day:%Y-%m-%d},{y}")
    assert list(read(rain + heat, target="degrees").y) == list(Y)
    assert list(read(rain + heat, target="mm").y) == list(2 * Y)


def test_names_stand_above_facts_and_may_hold_a_comma(read):
    top = [["", "Oil, mean", "Oil, east"], ["", "($)", "($)"], ["", "OIL_M", "OIL_E"]]
    prices = top + [[f"{day:%YM%m}", 1 + y, y] for day, y in ROWS]
    weights = [["Item", "Share"], ["Oil", 3], ["Oil, east", 1]]
    frame = read(workbook(Weights=weights, Prices=prices), target="Oil, east")
    assert (list(frame.ds), list(frame.y)) == (list(MONTHS), list(Y))


def test_a_hidden_sheet_is_read_only_by_name(read):
    rows = [["date", "y"], *([day, y] for day, y in ROWS)]
    content = workbook(hidden=["Old"], Old=rows, New=rows[:20])
    assert (len(read(content)), len(read(content, sheet="Old"))) == (19, 48)


def test_formulas_with_no_stored_value_are_named(read):
    rows = [["date", "a", "twice"], *([day, y, "=2*B2"] for day, y in ROWS)]
    with pytest.raises(InputError, match="formulas whose values were never stored"):
        read(workbook(Data=rows), target="twice")
    assert list(read(workbook(Data=rows), target="a").y) == list(Y)


def test_date_hours_of_ten_digits_in_any_order(read):
    hours = pd.date_range("2021-02-27", periods=80, freq="h")
    frame = pd.DataFrame({"key": hours.strftime("%Y%m%d%H"), "load": np.sin(np.arange(80))})
    result = read(frame.sort_values("load").to_csv(index=False)).sort_values("ds")
    assert list(result.ds) == list(hours)


@pytest.mark.parametrize("day", ["2022-03-12", "2022-11-05"])
def test_hour_ending_times_when_the_clocks_change(read, day):
    starts = pd.date_range(day, periods=72, freq="h", tz="America/Chicago")
    labels = starts.tz_localize(None) + pd.Timedelta(hours=1)
    content = pd.DataFrame({"time": labels, "mw": np.arange(72) % 11}).to_csv(index=False)
    frame = read(content, timezone="America/Chicago")
    assert list(frame.ds) == list(starts + pd.Timedelta(hours=1))


def test_a_listings_code_is_an_id(read):
    content = table("code,date,close", lambda d, y: f"600519.SH,{d:%F},{y}\n000001.SZ,{d:%F},{-y}")
    assert set(read(content).unique_id) == {"600519.SH", "000001.SZ"}


def test_rows_are_not_numbered_beside_an_unsure_time(read):
    stamps = np.random.default_rng(0).permutation(np.arange(1000, 1048) ** 2)
    content = pd.DataFrame({"stamp time": stamps, "y": Y}).to_csv(index=False)
    with pytest.raises(InputError, match="looks like a time"):
        read(content)
    assert list(read(content, time="none").y) == list(Y)


@pytest.mark.parametrize("twin", ["north-1", "NORTH 1", "Ｎorth 1."])
def test_a_rare_spelling_of_an_id_gets_a_note(read, caplog, twin):
    read(table("id,date,y", lambda d, y: f"{twin if d.month == 5 else 'North 1'},{d:%F},{y}"))
    assert 'beside "North 1"' in caplog.text


@pytest.mark.parametrize("signalled", [KeyboardInterrupt, SystemExit])
def test_a_signal_is_not_taken_for_a_damaged_workbook(read, monkeypatch, signalled):
    def interrupted(*_, **__):
        raise signalled

    monkeypatch.setattr(pd, "read_excel", interrupted)
    with pytest.raises(signalled):
        read(workbook(sales=[["y"], [1], [2]]))


def test_offsets_that_no_zone_has_are_read_in_utc(read):
    """Every zone of the system is tried first, and pandas 2 does not know them all."""
    offsets = ["+01:00", "+07:00"] * 10
    frame = read(
        "t,y\n" + "".join(f"2024-01-{d:02}T12:00{o},{d}\n" for d, o in enumerate(offsets, 1))
    )
    assert list(frame.dropna().ds.dt.tz_convert("UTC").dt.hour) == [11, 5] * 10
