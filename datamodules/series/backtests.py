"""Read a table of actuals and another tool's forecasts."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, some
from datamodules.options import FileOptions, Names, listed
from datamodules.reading.cells import as_text
from datamodules.reading.dates import Spelling, parse_times
from datamodules.reading.files import Source, Table, folded, name_of, tables_of
from datamodules.reading.id_columns import (
    id_columns,
    series_ids,
)
from datamodules.reading.layout import Attributes, covariate_key, merged_attributes
from datamodules.reading.long import (
    LINE,
    NumberReader,
    attributes_of,
    categorical_columns,
    categories_of,
)
from datamodules.reading.numbers import kind_of_column
from datamodules.reading.order import in_time_order, same_as_next
from datamodules.reading.parts import joined_times
from datamodules.reading.subtotals import without_subtotals
from datamodules.reading.target_columns import is_row_counter
from datamodules.reading.time_columns import (
    time_columns,
)
from datamodules.reading.zones import localised
from datamodules.series.clock import Clock
from datamodules.series.frequency import check_gaps, infer_clock

ACTUAL_NAMES = ("y", "actual", "actuals", "observed", "target")
FORECAST_NAMES = ("forecast", "yhat", "y hat", "y pred", "prediction", "predicted")
INTERVAL = re.compile(r"(.*-)?((lo|hi)-[\d.]+|loc|scale|df|ql?[\d.]+)|.*_(lower|upper)")


@dataclass(frozen=True)
class Columns:
    """Which columns hold what. Those of an earlier table may be absent from a later one."""

    actual: str | None
    forecast: Names
    cutoff: str | None
    later: bool = False
    future: Names = None
    categorical: tuple[str, ...] = ()  # those of `future` that hold labels


@dataclass(frozen=True)
class Backtests:
    name: str
    # Sorted: unique_id, ds, y, line, perhaps cutoff, `f:` and each model, `x:` and each covariate.
    frame: pd.DataFrame
    columns: Columns
    whole_ids: bool
    named: bool  # the table told its series apart itself
    timed: bool
    id_parts: Attributes  # where several columns make the id

    @property
    def models(self) -> tuple[str, ...]:
        return tuple(column[2:] for column in self.frame if column.startswith("f:"))

    def clock(self, ignore_gaps: bool) -> Clock:
        distinct = self.frame.drop_duplicates(["unique_id", "ds"])
        same_series = same_as_next(distinct.unique_id)
        clock = infer_clock(distinct.ds, same_series, ignore_gaps)
        check_gaps(clock, clock.encode(distinct.ds), same_series, self.name)
        return clock


def read_backtests(source: Source, options: FileOptions, columns: Columns) -> Backtests:
    name = name_of(source)
    expected = [*listed(columns.actual), *listed(columns.forecast), *listed(columns.future)]
    tables = tables_of(source, options, expected).items()
    parts = [long_backtest(table, file_id, options, columns) for file_id, table in tables]
    frame = parts[0].frame
    id_parts = parts[0].id_parts
    if len(parts) > 1:
        frame = pd.concat([part.frame for part in parts], ignore_index=True)
        for part in parts[1:]:
            id_parts = merged_attributes(id_parts, part.id_parts)
    has_cutoffs = "cutoff" in frame
    if options.timezone or not has_cutoffs:
        frame = localised(frame, options.timezone, name)
    if has_cutoffs and options.timezone:
        frame["cutoff"] = localised(frame.assign(ds=frame.cutoff), options.timezone, name).ds
    # Actuals that are sent twice are no mistake, and the later ones count.
    how = "last" if columns.later and options.duplicates == "error" else options.duplicates
    frame = in_time_order(frame, how, name, ("ds", "cutoff")[: 1 + has_cutoffs])
    return replace(parts[0], name=name, frame=frame, id_parts=id_parts)


def present_in(table: Table, earlier: Columns) -> Columns:
    """Return those columns of an earlier table that this one has."""
    actual, cutoff = (
        name if name and table.find(name) else None for name in (earlier.actual, earlier.cutoff)
    )
    forecast = [name for name in listed(earlier.forecast) if table.find(name)]
    plainly_named = [name for name in table.frame.columns if folded(name) in FORECAST_NAMES]
    future = [name for name in listed(earlier.future) if table.find(name)]
    return replace(
        earlier, actual=actual, forecast=forecast or plainly_named[:1], cutoff=cutoff, future=future
    )


def actual_column(table: Table, columns: Columns) -> str | None:
    by_name = {folded(column): column for column in table.frame.columns}
    plainly_named = [by_name[name] for name in ACTUAL_NAMES if name in by_name]
    if columns.actual or plainly_named:
        return columns.actual or plainly_named[0]
    if columns.later:
        return None
    raise InputError(
        f"{table.name}: which of {some(table.frame.columns)} holds the actuals? "
        "Name it with --actual."
    )


def times_of(
    table: Table, time: tuple[str, ...], cutoffs: tuple[str, ...], options: FileOptions
) -> dict[str, pd.Series]:
    """Return `ds` and `cutoff`, as far as the table has them."""
    if not time:
        return {}
    spelling = Spelling(options.date_order, merges=options.merges)
    ds, found = parse_times(joined_times(table, time), table.name, spelling)
    if not cutoffs:
        return {"ds": ds}
    dated = ds.dtype.kind == "M"
    spelling = replace(spelling, fallback=found.order, dated=dated, weeks=found.weeks)
    cutoff, _ = parse_times(table.frame[cutoffs[0]], table.name, spelling)
    if (cutoff.dtype.kind == "M") != dated:
        raise InputError(
            f"{table.name}: times and cutoffs are of different kinds; check --cutoff and --time."
        )
    return {"ds": ds, "cutoff": cutoff}


def keys_of(times: dict[str, pd.Series]) -> pd.Series | None:
    """Return what no two rows of a series may share."""
    if "cutoff" not in times:
        return times.get("ds")
    ds_codes, cutoff_codes = (pd.factorize(column)[0] for column in times.values())
    return pd.Series(ds_codes * len(cutoff_codes) + cutoff_codes, times["ds"].index)


def check_roles(
    table: Table, actuals: tuple[str, ...], models: tuple[str, ...], future: tuple[str, ...]
) -> None:
    if not models and not actuals:
        raise InputError(
            f"{table.name}: has neither actuals nor forecasts among {some(table.frame.columns)}; "
            "name the columns y and forecast."
        )
    if set(actuals) & set(models):
        raise InputError(
            f'{table.name}: "{actuals[0]}" cannot be both --actual and --forecast; '
            "name two columns."
        )
    if twice := [column for column in actuals + models if column in future]:
        raise InputError(
            f'{table.name}: "{twice[0]}" holds actuals or forecasts; leave it out of --future.'
        )
    limits.check_size(len(future), limits.COVARIATES, "covariates", table.name)


def long_backtest(table: Table, file_id: str, options: FileOptions, columns: Columns) -> Backtests:
    if columns.later:
        columns = present_in(table, columns)
    actual = actual_column(table, columns)
    actuals = table.columns([actual] if actual else [], "actual")
    models = table.columns(columns.forecast, "forecast")
    plain_cutoffs = [name for name in table.frame.columns if folded(name) == "cutoff"]
    cutoffs = table.columns(columns.cutoff or plain_cutoffs[-1:], "cutoff")
    future = table.columns(columns.future, "future")
    taken = {*actuals, *models, *cutoffs, *future, *table.columns(options.id, "id")}
    time = time_columns(table, options.time, taken)
    table = without_subtotals(table, time, actuals + models)
    times = times_of(table, time, cutoffs, options)
    ids = id_columns(table, options.id, keys_of(times), taken | set(time))
    if not models and not columns.later:
        models = forecast_columns(table, taken | {*time, *ids})
    check_roles(table, actuals, models, future)
    if not columns.later:
        columns = replace(columns, future=future, categorical=categorical_columns(table, future))

    lone_id = file_id or (actuals[0] if actuals else "y")
    numbers = NumberReader(table, options)
    cells = {
        **times,
        "unique_id": series_ids(table, ids).astype(object) if ids else lone_id,
        "y": numbers.read(actuals[0]) if actuals else np.nan,
        LINE: 0 if file_id else table.frame.index,
        **{f"f:{model}": numbers.read(model) for model in models},
    }
    for name, column in zip(listed(columns.future), future, strict=True):
        is_label = name in columns.categorical
        values = categories_of(table.frame[column]) if is_label else numbers.read(column)
        cells[covariate_key(name)] = values
    frame = pd.DataFrame(cells, table.frame.index)
    if not time:
        frame["ds"] = frame.groupby("unique_id").cumcount().astype(float)
    cutoff = cutoffs[0] if cutoffs else None
    return Backtests(
        name=table.name,
        frame=frame,
        columns=replace(columns, actual=actual, forecast=models, cutoff=cutoff, later=True),
        whole_ids=len(ids) == 1 and table.frame[ids[0]].dtype.kind in "iu",
        named=bool(ids or file_id),
        timed=bool(time),
        id_parts=attributes_of(table, ids if len(ids) > 1 else (), [frame]),
    )


def is_part_of_the_id(table: Table, column: str) -> bool:
    if not (ids := table.find("unique_id")):
        return False
    pairs = table.frame[[ids, column]].drop_duplicates().head(100).apply(as_text).to_numpy()
    return all("/" in name and cell in name.split("/") for name, cell in pairs)


def forecast_columns(table: Table, taken: set[str]) -> tuple[str, ...]:
    """Return the column named as a forecast, or all that a cross-validation frame has."""
    frame = table.frame
    free = [c for c in frame.columns if c not in taken and not INTERVAL.fullmatch(c)]
    free = [
        c for c in free if kind_of_column(frame[c]) == "number" and not is_row_counter(frame[c])
    ]
    free = [c for c in free if not (c.endswith("-median") and c.removesuffix("-median") in free)]
    free = [c for c in free if not is_part_of_the_id(table, c)]
    named = [column for column in free if folded(column) in FORECAST_NAMES]
    if not free or (
        len(free) > 1 and not named and not table.find("cutoff") and not table.find("unique_id")
    ):
        raise InputError(
            f"{table.name}: which of {some(free or frame.columns)} holds the forecasts? "
            "Name it with --forecast."
        )
    return tuple(named or free)
