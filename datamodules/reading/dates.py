"""Columns of dates, or of plain step numbers, however they are written."""

import re
import warnings
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.reading.cells import INTERVAL, YEAR_MARK, as_text, kind_of, numbers_or_nan, plain
from datamodules.reading.numbers import sample
from datamodules.reading.weeks import RULES, check_no_week_is_cut, likeliest_rule
from datamodules.reading.zones import zone_of_offsets

STEP_NAMES = ("ds", "t", "step", "index", "cutoff")  # under these, 2024 and 45000 are just numbers
DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?:[ T,]+(.*))?")
ISO = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?"
DAYS_END = r"^[^:]*[ T]24:00"
OFFSET = re.compile(r".*\d:\d\d.*(Z|UTC|[-+]\d\d(:?\d\d)?)")
WEEK = r"^([0-9]{4})[-/ ]?[Ww]([0-9]{1,2})$"
PACKED_WEEK = r"^((?:19|20)[0-9]{2})([0-5][0-9])$"
PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
RESPELLINGS = (
    (rf"(\d{{4}})(?:JJ00|{YEAR_MARK})", lambda m: f"{m[1]}-01-01"),
    (r"(\d{4})[-/ ]?(?:Q|KW0)([1-4])", lambda m: f"{m[1]}-{3 * int(m[2]) - 2:02}-01"),
    (r"Q([1-4])[-/ ]?(\d{4})", lambda m: f"{m[2]}-{3 * int(m[1]) - 2:02}-01"),
    (r"(\d{4})(?:[-/ ]?MM?|[-/])(\d{1,2})", lambda m: f"{m[1]}-{int(m[2]):02}-01"),
    (r"(\d{1,2})[-/](\d{4})", lambda m: f"{m[2]}-{int(m[1]):02}-01"),
    (
        r"(\d{4})[年년] ?(\d+)[月월] ?(?:(\d+)[日일])?(.*)",
        lambda m: f"{m[1]}-{m[2]}-{m[3] or 1} {m[4]}",
    ),
    (r"(\d{4})[-/ ]([a-z]{3,9})", lambda m: f"1 {m[2]} {m[1]}"),
    (r"(\d{8}):(\d{4})", lambda m: f"{m[1]}T{m[2]}"),
    (r"([a-z]{3,9})[-/ ](\d\d)", lambda m: f"1 {m[1]} {full_year(m[2])}"),
    (r"([a-z]{3,9})[-/., ]*(\d{4})", lambda m: f"1 {m[1]} {m[2]}"),
    (r"(\d{1,2})[-/ ]([a-z]{3,9})[-/ ](\d\d)", lambda m: f"{m[1]} {m[2]} {full_year(m[3])}"),
)


@dataclass(frozen=True)
class Spelling:
    """What is known about a column of times before it is read."""

    order: str = "auto"  # as the user set it
    fallback: str = "auto"  # as an earlier file of the same run had it
    dated: bool | None = None  # whether the run's clock has dates
    weeks: str = ""  # the rule by which numbered weeks are read, once it is known
    merges: bool = False  # whether the user has said how to merge rows of one time


def full_year(text: str) -> int:
    return int(text) if len(text) == 4 else int(text) + (1900 if int(text) >= 50 else 2000)


def parse_times(column: pd.Series, where: str, spelling: Spelling) -> tuple[pd.Series, Spelling]:
    """Return datetimes or step numbers, and the order and the weeks that the cells had."""
    found = Spelling()
    if isinstance(column.dtype, pd.PeriodDtype):
        times = column.dt.to_timestamp()
    elif pd.api.types.is_datetime64_any_dtype(column):
        times = column
    else:
        codes, cells = pd.factorize(as_text(column))
        texts = pd.Series([plain(cell) for cell in cells], dtype=object, name=column.name)
        parsed, found = from_cells(texts, where, spelling)
        times = parsed.take(codes).set_axis(column.index)
    bad = times.isna()
    dated = pd.api.types.is_datetime64_any_dtype(times)
    if dated and not 1678 <= times.min().year <= times.max().year <= 2261:
        bad |= ~times.dt.year.between(1678, 2261)
    if bad.any():
        line = bad.idxmax()
        raise InputError(
            f'{where}, line {line}: "{str(column[line])[:40]}" in column "{column.name}" is not '
            "a date that tsl can read; correct it, or name another column with --time."
        )
    return times, found


def from_cells(texts: pd.Series, where: str, spelling: Spelling) -> tuple[pd.Series, Spelling]:
    if (numbers := years_and_weeks(texts, spelling)) is not None:
        years, weeks = numbers
        rule = spelling.weeks or likeliest_rule(years, weeks)
        starts = RULES[rule].starts(years, weeks)
        if not spelling.merges:
            check_no_week_is_cut(starts, years, where)
        return starts, Spelling(weeks=rule)
    numeric = numbers_or_nan(texts.str.replace(r"^(\d+),(\d+)$", r"\1.\2", regex=True))
    if numeric.notna().mean() > 0.5:
        return from_numbers(numeric, texts, str(texts.name), spelling.dated), Spelling()
    late = texts.str.contains(DAYS_END)
    midnights = texts[late].str.replace("24:00", "00:00", n=1)
    parsed, order = from_text(texts.mask(late, midnights), where, spelling)
    return parsed + pd.to_timedelta(late.astype(int), "D"), Spelling(order)


def years_and_weeks(texts: pd.Series, spelling: Spelling) -> tuple[pd.Series, pd.Series] | None:
    """Read 2024-W05, and 202405 where the numbers go beyond months or the run has weeks."""
    for pattern in (WEEK, PACKED_WEEK):
        if sample(texts).str.match(pattern).mean() <= 0.5:
            continue
        numbers = texts.str.extract(pattern).astype(float)
        years, weeks = numbers[0], numbers[1]
        beyond_months = (weeks > 12).mean() >= 0.1 and weeks.between(1, 54).all()
        if pattern == WEEK or spelling.weeks or (beyond_months and spelling.dated is not False):
            return years, weeks
    return None


def from_numbers(values: pd.Series, texts: pd.Series, name: str, dated: bool | None) -> pd.Series:
    values = values.where(values.abs() < 1e19)
    if values.isna().all():
        return values
    low, high, whole = values.min(), values.max(), bool((values.dropna() % 1 == 0).all())
    digits = len(str(int(values.median())))
    if dated is False:
        return values
    if whole and digits in PACKED and 1678 <= values.median() // 10 ** (digits - 4) <= 2261:
        packed = values.astype("Int64").astype(str)
        dates = pd.to_datetime(packed, format=PACKED[digits], errors="coerce")
        if dates.notna().mean() > 0.9:
            return dates
    if low >= 1e8 and digits <= 19:
        # Each value shows its own unit by its size; some files change it midway.
        thousands = np.maximum((np.floor(np.log10(values)) - 8) // 3, 0)
        return pd.to_datetime(
            (values * 1000.0 ** (2 - thousands)).round(), unit="us", errors="coerce"
        )
    if dated or name.lower() not in STEP_NAMES:
        if low >= 1678 and high <= 2261:
            months = np.rint(values % 1 * 12) + 1
            if texts.str.fullmatch(r"\d{4}\.(0[1-9]|1[0-2]?)").all():  # 2024.01, not a decimal year
                months = np.rint(values % 1 * 100)
            elif not np.allclose((values % 1 * 12).dropna(), months.dropna() - 1, atol=0.1):
                return values
            parts = pd.DataFrame({"year": values // 1, "month": months, "day": 1})
            return pd.to_datetime(parts, errors="coerce")
        if low >= 10_000 and high <= 80_000:  # a spreadsheet's serial numbers
            return pd.to_datetime(values, unit="D", origin="1899-12-30").dt.round("s")
    return values.where(values.abs() < 1e12)


def from_text(texts: pd.Series, where: str, spelling: Spelling) -> tuple[pd.Series, str]:
    if texts.str.fullmatch(ISO).all():  # the common case, quickly
        return pd.to_datetime(texts, format="ISO8601", errors="coerce"), "auto"
    texts = texts.map(lambda text: respelled(text) if kind_of(text) == "date" else None).astype(
        object
    )
    matches = [DAY_AND_MONTH.fullmatch(text) if isinstance(text, str) else None for text in texts]
    if not any(matches):
        return to_datetimes(texts), "auto"

    def read(order: str) -> pd.Series:
        day, month = (1, 3) if order == "dmy" else (3, 1)
        iso = [
            f"{full_year(m[4])}-{m[month]:0>2}-{m[day]:0>2} {m[5] or ''}".strip() if m else text
            for m, text in zip(matches, texts, strict=True)
        ]
        impossible = [bool(m and int(m[month]) > 12) for m in matches]
        return to_datetimes(pd.Series(iso, dtype=object).mask(impossible))

    if spelling.order != "auto":
        return read(spelling.order), spelling.order
    readings = {order: read(order) for order in ("dmy", "mdy")}
    order = likelier_order(readings, spelling.fallback, [m for m in matches if m], where)
    return readings[order], order


def likelier_order(
    readings: dict[str, pd.Series], fallback: str, matches: list[re.Match[str]], where: str
) -> str:
    failures = {order: int(dates.isna().sum()) for order, dates in readings.items()}
    if failures["dmy"] != failures["mdy"]:
        return min(failures, key=failures.__getitem__)
    if fallback != "auto":
        return fallback
    if matches[0][2] == "." or readings["dmy"].equals(readings["mdy"]):
        return "dmy"  # nobody writes the month first with dots
    even = [order for order, dates in readings.items() if is_even(dates)]
    if len(even) == 1 and len(matches) > 12:
        return even[0]
    example = next(m[0] for m in matches if int(m[1]) != int(m[3]))
    raise InputError(
        f"{where}: {example} could have the day or the month first; "
        "set --date_order dmy or --date_order mdy."
    )


def is_even(dates: pd.Series) -> bool:
    steps = dates.dropna().drop_duplicates().sort_values().diff().dropna()
    return bool(len(steps) and steps.max() <= 3 * steps.min())


def respelled(text: str) -> str:
    if span := INTERVAL.fullmatch(text):  # a row's time is its start
        text = span[1]
    text = re.sub(r"(?<=[ T])(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
    text = re.sub(r"(?<=:\d\d)( \([A-Z/]{3,9}\)| DST|\*)$", "", text)
    for pattern, spell in RESPELLINGS:
        if match := re.fullmatch(pattern, text, re.IGNORECASE):
            return spell(match).strip()
    return text


def to_datetimes(texts: pd.Series) -> pd.Series:
    zoned = texts.map(lambda text: isinstance(text, str) and bool(OFFSET.fullmatch(text)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        # Without a year the general parser would make one up.
        retry = dates.isna() & texts.map(lambda text: bool(re.search(r"\d{4}", str(text))))
        if retry.any():
            others = pd.to_datetime(texts[retry], format="mixed", errors="coerce", utc=True)
            dates = dates.dt.as_unit("us").fillna(others.dt.as_unit("us"))
    if not zoned.any():
        return dates.dt.tz_localize(None)
    dates = dates.where(zoned)  # a time without an offset among such times is no instant
    known = dates.notna()
    if not known.any():
        return dates
    offsets = [pd.Timestamp(text).utcoffset() or timedelta(0) for text in texts[known]]
    return dates.dt.tz_convert(zone_of_offsets(pd.DatetimeIndex(dates[known]), offsets))
