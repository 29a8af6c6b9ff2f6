"""Read a table of actuals and another tool's forecasts."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import FileOptions, Names, listed
from datamodules.reading.dates import Spelling, parse_times
from datamodules.reading.files import Source, Table, folded, name_of, tables_of
from datamodules.reading.numbers import kind_of_column, parse_numbers
from datamodules.reading.order import in_time_order
from datamodules.reading.roles import (
    id_columns,
    is_row_counter,
    joined_times,
    series_ids,
    time_columns,
)
from datamodules.reading.zones import localised
from datamodules.series.clock import Clock
from datamodules.series.frequency import check_gaps, infer_clock

ACTUAL_NAMES = ("y", "actual", "actuals", "observed", "target")
FORECAST_NAMES = ("forecast", "yhat", "y hat", "y pred", "prediction", "predicted")
INTERVAL = re.compile(r"(.*-)?(lo|hi)-[\d.]+")


@dataclass(frozen=True)
class Backtest:
    id: str
    time: np.ndarray  # the series' clock, gaps included
    y: np.ndarray
    target: np.ndarray  # for each forecast, its row on that clock
    origin: np.ndarray  # and the number of rows known when it was made
    cutoff: np.ndarray
    forecasts: dict[str, np.ndarray]


@dataclass(frozen=True)
class Backtests:
    name: str
    clock: Clock
    models: tuple[str, ...]
    series: tuple[Backtest, ...]
    description: str


def read_backtests(
    source: Source,
    options: FileOptions,
    actual: str | None,
    forecast: Names,
    cutoff: str | None,
    horizon: int,
) -> Backtests:
    name, expected = name_of(source), [*listed(actual), *listed(forecast)]
    tables = tables_of(source, options, expected).items()
    frame = pd.concat(
        [long_backtest(t, file_id, options, actual, forecast, cutoff) for file_id, t in tables],
        ignore_index=True,
    )
    has_cutoffs = "cutoff" in frame
    frame = (
        frame if has_cutoffs and not options.timezone else localised(frame, options.timezone, name)
    )
    if has_cutoffs and options.timezone:
        frame["cutoff"] = localised(frame.assign(ds=frame.cutoff), options.timezone, name).ds
    frame = in_time_order(frame, options.duplicates, name, ("ds", "cutoff")[: 1 + has_cutoffs])
    distinct = frame.drop_duplicates(["unique_id", "ds"])
    ids = distinct.unique_id.to_numpy(object)
    clock = infer_clock(distinct.ds, ids[1:] == ids[:-1], options.gaps == "ignore")
    check_gaps(clock, clock.encode(distinct.ds), ids[1:] == ids[:-1], name)
    if has_cutoffs and (clock.encode(frame.cutoff) >= clock.encode(frame.ds)).any():
        raise InputError(
            f"{name}: a cutoff is not before the time that it forecasts; check --cutoff and --time."
        )
    models = tuple(column[2:] for column in frame if column.startswith("f:"))
    series = tuple(
        backtest_of(str(key), rows, clock, models, horizon)
        for key, rows in frame.groupby("unique_id")
    )
    limits.check_size(
        max(int((s.target - s.origin).max()) for s in series), limits.HORIZON, "steps ahead", name
    )
    description = (
        f"Read {name}: {len(series):,} series, {len(frame):,} forecasts by {some(models, 5)}; "
        f"{clock.describe()}."
    )
    log.info(description)
    return Backtests(name, clock, models, series, description)


def backtest_of(
    name: str, rows: pd.DataFrame, clock: Clock, models: tuple[str, ...], horizon: int
) -> Backtest:
    times, which = np.unique(clock.encode(rows.ds), return_inverse=True)
    grid, places = clock.filled(times)
    if "cutoff" in rows:  # the first cutoffs lie before the first row
        cutoff = clock.encode(rows.cutoff)
        before = int(clock.steps_between(cutoff.min(keepdims=True), grid[:1])[0]) - 1
    else:
        before = horizon - 1
    before = 0 if clock.irregular and "cutoff" in rows else min(max(before, 0), limits.HORIZON + 1)
    grid = np.r_[clock.shifted(grid[:1], np.arange(-before, 0)), grid]
    target, y = places[which] + before, np.full(len(grid), np.nan)
    seen = rows.y.notna().to_numpy()
    y[target[seen]] = rows.y.to_numpy()[seen]
    if "cutoff" in rows:
        origin = np.searchsorted(grid, cutoff, side="right")
    else:  # a forecast of a row to come knows no more than the last actual
        origin = np.minimum(target - horizon + 1, target[seen].max(initial=0) + 1)
        cutoff = np.r_[clock.shifted(grid[:1], np.array([-1])), grid][origin]
    forecasts = {model: rows[f"f:{model}"].to_numpy(float) for model in models}
    return Backtest(name, grid, y, target, origin, cutoff, forecasts)


def long_backtest(
    table: Table,
    file_id: str,
    options: FileOptions,
    actual: str | None,
    forecast: Names,
    cutoff: str | None,
) -> pd.DataFrame:
    by_name = {folded(column): column for column in table.frame.columns}
    actual = actual or next((by_name[name] for name in ACTUAL_NAMES if name in by_name), None)
    if actual is None:
        raise InputError(
            f"{table.name}: which of {some(table.frame.columns)} holds the actuals? "
            "Name it with --actual."
        )
    actuals, models = table.columns([actual], "actual"), table.columns(forecast, "forecast")
    cutoffs = table.columns(cutoff or by_name.get("cutoff"), "cutoff")
    taken = {*actuals, *models, *cutoffs, *table.columns(options.id, "id")}
    time = time_columns(table, options.time, taken)
    frame, keys = pd.DataFrame(index=table.frame.index), None
    if time:
        frame["ds"], order = parse_times(
            joined_times(table, time), table.name, Spelling(options.date_order)
        )
        keys = frame.ds
        if cutoffs:
            spelling = Spelling(options.date_order, order, frame.ds.dtype.kind == "M")
            frame["cutoff"] = parse_times(table.frame[cutoffs[0]], table.name, spelling)[0]
            if frame.cutoff.dtype.kind != frame.ds.dtype.kind and "M" in (
                frame.cutoff.dtype.kind,
                frame.ds.dtype.kind,
            ):
                raise InputError(
                    f"{table.name}: times and cutoffs are of different kinds; "
                    "check --cutoff and --time."
                )
            keys = frame.groupby(["ds", "cutoff"]).ngroup()
    ids = id_columns(table, options.id, keys, taken | set(time))
    frame["unique_id"] = series_ids(table, ids) if ids else file_id or actuals[0]
    if not time:
        frame["ds"] = frame.groupby("unique_id").cumcount().astype(float)
    models = models or forecast_columns(table, taken | {*time, *ids})
    if actuals[0] in models:
        raise InputError(
            f'{table.name}: "{actuals[0]}" cannot be both --actual and --forecast; '
            "name two columns."
        )
    for key, column in {"y": actuals[0], **{f"f:{model}": model for model in models}}.items():
        frame[key] = parse_numbers(table, column, options.decimal)[0]
    return frame


def forecast_columns(table: Table, taken: set[str]) -> tuple[str, ...]:
    """Return the column named as a forecast, or all that a cross-validation frame has."""
    frame = table.frame
    free = [c for c in frame.columns if c not in taken and not INTERVAL.fullmatch(c)]
    free = [
        c for c in free if kind_of_column(frame[c]) == "number" and not is_row_counter(frame[c])
    ]
    named = [column for column in free if folded(column) in FORECAST_NAMES]
    if not free or (
        len(free) > 1 and not named and not table.find("cutoff") and not table.find("unique_id")
    ):
        raise InputError(
            f"{table.name}: which of {some(free or frame.columns)} holds the forecasts? "
            "Name it with --forecast."
        )
    return tuple(named or free)
