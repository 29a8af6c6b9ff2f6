"""Pivot tables, reports with subtotals, orders, durations, and times with no year."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.datamodules.reading.business import DATES, PIVOTS, SALES, lines
from tsl import Forecaster, InputError

RANDOM = np.random.default_rng(0)


def wide(frame):
    return frame.pivot(index="ds", columns="unique_id", values="y")


@pytest.mark.parametrize("flags", [{}, {"target": "all"}])
@pytest.mark.parametrize("form", PIVOTS)
def test_a_pivot_gives_its_series_and_no_total(read, form, flags):
    try:
        frame = read(PIVOTS[form], **flags)
    except InputError as error:  # its advice must lead to the right reading
        assert "--target all" in str(error)
        frame = read(PIVOTS[form], target="all")
    table = wide(frame)
    assert (list(table.index), list(table)) == (list(DATES), list(SALES))
    np.testing.assert_equal(table.to_numpy(), SALES.to_numpy())


def test_a_pivot_in_a_workbook(read):
    book = io.BytesIO()
    cells = pd.read_csv(io.StringIO(PIVOTS["with totals"]), header=None)
    cells.to_excel(book, startrow=2, header=False, index=False)
    np.testing.assert_equal(wide(read(book.getvalue())).to_numpy(), SALES.to_numpy())


def test_outer_labels_hold_until_their_subtotal(read):
    rows = [
        ["Region", "Product", "2024-01", "2024-02", "2024-03", "Grand Total"],
        ["East", "Tea", 1, 2, 3, 6],
        ["", "Rum", 4, 5, 7, 16],
        ["East Total", "", 5, 7, 10, 22],
        ["West", "Tea", 9, 8, 6, 23],
        ["West Total", "", 9, 8, 6, 23],
        ["Grand Total", "", 14, 15, 16, 45],
    ]
    assert wide(read(lines(rows))).sum().to_dict() == {
        "East/Rum": 16,
        "East/Tea": 6,
        "West/Tea": 23,
    }


@pytest.mark.parametrize("order", [1, -1])
def test_months_with_no_year_across_are_steps(read, order):
    content = SALES.set_axis(DATES.strftime("%b"))[::order].T.rename_axis("Area").to_csv()
    np.testing.assert_equal(wide(read(content, target="all")).to_numpy(), SALES.to_numpy())


@pytest.mark.parametrize("flags", [{}, {"target": "all"}])
def test_unknown_periods_across_are_asked_about(read, flags):
    periods = [f"FY{21 + k // 13} P{k % 13 + 1}" for k in range(18)]
    table = SALES.set_axis(periods).T.rename_axis("Area")
    content = table.assign(Total=table.sum(axis=1)).to_csv()
    with pytest.raises(InputError, match="--layout rows"):
        read(content, **flags)
    np.testing.assert_equal(wide(read(content, layout="rows")).to_numpy(), SALES.to_numpy())


def by_excels_weeks(days):
    """In a year that does not start on a Sunday, WEEKNUM is one more than C's %U."""
    return days.strftime("%Y%U").astype(int) + 1


@pytest.mark.parametrize("across", [False, True])
def test_excels_weeks_are_joined_at_the_new_year(read, across):
    days = pd.date_range("2020-11-01", "2022-03-05")
    sales = pd.DataFrame(RANDOM.integers(5, 50, (len(days), 2)), columns=["Tea", "Rum"])
    pivot = sales.groupby(by_excels_weeks(days).to_numpy()).sum().rename_axis("YearWk")
    content = pivot.T.rename_axis("Item").to_csv() if across else pivot.to_csv()
    with pytest.raises(InputError, match="week 53 of 2020.*--duplicates sum"):
        read(content, target="all")
    table = wide(read(content, target="all", duplicates="sum"))
    assert table.Tea.to_dict() == sales.Tea.groupby(days[::7].repeat(7)).sum().to_dict()
    assert set(read(pivot.to_csv(), target="all", time="none").unique_id) == {"Tea", "Rum"}


def test_later_weeks_are_read_by_the_runs_rule():
    days = pd.date_range("2020-11-01", "2022-03-05")
    weeks = np.unique(by_excels_weeks(days))
    rows = pd.DataFrame({"week": weeks, "y": RANDOM.normal(50, 5, len(weeks))})
    model = Forecaster("ses", duplicates="mean", report=False).fit(rows[:-2])
    assert model.update(rows[-2:]).predict().ds.tolist() == [pd.Timestamp("2022-03-06")]


def test_a_subtotal_for_each_unit(read):
    rows = [["Date", "Qty", "Unit"]]
    for month in (1, 2):
        rows += [[f"2024-0{month}-0{day}", day, "EA" if day % 2 else "KG"] for day in range(1, 8)]
        rows += [["", 16, "EA"], ["", 12, "KG"]]
    assert read(lines(rows), gaps="ignore").y.sum() == 56
    rows[8][1] = 17
    with pytest.raises(InputError, match="line 9: has no date.*subtotal"):
        read(lines(rows))


def durations(count, longest):
    return [f"{s // 60:02}:{s % 60:02}" for s in RANDOM.integers(60, 60 * longest, count)]


@pytest.mark.parametrize("longest", [2, 12, 70])
@pytest.mark.parametrize("step", ["h", "D"])
@pytest.mark.parametrize("queues", [["Help"], ["Help", "Sales", "Billing"]])
def test_a_duration_is_neither_the_clock_nor_an_id(read, longest, step, queues):
    times = pd.date_range("2023-03-06", periods=96, freq=step)
    rows = pd.MultiIndex.from_product([times, queues], names=["Date", "Queue"]).to_frame()
    rows["Handling Time"] = durations(len(rows), longest)
    rows["Calls"] = RANDOM.poisson(20, len(rows))
    table = wide(read(rows.to_csv(index=False)))
    assert list(table.index) == list(times)
    assert (table.shape[1], table.sum().sum()) == (len(queues), rows.Calls.sum())


@pytest.mark.parametrize("step", ["30min", "47min"])
def test_a_clock_of_any_name_stands_beside_a_duration(read, step):
    times = pd.date_range("2023-03-06", periods=200, freq=step)
    columns = {"Date": times.date, "AHT": durations(200, 12), "From": times.strftime("%H:%M")}
    assert list(read(pd.DataFrame(columns).assign(Calls=7).to_csv(index=False)).ds) == list(times)


@pytest.mark.parametrize("flags", [{}, {"time": "Month,Day,Hour"}, {"time": "none"}])
@pytest.mark.parametrize("sites", [[1], [1, 2], ["a", "b"]])
@pytest.mark.parametrize("order", [1, -1])
def test_parts_with_no_year_number_the_rows(read, flags, sites, order):
    times = pd.date_range("2001-12-20", periods=24 * 30, freq="h").repeat(len(sites))
    rows = pd.DataFrame({"Month": times.month, "Day": times.day, "Hour": times.hour})
    rows["Site"] = np.resize(sites, len(rows))
    rows["Output"] = RANDOM.integers(0, 40, len(rows))
    table = wide(read(rows[::order].to_csv(index=False), **flags))
    np.testing.assert_equal(table.to_numpy().ravel(), rows.Output.to_numpy())
    assert table.shape[1] == len(sites)


def test_an_orders_fields_on_its_first_line_name_no_series(read):
    rows = [["Name", "Status", "Total", "Created at", "Item"]]
    days = [*pd.date_range("2023-05-01", periods=40), pd.Timestamp("2023-05-09")]
    for number, day in enumerate(days):
        status = "refunded" if number == 40 else "paid"
        rows.append([f"#{number}", status, 10 + number, day.date(), f"Item {number % 20}"])
        rows += [[f"#{number}", "", "", day.date(), f"Item {(number + 7) % 20}"]] * (number % 2)
    frame = read(lines(rows), target="Total", duplicates="sum")
    assert (len(frame), frame.y.sum()) == (40, sum(range(10, 51)))
    with pytest.raises(InputError, match="--duplicates sum"):
        read(lines(rows), target="Total")


def test_a_bad_month_without_a_year_is_named(read):
    rows = [["Month", "Day", "kWh"], *([1, day, day % 7] for day in range(1, 30)), ["?", 30, 4]]
    with pytest.raises(InputError, match="line 31: Month, Day hold no time"):
        read(lines(rows))


@pytest.mark.parametrize(("name", "step"), [("Interval", "h"), ("paid at", "1234s")])
def test_a_spreadsheets_serial_numbers_are_times(read, name, step):
    times = pd.date_range("2023-03-06", periods=50, freq=step)
    serials = (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    content = pd.DataFrame({name: serials, "Calls": RANDOM.poisson(9, 50)}).to_csv(index=False)
    assert list(read(content).ds) == list(times)


def test_orders_with_no_year_are_not_numbered(read):
    rows = [
        ["Month", "Amount"],
        *([f"{date:%b}", date.day_of_year % 71 + 0.5] for date in pd.date_range("2023", None, 90)),
    ]
    with pytest.raises(InputError, match="line 3: repeats the Month.*no year"):
        read(lines(rows))


def test_a_duration_called_time_leaves_the_year_to_be_the_time(read):
    rows = [["Year", "Time", "Runners"], *([2000 + k, f"02:1{k}:31", 90 + k * k] for k in range(9))]
    assert list(read(lines(rows)).ds.dt.year) == list(range(2000, 2009))


def test_days_under_months_are_not_taken_for_the_months(read):
    days = pd.date_range("2023-11-01", "2024-02-29")
    values = RANDOM.integers(100, 900, (2, len(days)))
    rows = [
        ["", *(day.year if day.day_of_year in (1, 305) else "" for day in days)],
        ["", *(f"{day:%b}" if day.day == 1 else "" for day in days)],
        ["Row Labels", *days.day],
        ["East", *values[0]],
        ["West", *values[1]],
    ]
    table = wide(read(lines(rows), target="all"))
    assert (list(table.index), list(table)) == (list(days), ["East", "West"])
    np.testing.assert_equal(table.to_numpy(), values.T)
