"""From a long frame to clean series, split by time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.reading.order import in_time_order, same_as_next
from datamodules.series.clock import Clock
from datamodules.series.frequency import check_gaps, infer_clock
from datamodules.series.schema import Edge, Schema, fit_schema, split_of
from datamodules.series.seasons import find_seasons, natural_periods
from datamodules.series.series import Series
from datamodules.series.split import Split

FEWEST_ROWS = 3
CONSTANT_ROWS = 8  # this many equal values in every series suggest the wrong column


@dataclass(frozen=True)
class Panel:
    name: str
    schema: Schema
    series: tuple[Series, ...]  # those that a model can learn from
    set_aside: tuple[Series, ...]  # constant, or of one or two values
    edges: dict[str, Edge]
    seasons: tuple[int, ...]

    @property
    def period(self) -> int:
        """Return the shortest season, or else that of a monthly or quarterly clock."""
        clock = self.schema.clock
        return min(self.seasons or natural_periods(clock) * bool(clock.day_of_month), default=1)

    @property
    def every_series(self) -> tuple[Series, ...]:
        return self.series + self.set_aside

    @property
    def horizon(self) -> int:
        return self.schema.horizon

    def with_series(self, series: Iterable[Series]) -> "Panel":
        return replace(self, series=tuple(series))

    def before_test(self, split: Split) -> "Panel":
        series = tuple(map(split.before_test, self.series))
        return replace(self, series=series, set_aside=tuple(map(split.before_test, self.set_aside)))

    def describe(self) -> str:
        layout, clock, every = self.schema.layout, self.schema.clock, self.every_series
        first, last = min(s.time[0] for s in every), max(s.time[len(s) - 1] for s in every)
        missing = sum(int(np.isnan(s.y).sum()) for s in every)
        facts = [
            f"{len(every):,} series of {some(layout.target, 3)}",
            f"{sum(map(len, every)):,} rows" + f" ({missing:,} missing)" * bool(missing),
            f"{clock.describe()} from {clock.label(first)} to {clock.label(last)}",
        ]
        roles = {
            "ids in": layout.id,
            "past": layout.past,
            "future": layout.future,
            "static": layout.static,
        }
        facts += [f"{role} {some(names, 5)}" for role, names in roles.items() if names]
        return f"Read {self.name}: {'; '.join(facts)}."

    def frame(self) -> pd.DataFrame:
        """Return the series as `unique_id, ds, y`."""
        decode = self.schema.clock.decode
        parts = [
            pd.DataFrame({"unique_id": s.id, "ds": decode(s.time[: len(s)]), "y": s.y})
            for s in self.every_series
        ]
        return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True)
class Loaded:
    """A long frame in time order, and its clock."""

    name: str
    frame: pd.DataFrame
    layout: Layout
    clock: Clock

    @classmethod
    def of(cls, frame: pd.DataFrame, layout: Layout, options: DataOptions, name: str) -> "Loaded":
        frame = without_leading_gaps(in_time_order(frame, options.duplicates, name), name)
        same_series = same_as_next(frame.unique_id)
        limits.check_size(int((~same_series).sum()) + 1, limits.SERIES, "series", name)
        limits.check_size(
            len(frame) * options.horizon, limits.FORECASTS, "rows times horizon", name
        )
        clock = infer_clock(frame.ds, same_series, options.gaps == "ignore")
        check_gaps(clock, clock.encode(frame.ds), same_series, name)
        return cls(name, frame, layout, clock)

    def on_the_clock(self) -> pd.DataFrame:
        """Return the rows and gaps up to each series' last value or future covariate."""
        frame, clock = self.frame, self.clock
        if frame.y.isna().any():
            given = frame[["y", *map(covariate_key, self.layout.future)]].notna().any(axis=1)
            frame = frame[given[::-1].groupby(frame.unique_id, observed=True).cummax()[::-1]]
        times, same = clock.encode(frame.ds), same_as_next(frame.unique_id)
        if check_gaps(clock, times, same, self.name):
            skipped = np.r_[clock.skipped(times) * same, 0]
            rows = np.repeat(np.arange(len(times)), skipped + 1)
            steps = np.arange(len(rows)) - np.searchsorted(rows, rows)
            frame, times = (
                frame.iloc[rows].reset_index(drop=True),
                np.where(steps, clock.shifted(times[rows], steps), times[rows]),
            )
            frame.loc[steps > 0, frame.columns.difference(["unique_id", "ds"])] = np.nan
        ids = self.layout.labels(frame.unique_id.cat.categories)
        columns = {
            "unique_id": pd.Index(ids).take(frame.unique_id.cat.codes),
            "ds": clock.decode(times),
            "y": frame.y.to_numpy(),
        }
        covariates = {
            name: frame[covariate_key(name)].to_numpy() for name in self.layout.covariates
        }
        return pd.DataFrame(
            columns | {f"{k} (covariate)" if k in columns else k: v for k, v in covariates.items()},
            copy=False,
        )


def panel_of(data: Loaded, options: DataOptions, tested: bool = True) -> tuple[Panel, Split]:
    """Return the series and their split. If they are to be `tested`, test rows decide nothing."""
    schema = fit_schema(data.frame, data.layout, data.clock, options, tested)
    usable: list[Series] = []
    set_aside: list[Series] = []
    edges = {}
    validation_starts = {}
    test_starts = {}
    previous = None
    for name, rows in schema.rows_by_series(data.frame):
        series, edges[name] = schema.series(name, rows)
        if previous is not None and np.array_equal(previous.time, series.time):
            series = replace(series, time=previous.time, calendar=previous.calendar)  # saves memory
        previous = series
        validation_starts[name], test_starts[name] = split_of(len(series), options, tested)
        if options.outliers == "auto" and (launch := launch_row(series.y[: test_starts[name]])):
            series = series.rows(launch, len(series))
            test_starts[name] -= launch
            validation_starts[name] = options.validation_start(test_starts[name])
        (usable if can_teach(series.y[: test_starts[name]]) else set_aside).append(series)
    if not usable:
        check_not_constant(set_aside, data.name)
    seasons = seasons_of([s.y[: test_starts[s.id]] for s in usable], data.clock, options)
    panel = Panel(data.name, schema, tuple(usable), tuple(set_aside), edges, seasons)
    return panel, Split(validation_starts, test_starts)


def seasons_of(histories: list[np.ndarray], clock: Clock, options: DataOptions) -> tuple[int, ...]:
    if options.season == "auto":
        return find_seasons(histories, clock)
    return (int(options.season),) if int(options.season) > 1 else ()


def check_not_constant(series: list[Series], name: str) -> None:
    if all(len(s) >= CONSTANT_ROWS and np.nanmin(s.y) == np.nanmax(s.y) for s in series):
        raise InputError(
            f'{name}: "{series[0].id}" is constant ({series[0].y[0]:g}), so there is nothing to '
            "learn; check --target."
        )


def without_leading_gaps(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    observed = frame.y.notna()
    if observed.all():
        return frame
    if not observed.any():
        raise InputError(f"{name}: the target has no values; name another column with --target.")
    started = observed.groupby(frame.unique_id, observed=True).cummax()
    if empty := set(frame.unique_id[~started].unique()) - set(frame.unique_id[started].unique()):
        log.warning(f"{name}: left out series with no values: {some(sorted(empty), 5)}.")
    return frame[started].reset_index(drop=True)


def can_teach(y: np.ndarray) -> bool:
    values = y[~np.isnan(y)]
    return len(values) >= FEWEST_ROWS and bool(np.ptp(values))


def launch_row(y: np.ndarray) -> int:
    """Return the row after the leading zeros, if the later share of zeros makes them unlikely."""
    first = int((np.abs(y) > 0).argmax())
    share = (np.count_nonzero(y[first:] == 0) + 1) / (len(y) - first + 2)
    return first if first > 2 and len(y) - first >= FEWEST_ROWS and share**first < 1e-4 else 0
