"""Forecasters' own formats, with a whole series in each record: Monash's .tsf, and GluonTS's."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some

TSF = re.compile(r"(\s*+#.*\n)*+\s*@(relation|attribute)\s", re.IGNORECASE)
STEPS = {
    "yearly": pd.DateOffset(years=1),
    "quarterly": pd.DateOffset(months=3),
    "monthly": pd.DateOffset(months=1),
    "weekly": "7D",
    "daily": "D",
    "hourly": "h",
    "half_hourly": "30min",
    "minutely": "min",
}
# GluonTS keeps pandas' older letters.
LETTERS = {"Y": "yearly", "A": "yearly", "Q": "quarterly", "M": "monthly", "W": "weekly"}
LETTERS |= {"H": "hourly", "T": "minutely"}
ID_KEYS = ("item_id", "unique_id", "series_name", "id")


@dataclass(frozen=True)
class Record:
    name: str
    values: list[Any]
    start: str | None
    step: str | None
    attributes: dict[str, Any]


def times_of(record: Record, where: str) -> pd.Index:
    if not record.start or not record.step:
        return pd.RangeIndex(len(record.values))
    word = LETTERS.get(record.step.removeprefix("1"), record.step)
    step = STEPS.get(word) or re.sub(r"_?(min)utes|_?(s)econds|_?(h)ours", r"\1\2\3", word)
    try:
        return pd.date_range(record.start, periods=len(record.values), freq=step)
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f'{where}: "{record.name}" starts at {record.start} with the step {record.step}, which '
            "gives no dates; correct them, or take the step out to number the rows."
        ) from None


def long_frame(records: list[Record], where: str) -> pd.DataFrame:
    lengths = [len(record.values) for record in records]
    limits.check_size(sum(lengths), limits.ROWS, "values", where)
    if len({bool(record.start and record.step) for record in records}) > 1:
        raise InputError(f"{where}: only some series have a start and a step; give all or none.")
    first, *later = (times_of(record, where) for record in records)
    frame = pd.DataFrame(
        {
            "unique_id": np.repeat(np.array([record.name for record in records], object), lengths),
            "ds": first.append(later),
            "y": pd.Series([value for record in records for value in record.values], dtype=object),
        }
    )
    attributes = pd.DataFrame([record.attributes for record in records])
    attributes = attributes.drop(columns=frame.columns, errors="ignore")
    return frame.join(attributes.loc[attributes.index.repeat(lengths)].reset_index(drop=True))


def tsf_frame(text: str, where: str) -> pd.DataFrame:
    """The format of Godahewa et al. 2021: lines of @, then attributes and values after colons."""
    kinds: dict[str, str] = {}
    step = None
    records: list[Record] = []
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        key, *words = line.split() or [""]
        if key.lower() == "@attribute" and len(words) == 2:
            kinds[words[0]] = words[1].lower()
        elif key.lower() == "@frequency" and words:
            step = words[0].lower()
        elif line and not line.startswith(("#", "@")):
            *cells, values = line.split(":")
            if len(cells) != len(kinds):
                raise InputError(
                    f"{where}, line {number}: has {len(cells)} attributes before its values, and "
                    f"the file declares {len(kinds)}; mend it."
                )
            given = dict(zip(kinds, cells, strict=True))
            starts = [given.pop(name) for name, kind in kinds.items() if kind == "date"]
            start = re.sub(r" (\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3", starts[0]) if starts else None
            name = given.pop(next(iter(given))) if given else str(len(records))
            records.append(Record(name, values.split(","), start, step, given))
    if not records:
        raise InputError(f"{where}: holds no series after @data; check the download.")
    return long_frame(records, where)


def holds_whole_series(rows: Any) -> bool:
    def is_series(row: Any) -> bool:
        return isinstance(row, dict) and "start" in row and isinstance(row.get("target"), list)

    return isinstance(rows, list) and bool(rows) and all(map(is_series, rows))


def gluonts_frame(rows: list[dict[str, Any]], where: str) -> pd.DataFrame:
    records = []
    for number, row in enumerate(rows):
        if any(isinstance(value, list | dict) for value in row["target"]):
            raise InputError(f"{where}: a target has several dimensions; give each its own line.")
        name = next((row[key] for key in ID_KEYS if key in row), number)
        step = row.get("freq")
        records.append(Record(str(name), row["target"], str(row["start"]), step and str(step), {}))
    if not records[0].step:
        log.warning(f'{where}: has no "freq", so the rows are numbered.')
    if left := sorted(rows[0].keys() - {"start", "target", "freq", *ID_KEYS}):
        log.warning(f"{where}: left out {some(left)}; covariates need a table.")
    return long_frame(records, where)
