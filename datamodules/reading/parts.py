"""Times that are spread over several columns: a date and a time of day, or a year and its parts."""

import re

import pandas as pd

from datamodules.errors import InputError
from datamodules.reading.cells import YEAR, as_text, kind_of, month_named, numbers_or_nan, plain
from datamodules.reading.files import Table, folded
from datamodules.reading.numbers import matches

NAMES = {
    "year": "year yr yyyy yy jahr année annee an año ano anno jaar rok år год 年 年份",
    "quarter": "quarter qtr quartal trimestre",
    "month": "month mon mo mm mth monat mois mes mês mese maand месяц 月 月份",
    "week": "week wk woche kw semaine semana epiweek",
    "day": "day dy dd da doy dayofyear yday tag jour día dia giorno dag день 日",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute min mi mn",
}
SEQUENCES = (
    "year month day hour minute",
    "year month day hour",
    "year month day",
    "year month",
    "year quarter",
    "year week",
    "year day hour",
    "year day",
)
LARGEST = {
    "year": 2261,
    "quarter": 4,
    "month": 12,
    "week": 54,
    "day": 366,
    "hour": 24,
    "minute": 59,
}
UNNAMED_PARTS = ((r"0?[1-9]|1[0-2]", 12), (r"0?[1-9]|[12]\d|3[01]", 28))  # and their fewest values


def part_of(column: str) -> str:
    name = re.sub(r"^(iso|mmwr|epi)(?=year|week)|\(.*\)|[\W_]", "", folded(column).replace(" ", ""))
    return next((part for part, names in NAMES.items() if name in names.split()), "")


def part_columns(free: list[str]) -> tuple[str, ...]:
    found = {part_of(column): column for column in reversed(free)}
    if "hour" in found and (
        minutes := [c for c in free if folded(c) in ("mm", "mm (2)") and c != found.get("month")]
    ):
        found.setdefault("minute", minutes[0])
    for parts in SEQUENCES:
        if all(part in found for part in parts.split()):
            return tuple(found[part] for part in parts.split())
    return ()


def part_numbers(cells: pd.Series) -> pd.Series | None:
    """Return a column's numbers, if it is named as a part of a time and mostly holds such."""
    part = part_of(str(cells.name))
    if not part:
        return None
    codes, texts = pd.factorize(as_text(cells))
    numbers = numbers_or_nan(pd.Series([month_number(plain(text)) for text in texts], dtype=object))
    numbers = numbers.where(numbers.between(0, LARGEST[part]) & (numbers % 1 == 0))
    numbers = numbers.take(codes).set_axis(cells.index)
    return numbers if numbers.notna().mean() > 0.9 else None


def parts_by_content(table: Table, free: list[str]) -> tuple[str, ...]:
    """Find a year and its month or quarter where the columns' names do not tell."""
    frame, bare = table.frame, [c for c in free if re.fullmatch(r"column \d+", c)]
    years = [
        c for c in free if (c in bare or part_of(c) == "year") and matches(frame[c], YEAR.pattern)
    ]
    if not years:
        return ()
    for column in free:
        cells = as_text(frame[column].drop_duplicates().head(14))
        months = cells.str.fullmatch(r"M[01]\d").all() or cells.map(month_named).all()
        quarters = cells.str.fullmatch(r"Q0?[1-5]").all()
        if (months and len(cells) in (12, 13)) or (quarters and len(cells) > 3):
            return years[0], column
    found, later = years[:1], free[free.index(years[0]) + 1 :]
    for column, (pattern, least) in zip(later, UNNAMED_PARTS, strict=False):
        repeated = frame.duplicated(found).any() and frame[column].nunique() >= least
        if not (column in bare and repeated and matches(frame[column], pattern)):
            break
        found.append(column)
    return tuple(found) if len(found) > 1 else ()


def month_number(text: str) -> str:
    """Return the number of a month that is written as a name or as M01."""
    return str(month_named(text) or text.upper().removeprefix("M"))


def joined_times(table: Table, columns: tuple[str, ...]) -> pd.Series:
    if len(columns) == 1:
        return table.frame[columns[0]]
    first, *rest = (as_text(table.frame[column]) for column in columns)
    name = " + ".join(columns)
    if kind_of(first.iloc[0]) == "date" or (len(first.iloc[0]) == 8 and len(rest) == 1):
        hours = rest[0].str.replace(".", ":")
        hours = hours if hours.str.contains(":").all() else hours.str.zfill(2) + ":00"
        return (first.str.removesuffix(" 00:00:00") + " " + hours).rename(name)
    kind = "quarter" if rest[0].iloc[0].startswith("Q") else part_of(columns[1])
    rest[0] = rest[0].map(month_number).str.lstrip("QW")
    year, second, *others = (
        numbers_or_nan(part).where(lambda v: v.between(0, 9999) & (v % 1 == 0))
        for part in (first, *rest)
    )
    year = year.where(year >= 100, year + 1900 + 100 * (year < 50))
    if kind == "week":
        years, weeks = (part.astype("Int64").astype(str) for part in (year, second))
        return (years + "-W" + weeks).rename(name)
    by_day = kind == "day"
    month = 1 if by_day else 3 * second - 2 if kind == "quarter" else second
    day = others.pop(0) if others and not by_day else 1
    parts = pd.DataFrame({"year": year, "month": month, "day": day})
    whole = (
        parts.notna().all(axis=1)
        & parts.month.between(1, 12)
        & parts.day.between(1, 31)
        & parts.year.between(1678, 2261)
    )
    dates = pd.to_datetime(parts[whole].astype(int), errors="coerce").reindex(parts.index)
    if by_day:
        dates += pd.to_timedelta(second.where(second.between(1, 366)) - 1, "D")
    for values, unit in zip(others, ("h", "min"), strict=False):
        dates += pd.to_timedelta(values, unit)
    if dates.isna().any():
        line = dates.isna().idxmax()
        cells = ", ".join(str(table.frame[column][line])[:20] for column in columns)
        raise InputError(
            f'{table.name}, line {line}: {cells} in "{name}" is not a date; correct it, or name '
            "other columns with --time."
        )
    return dates.rename(name)
