"""Tables whose times run along a row, turned into one row for each time."""

import re
import shlex
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions, listed
from datamodules.reading.cells import (
    MONTH,
    PACKED_PERIOD,
    YEAR,
    as_text,
    kind_of,
    month_named,
    without_footnote,
)
from datamodules.reading.files import Table
from datamodules.reading.header import is_run_of_periods, is_run_of_years, unique_names
from datamodules.reading.id_columns import (
    series_ids,
)
from datamodules.reading.layout import Layout
from datamodules.reading.numbers import kind_of_column, matches
from datamodules.reading.parts import month_number
from datamodules.reading.pivots import is_total
from datamodules.reading.rows import labels_of, rows_named, rows_with_numbers, stacked
from datamodules.reading.time_columns import (
    PACKED_DAY,
    time_columns,
)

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
            if (upright_table := turn(table, options, known)) is not None:
                return upright_table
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


def turned(
    table: Table, times: dict[str, object], options: DataOptions, known: Layout | None
) -> pd.DataFrame:
    """Return `unique_id, ds, y` from the columns that have these times."""
    columns = list(times)
    others = [column for column in table.frame.columns if column not in times]
    table = rows_with_numbers(table, columns)
    labels = labels_of(table, others, options)
    table = rows_named(table, others, options.target, strict=known is None)
    return stacked(table, columns, np.array(list(times.values())), labels)


def from_dates(table: Table, options: DataOptions, known: Layout | None) -> Table | None:
    """One column for each date."""
    periods = {column: without_footnote(column) for column in table.frame.columns}
    dates = [column for column, label in periods.items() if kind_of(label) == "date"]
    years = [column for column, label in periods.items() if YEAR.fullmatch(label)]
    packed = [column for column in periods if PACKED_PERIOD.fullmatch(column)]
    are_periods = is_run_of_periods(packed) or (known and known.shape == "dates")
    if packed and are_periods and not time_columns(table, None, set(packed)):
        dates = packed
    elif dates or is_run_of_years(years):
        dated = {*dates, *years}
        dates = [column for column in periods if column in dated]
    first_block = set(dates)
    again = [column for column in periods if re.sub(r" \(\d+\)$", "", column) in first_block]
    if 2 * len(again) < len(periods) or len(dates) < (1 if known else 3):
        return None
    if len(again) > len(dates):
        raise InputError(
            f'{table.name}: has "{dates[0]}" and later periods twice, in two blocks of columns; '
            "save one block alone."
        )
    kept = finest(pd.Series([periods[column] for column in dates], dtype=object), table.name)
    coarser = [column for column, keep in zip(dates, kept, strict=True) if not keep]
    table = replace(table, frame=table.frame.drop(columns=coarser))
    frame = turned(table, {c: periods[c] for c in dates if c not in coarser}, options, known)
    return replace(table, frame=frame.rename(columns={"ds": "date"}), shape="dates")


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
    if len(before) > 1:
        frame = rows_named(replace(table, frame=frame), before, options.target, strict=False).frame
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


def numbered_blocks(columns: pd.Index, fewest: int) -> dict[str, dict[str, int]]:
    """Return the runs of columns such as d_1, d_2, by the word before their numbers."""
    blocks: dict[str, dict[str, int]] = defaultdict(dict)
    for column in columns:
        if match := re.fullmatch(r"(\D*)(\d{1,9})", column):
            blocks[match[1].strip()][column] = int(match[2])
    return {
        word: block
        for word, block in blocks.items()
        if len(block) >= fewest and (np.diff(list(block.values())) == 1).all()
    }


def month_block(columns: pd.Index) -> dict[str, dict[str, int]]:
    """Return the columns that are successive months with no year, as a block of steps."""
    months = {column: month_named(re.sub(r" \(\d+\)$", "", column)) for column in columns}
    named = [column for column, month in months.items() if month]
    for order in (named, named[::-1]):
        if len(order) > 2 and (np.diff([months[column] for column in order]) % 12 == 1).all():
            return {"months": {column: step for step, column in enumerate(order, 1)}}
    return {}


def names_its_rows(table: Table, columns: list[str], options: DataOptions) -> bool:
    """Say whether the rows are the series, where the user has not said."""
    frame = table.frame
    chosen = set(columns)
    others = [column for column in frame.columns if column not in chosen]
    names_columns = any(map(table.find, listed(options.target)))
    if names_columns or options.time or options.past or options.future:
        return False
    if time_columns(table, None, chosen):
        return False
    if any(kind_of_column(frame[column]) == "text" for column in others):
        return not frame.duplicated(others).any()
    if len(frame) >= len(columns):
        return False
    if any(as_text(frame[c]).str.fullmatch(PACKED_DAY).mean() > 0.5 for c in frame.columns[:3]):
        raise InputError(
            f"{table.name}: mixes lines of a day's readings with lines of other kinds; export it "
            "with one row for each time and series."
        )
    raise InputError(
        f"{table.name}: its {len(frame)} rows or its {len(columns)} columns could be the "
        "series; set --layout rows or --layout columns."
    )


def from_steps(table: Table, options: DataOptions, known: Layout | None) -> Table | None:
    """A column for each numbered step, as d_1, d_2 and so on, after columns that name the row."""
    frame = table.frame
    forced = options.layout == "rows" or bool(known and known.shape == "steps")
    blocks = numbered_blocks(frame.columns, FEWEST_STEPS) or month_block(frame.columns)
    if forced and not blocks:  # an update may have a single step
        blocks = dict(list(numbered_blocks(frame.columns, 1).items())[-1:])
    if isinstance(options.target, str) and options.target in blocks:
        blocks = {options.target: blocks[options.target]}
        options = replace(options, target=None)
    if not blocks and options.layout != "rows":
        return None
    unnumbered = [column for column in frame.columns[1:] if not is_total(column)]
    numbers = next(iter(blocks.values()), dict.fromkeys(unnumbered, 0))
    columns = list(numbers)
    if len(columns) > 1 and kind_of_column(frame[columns[0]]) == "text":
        columns = columns[1:]
    if not columns or not (forced or names_its_rows(table, columns, options)):
        return None
    if len(blocks) > 1:
        spans = " and ".join(
            f"{min(b, key=b.__getitem__)} to {list(b)[-1]}" for b in blocks.values()
        )
        raise InputError(
            f"{table.name}: has several blocks of steps, {spans}; name one by its word, as "
            f"--target {shlex.quote(next(iter(blocks)))}."
        )
    start = next(iter(numbers.values()))
    first = start - 1 if known and start > 2 else 0
    times: dict[str, object] = {column: first + at for at, column in enumerate(columns)}
    return replace(table, frame=turned(table, times, options, known), shape="steps")
