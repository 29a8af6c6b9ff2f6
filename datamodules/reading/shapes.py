"""Tables whose times run along a row, turned into one row for each time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions, listed
from datamodules.reading.cells import MONTH, as_text, kind_of
from datamodules.reading.files import Table
from datamodules.reading.header import TOTAL, YEAR, is_run_of_years, unique_names
from datamodules.reading.layout import Layout
from datamodules.reading.numbers import kind_of_column, matches
from datamodules.reading.parts import month_number
from datamodules.reading.roles import series_ids, time_columns

FINENESS = (
    ("years", YEAR.pattern + "(JJ00)?"),
    ("quarters", r"\d{4}[-/ ]?(Q|KW0)[1-4]|Q[1-4][-/ ]?\d{4}"),
    (
        "months",
        rf"\d{{4}}[-/ ]?MM?(0?[1-9]|1[0-2])|\d{{4}}[-/]\d\d?"
        rf"|\d{{4}}[-/ ]{MONTH}|{MONTH}[-/ ]\d{{4}}",
    ),
)
UNKNOWN_PERIOD = r"\d{4}[-/ ]?(W99|M99|M13|Q9|Q0?5)"
FEWEST_STEPS = 8


def upright(table: Table, options: DataOptions, known: Layout | None) -> Table:
    """Return the table with its times running down."""
    if options.layout != "columns":
        for turn in (from_grid, from_dates, from_steps):
            if (turned := turn(table, options, known)) is not None:
                return turned
    return table


def finest(labels: pd.Series, where: str) -> np.ndarray:
    """Mark the labels of the finest frequency among years, quarters and months."""
    kinds = [labels.str.fullmatch(pattern, case=False).to_numpy(bool) for _, pattern in FINENESS]
    kept = ~labels.str.fullmatch(UNKNOWN_PERIOD).to_numpy(bool)
    present = [k for k, marks in enumerate(kinds) if marks.any()]
    if (
        len(present) > 1
        and np.sum(kinds, axis=0)[kept].all()
        and kinds[present[-1]].sum() > len(labels) / 3
    ):
        kept = kinds[present[-1]]
        log.warning(f"{where}: has several frequencies; read its {FINENESS[present[-1]][0]} alone.")
    elif not kept.all():
        log.warning(f"{where}: left out {some(labels[~kept].unique(), 3)}, which is no one period.")
    return kept


def one_frequency(table: Table, time: tuple[str, ...]) -> Table:
    """Leave out the years and quarters that stand among months, as 2024, 2024 M13 or 202413."""
    columns = [table.frame[name] for name in time]
    if len(time) == 2 and matches(columns[1], r"[MQ]\d\d?"):
        cells = as_text(columns[0]) + " " + as_text(columns[1])
    elif len(time) == 1 and columns[0].dtype.kind not in "Mfiu" and matches(columns[0], r".{4,14}"):
        cells = as_text(columns[0])
    else:
        return table
    codes, found = pd.factorize(cells)
    labels = pd.Series(found, dtype=object)
    if (
        labels.str.fullmatch(YEAR.pattern + r"(0[1-9]|1[0-3])").all()
        and labels.str[:4].nunique() > 1
    ):
        labels = labels.str[:4] + "M" + labels.str[4:]
    kept = finest(labels, table.name)[codes]
    return table if kept.all() or not kept.any() else replace(table, frame=table.frame[kept])


def stacked(
    table: Table,
    labels: tuple[str, ...],
    columns: list[str],
    times: list[str] | np.ndarray,
    shape: str,
) -> Table:
    limits.check_size(len(table.frame) * len(columns), limits.ROWS, "values", table.name)
    ids = series_ids(table, labels) if labels else table.frame.index.astype(str)
    cells = {
        "unique_id": np.repeat(np.array([name.rstrip("/") for name in ids], object), len(columns)),
        "ds": np.tile(times, len(table.frame)),
        "y": table.frame[columns].to_numpy().ravel(),
    }
    log.warning(f"{table.name}: each row is read as a series; --layout columns reads columns.")
    return replace(
        table,
        frame=pd.DataFrame(cells, table.frame.index.repeat(len(columns))).reset_index(drop=True),
        shape=shape,
    )


def labels_of(table: Table, others: list[str], options: DataOptions) -> tuple[str, ...]:
    """Return the fewest first columns that tell the rows apart."""
    if named := table.columns(options.id, "id"):
        return named
    texts = [c for c in others if kind_of_column(table.frame[c]) == "text"]
    others = [c for c in others if not TOTAL.fullmatch(c) and (as_text(table.frame[c]) != "").all()]
    alone = [
        c
        for c in others
        if table.frame[c].is_unique and (c == others[0] or kind_of_column(table.frame[c]) == "text")
    ]
    whole, partial = ([c for c in texts if (c in others) == filled] for filled in (True, False))
    if (
        not alone
        and whole
        and table.frame.duplicated(whole).any() > table.frame.duplicated(texts).any()
    ):
        return (*whole, *partial)  # as a country, and a province where it has any
    return tuple(alone[:1] or [c for c in others if table.frame[c].nunique() > 1] or others[:1])


def from_dates(table: Table, options: DataOptions, known: Layout | None) -> Table | None:
    """One column for each date."""
    columns = list(table.frame.columns)
    dates = [column for column in columns if kind_of(column) == "date"]
    years = [column for column in columns if YEAR.fullmatch(column)]
    dates = (
        [c for c in columns if c in {*dates, *years}]
        if dates
        else years
        if is_run_of_years(years)
        else []
    )
    if 2 * len(dates) < len(columns) or len(dates) < (1 if known else 3):
        return None
    labels = labels_of(table, [c for c in columns if c not in dates], options)
    dates = list(pd.Index(dates)[finest(pd.Series(dates, dtype=object), table.name)])
    turned = stacked(table, labels, dates, dates, "dates")
    return replace(turned, frame=turned.frame.rename(columns={"ds": "date"}))


def with_grid_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Name 13 nameless columns as a year and its months, if the first counts the years."""
    if list(frame.columns) != unique_names([""] * 13):
        return frame
    cells = frame.apply(as_text)
    rows = cells.iloc[:, 0].str.fullmatch(YEAR.pattern).to_numpy(bool, copy=True)
    rows[0] &= (cells.iloc[0] != "").sum() > 2  # a line may give the first and the last year
    if (~rows).sum() > 2 or not is_run_of_years(cells.iloc[rows, 0].tolist()):
        return frame
    return frame[rows].set_axis(["year", *map(str, range(1, 13))], axis=1)


def from_grid(table: Table, options: DataOptions, known: Layout | None) -> Table | None:
    """One row for each year, and a column for each month."""
    named = options.time or options.target not in (None, "all")
    frame = table.frame if named else with_grid_names(table.frame)
    months = {
        c: month_number(c)
        for c in frame.columns
        if re.fullmatch(MONTH + r"\.?|M?\d\d?", c, re.IGNORECASE)
    }
    if [int(number) for number in months.values()] != list(range(1, 13)):
        return None
    before = list(frame.columns[: frame.columns.get_loc(next(iter(months)))])
    years = [column for column in before if matches(frame[column], YEAR.pattern)]
    if not years or any(table.find(name) for name in listed(options.target)):
        return None
    labels = table.columns(options.id, "id") or tuple(
        c for c in before if c != years[0] and frame[c].nunique() > 1
    )
    dates = [f"{year}-{month:02}" for year in as_text(frame[years[0]]) for month in range(1, 13)]
    cells = {"date": dates, "y": frame[list(months)].to_numpy().ravel()}
    if labels:
        cells["unique_id"] = np.repeat(np.asarray(series_ids(table, labels), object), 12)
    left = [c for c in frame.columns if c not in months and c not in before]
    log.warning(
        f"{table.name}: its twelve month columns are read as one series"
        + f", without {some(left)}" * bool(left)
        + "; --layout columns keeps them apart."
    )
    return replace(table, frame=pd.DataFrame(cells), shape="grid")


def from_steps(table: Table, options: DataOptions, known: Layout | None) -> Table | None:
    """A column for each numbered step, as d_1, d_2 and so on, after columns that name the row."""
    frame, forced = table.frame, options.layout == "rows" or bool(known and known.shape == "steps")
    found = [re.fullmatch(r"(\D*)(\d{1,9})", column) for column in frame.columns]
    steps = [m for m in found if m and found[-1] and m[1] == found[-1][1]]
    numbers = [int(m[2]) for m in steps]
    counted = len(steps) >= (1 if forced else FEWEST_STEPS) and (np.diff(numbers) == 1).all()
    if not counted and options.layout != "rows":
        return None
    columns = [m[0] for m in steps] if counted else list(frame.columns[1:])
    if not columns:
        return None
    columns = (
        columns[1:] if len(columns) > 1 and kind_of_column(frame[columns[0]]) == "text" else columns
    )
    chosen = set(columns)
    others = [column for column in frame.columns if column not in chosen]
    if not forced:
        named = (
            options.target not in (None, "all") or options.time or options.past or options.future
        )
        if named or time_columns(table, None, chosen):
            return None
        if not any(kind_of_column(frame[column]) == "text" for column in others):
            if len(frame) >= len(columns):
                return None
            raise InputError(
                f"{table.name}: its {len(frame)} rows or its {len(columns)} columns could be the "
                "series; set --layout rows or --layout columns."
            )
        if frame.duplicated(others).any():
            return None
    first = numbers[0] - 1 if known and counted and numbers[0] > 2 else 0
    return stacked(
        table, labels_of(table, others, options), columns, first + np.arange(len(columns)), "steps"
    )
