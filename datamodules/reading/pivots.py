"""Undo a pivot table, in which a label stands once for a whole block of rows or columns."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from datamodules.errors import log, some
from datamodules.reading.cells import TOTAL, YEAR, kind_of, month_named

TOP = 30  # rows in which the years are looked for
LABEL_COLUMNS = 4  # the first columns, in which rows have their labels
FEWEST_PERIODS = 3
QUARTER = re.compile(r"(?:q|qtr|quarter|qrtl|trim)\.? ?([1-4])", re.IGNORECASE)
WEEK = re.compile(r"(?:w|wk|week|kw)\.? ?(\d\d?)", re.IGNORECASE)
DAY = r"0?[1-9]|[12][0-9]|3[01]"
SUBTOTAL = re.compile(r"(.+) (?:total|ergebnis|summe|汇总)|total (.+)", re.IGNORECASE)
GRAND_TOTAL = re.compile(r"grand total|gesamtergebnis|total général|total general|总计", re.I)
PREFIX_BY_COUNT = {4: "Q", 12: "M", 52: "W", 53: "W"}  # of plainly numbered parts in a year


def is_total(label: str) -> bool:
    return bool(TOTAL.fullmatch(label) or SUBTOTAL.fullmatch(label) or GRAND_TOTAL.fullmatch(label))


def part_of_year(label: str) -> str:
    """
    >>> [part_of_year(label) for label in ("Mar", "Qtr2", "Week 7", "7", "East")]
    ['M03', 'Q2', 'W07', '07', '']
    """
    if quarter := QUARTER.fullmatch(label):
        return f"Q{quarter[1]}"
    if week := WEEK.fullmatch(label):
        return f"W{int(week[1]):02}"
    if re.fullmatch(r"[0-5]?[0-9]", label):
        return label.zfill(2)
    return f"M{month_named(label):02}" if month_named(label) else ""


def periods_of(years: list[str], parts: list[str]) -> dict[int, str]:
    """Return, by place, the periods that a line of years and a line of their parts make.

    A year holds until the next label. The result is empty unless the parts run on in each
    year, with nothing but totals and headings between them.

    >>> periods_of(["2022", "", "2022 Total", "2023"], ["Nov", "Dec", "", "Jan"])
    {0: '2022M11', 1: '2022M12', 3: '2023M01'}
    """
    found: dict[int, tuple[str, str]] = {}
    year = ""
    for place, (above, label) in enumerate(zip(years, parts, strict=True)):
        year = above or year
        if YEAR.fullmatch(year) and label and not is_total(label):
            found[place] = (year, part_of_year(label))
        elif place and part_of_year(label):  # a month that no year stands over
            return {}
    pairs = list(found.values())
    if len(pairs) < FEWEST_PERIODS or not all(part for _, part in pairs):
        return {}
    if not all(years[place] or parts[place] for place in range(min(found), max(found))):
        return {}  # each part stands over several finer ones
    if len({part.rstrip("0123456789") for _, part in pairs}) > 1:
        return {}
    within_years = [(a[1], b[1]) for a, b in zip(pairs, pairs[1:], strict=False) if a[0] == b[0]]
    directions = {(left < right, left > right) for left, right in within_years}
    if directions not in ({(True, False)}, {(False, True)}):
        return {}
    if not pairs[0][1].isdigit():
        return {place: year + part for place, (year, part) in found.items()}
    prefix = PREFIX_BY_COUNT.get(max(int(part) for _, part in pairs))
    if not prefix or any(abs(int(left) - int(right)) > 1 for left, right in within_years):
        return {}
    return {place: f"{year}{prefix}{int(part)}" for place, (year, part) in found.items()}


def days_of(years: list[str], months: list[str], days: list[str]) -> dict[int, str]:
    """Return, by place, the dates that three such lines make.

    >>> days_of(["2023", "", ""], ["Nov", "Dec", ""], ["30", "1", "2"])
    {0: '2023-11-30', 1: '2023-12-01', 2: '2023-12-02'}
    """
    dates = {}
    year = ""
    month = ""
    for place, labels in enumerate(zip(years, months, days, strict=True)):
        year = labels[0] or year
        month = labels[1] or month
        if YEAR.fullmatch(year) and month_named(month) and re.fullmatch(DAY, labels[2]):
            dates[place] = f"{year}-{month_named(month):02}-{labels[2]:0>2}"
    run_on = list(dates.values()) == sorted(set(dates.values()))
    return dates if run_on and len(dates) >= max(FEWEST_PERIODS, len(days) / 2) else {}


def with_periods_across(grid: pd.DataFrame, name: str) -> pd.DataFrame:
    """Make one header of the years and the months, quarters or weeks that stand below them."""
    for direction in (1, -1):  # a sheet may run from right to left
        rows = [[cell.strip() for cell in row[::direction]] for row in grid.head(TOP).to_numpy()]
        for top, bottom in lines_of_periods(rows):
            columns = zip(*rows[top + 1 :], strict=True)
            parts = [part_or_total(cells[: bottom - top], any(cells)) for cells in columns]
            if periods := periods_of(rows[top], parts) or days_of(rows[top], rows[top + 1], parts):
                return under_periods(grid.iloc[:, ::direction], bottom, periods, name)
    return grid


def part_or_total(labels: Sequence[str], has_cells: bool = True) -> str:
    """Return the innermost label of a row or column. A quarter's total has an outer one alone."""
    return "Total" if not has_cells or any(map(is_total, labels)) else labels[-1]


def lines_of_periods(rows: list[list[str]]) -> Iterator[tuple[int, int]]:
    """Yield each line with a year, and one that may hold its parts. Quarters may stand between."""
    for top, years in enumerate(rows[:-1]):
        if not any(map(YEAR.fullmatch, years)):
            continue
        numbers = [c for c in rows[top + 1] if kind_of(c) == "number" and not is_total(c)]
        if top + 2 < len(rows) and not numbers:
            yield top, top + 2
        yield top, top + 1


def under_periods(
    grid: pd.DataFrame, bottom: int, periods: dict[int, str], name: str
) -> pd.DataFrame:
    first = min(periods)
    labels = grid.iloc[bottom, :first].tolist()
    below = grid.iloc[bottom + 1 : bottom + 2]
    if len(below) and not any(labels) and not any(below.iloc[0, first:]):  # as "Row Labels"
        labels = below.iloc[0, :first].tolist()
        bottom += 1
    if first + len(periods) < grid.shape[1]:
        log.warning(f"{name}: left out the columns that are no single period, such as totals.")
    grid = grid.iloc[bottom:, [*range(first), *periods]].copy()
    grid.iloc[0] = [*labels, *periods.values()]
    return grid


def with_periods_down(frame: pd.DataFrame) -> pd.DataFrame:
    """Join the years of the first column to their months, below them or beside them."""
    first = frame.iloc[:, 0].str.strip()
    if frame.shape[1] < 2 or not YEAR.fullmatch(first.iloc[0]):
        return frame
    is_year = first.str.fullmatch(YEAR.pattern)
    if is_year.mean() > 0.5:  # no year stands for several rows
        return frame
    ends_year = first.map(is_total) & ~first.str.match(QUARTER.pattern, case=False)
    years = first.where(is_year | ends_year, "").tolist()
    for column, parts in parts_down(frame, first.mask(is_year, "")):
        if periods := periods_of(years, parts):
            frame = frame.iloc[list(periods), column:].copy()
            frame.iloc[:, 0] = list(periods.values())
            break
    return frame


def parts_down(frame: pd.DataFrame, under_years: pd.Series) -> Iterator[tuple[int, list[str]]]:
    """Yield each column that may hold the years' parts, the finest first, with its labels."""
    if any(map(month_named, under_years)):  # then the quarters' rows are subtotals
        is_quarter = under_years.str.fullmatch(QUARTER.pattern, case=False)
        under_years = under_years.mask(is_quarter, "Total")
    if any(map(part_of_year, under_years)):
        yield 0, under_years.tolist()
        return
    beside = frame.iloc[:, 1:3].apply(lambda cells: cells.str.strip())
    if frame.shape[1] > 3 and any(map(QUARTER.fullmatch, beside.iloc[:, 0])):
        yield 2, list(map(part_or_total, beside.to_numpy().tolist()))
    yield 1, beside.iloc[:, 0].tolist()


def with_labels_filled(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Where totals show a pivot table, leave them out and give each row its outer labels."""
    outer = frame.columns[: min(LABEL_COLUMNS, frame.shape[1] - 2)]
    totals = np.zeros(len(frame), bool)
    filled = {}
    for column, inner in zip(outer, frame.columns[1:], strict=False):
        labels = frame[column]
        lacks_inner = (frame[inner] == "") & (labels != "")
        if not lacks_inner.any():
            continue
        standing = labels.mask(labels == "").ffill()
        above = standing.shift()[lacks_inner]
        closing = [closes(*pair) for pair in zip(labels[lacks_inner], above, strict=True)]
        if any(closing):
            totals[np.flatnonzero(lacks_inner)[closing]] = True
            filled[column] = standing.fillna("")
    if not totals.any():
        return frame
    log.warning(f"{name}: left out the totals on line(s) {some(frame.index[totals], 5)}.")
    return frame.assign(**filled)[~totals]


def closes(label: str, above: object) -> bool:
    subtotal = SUBTOTAL.fullmatch(label)
    return bool(GRAND_TOTAL.fullmatch(label) or (subtotal and above in subtotal.groups()))


def unpivoted(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the rows under a header, with their labels complete and without a pivot's totals."""
    if frame.empty:
        return frame
    if frame.shape[1] > 3 and GRAND_TOTAL.fullmatch(frame.columns[-1]):
        log.warning(f'{name}: left out the column "{frame.columns[-1]}".')
        frame = frame.iloc[:, :-1]
    dated = with_periods_down(frame)
    if len(dated) < len(frame):
        log.warning(f"{name}: left out the rows that are no single period, such as totals.")
    return with_labels_filled(dated, name)
