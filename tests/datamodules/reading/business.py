"""One small panel of monthly sales, as pivot tables lay it out."""

import numpy as np
import pandas as pd

DATES = pd.date_range("2021-10", periods=18, freq="MS")
SALES = pd.DataFrame(
    np.random.default_rng(0).integers(100, 900, (18, 3)), DATES, ["East", "North", "West"]
)


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def outline(totals, quarters=False):
    """Return a line for each month and subtotal: its labels, and then its values."""
    rows = []
    for year, months in SALES.groupby(DATES.year):
        for place, (date, values) in enumerate(months.iterrows()):
            quarter = [f"Qtr{date.quarter}" * (date.month % 3 == 1)] if quarters else []
            rows.append([year if place == 0 else "", *quarter, f"{date:%b}", *values])
        if totals:
            rows.append([f"{year} Total", *[""] * (1 + quarters), *months.sum()])
    return rows + [["Grand Total", *[""] * (1 + quarters), *SALES.sum()]] * totals


def across(totals, quarters=False):
    labels = [*[""] * (1 + quarters), "Row Labels", *SALES]
    rows = [list(row) for row in zip(labels, *outline(totals, quarters), strict=True)]
    sums = ["Grand Total", *np.sum([row[1:] for row in rows[-3:]], axis=0)]
    title = ["Sum of Sales", "Column Labels", *[""] * (len(sums) - 2)]
    return lines([title, *rows, *[sums] * totals])


def compact():
    rows = [["Row Labels", *SALES, "Grand Total"]]
    for year, months in SALES.groupby(DATES.year):
        rows.append([year, *months.sum(), months.sum().sum()])
        rows += [[f"{date:%b}", *values, values.sum()] for date, values in months.iterrows()]
    return lines([*rows, ["Grand Total", *SALES.sum(), SALES.sum().sum()]])


def long_with(subtotal):
    rows = [["Region", "Date", "Sales"]]
    for region, values in SALES.items():
        rows += [[region, date.date(), value] for date, value in values.items()]
        rows.append([*subtotal(region), values.sum()])
    return lines(rows)


PIVOTS = {
    "years above months": across(totals=False),
    "with totals": across(totals=True),
    "with quarters between": across(totals=True, quarters=True),
    "right to left": lines(line.split(",")[::-1] for line in across(totals=True).splitlines()),
    "years beside months": lines([["Years", "Months", *SALES], *outline(totals=True)]),
    "with quarters beside": lines([["Years", "Quarters", "Months", *SALES], *outline(True, True)]),
    "years among months": compact(),
    "packed months across": SALES.set_axis(DATES.strftime("%Y%m")).T.rename_axis("Area").to_csv(),
    "pandas' two levels": SALES.set_axis([DATES.year, DATES.month]).T.to_csv(),
    "newest first": SALES.set_axis([DATES.year, DATES.strftime("%b")])[::-1].T.to_csv(),
    "labelled subtotals": long_with(lambda region: [f"{region} Total", ""]),
    "subtotals in the date column": long_with(lambda region: [region, "Subtotal"]),
    "unlabelled subtotals": long_with(lambda region: ["", ""]),
}
