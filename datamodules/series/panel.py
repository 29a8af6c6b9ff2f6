"""From a long frame to clean series, split by time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged
from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.reading.order import in_time_order, same_as_next
from datamodules.series.boundaries import Boundaries
from datamodules.series.clock import DAY, Clock
from datamodules.series.edges import Edges
from datamodules.series.frequency import PAUSE, check_gaps, infer_clock
from datamodules.series.gathering import gathered
from datamodules.series.placing import placed, times_on
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema, fit_schema, lengths_in, places_on
from datamodules.series.seasons import find_seasons, natural_periods
from datamodules.series.series import Series
from datamodules.series.split import Split

FEWEST_ROWS = 3
EVENTS = "If each row is an event, such as a payment, --every day adds them up by day."
CONSTANT_ROWS = 8  # this many equal values in every series suggest the wrong column


@dataclass(frozen=True)
class Panel:
    name: str
    schema: Schema
    series: Rows  # those that a model can learn from
    set_aside: Rows  # constant, or of one or two values
    late: Rows  # they begin too late to be learnt from before the test
    edges: Edges  # of all three, in the table's order
    seasons: tuple[int, ...]

    @property
    def period(self) -> int:
        """Return the shortest season, or else that of a monthly or quarterly clock."""
        clock = self.schema.clock
        return min(self.seasons or natural_periods(clock) * bool(clock.day_of_month), default=1)

    @cached_property
    def every_series(self) -> Rows:
        return self.series.beside(self.set_aside).beside(self.late)

    @property
    def horizon(self) -> int:
        return self.schema.horizon

    def with_series(self, series: Iterable[Series]) -> "Panel":
        return replace(self, series=Rows.of(series))

    def before_test(self, split: Split) -> "Panel":
        series = split.part_before_test(self.series)
        set_aside = split.part_before_test(self.set_aside)
        return replace(self, series=series, set_aside=set_aside, late=self.late[:0])

    def describe(self) -> str:
        layout, clock, every = self.schema.layout, self.schema.clock, self.every_series
        first, last = every.time[every.steps.starts].min(), self.edges.last.time.max()
        missing = int(np.isnan(every.y).sum())
        facts = [
            f"{len(every):,} series of {some(layout.target, 3)}",
            f"{len(every.y):,} rows" + f" ({missing:,} missing)" * bool(missing),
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
        every = self.every_series
        times = self.schema.clock.decode(every.on_rows(every.time))
        return pd.DataFrame({"unique_id": every.spans.each(every.ids), "ds": times, "y": every.y})


@dataclass(frozen=True)
class Loaded:
    """A long frame in time order, and its clock."""

    name: str
    frame: pd.DataFrame
    layout: Layout
    clock: Clock
    events: pd.DataFrame | None = None  # that the rows were gathered from

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        layout: Layout,
        options: DataOptions,
        name: str,
        pause: int = PAUSE,
    ) -> "Loaded":
        """A gap that dwarfs the data is refused, if it is longer than the `pause` too."""
        events = None
        if options.every != "none":
            events, frame = frame, gathered(frame, options, name)
        advice = EVENTS if layout.dated else ""
        frame = in_time_order(frame, options.duplicates, name, advice=advice)
        frame = without_leading_gaps(frame, name)
        if options.rows_used:
            frame = first_rows(frame, options.rows_used, name)
        same_series = same_as_next(frame.unique_id)
        limits.check_size(int((~same_series).sum()) + 1, limits.SERIES, "series", name)
        clock = infer_clock(frame.ds, same_series, options.gaps == "ignore")
        gaps = check_gaps(clock, clock.encode(frame.ds), same_series, name, pause)
        is_ragged = clock.irregular or (gaps > len(frame) and clock.step < DAY)
        if is_ragged and clock.dated and options.gaps != "ignore" and options.every == "none":
            log.warning(f"{name}: its times are irregular. {EVENTS}")
        return cls(name, frame, layout, clock, events)

    @property
    def times(self) -> Ragged[IntArray]:
        return Ragged(lengths_in(self.frame), self.clock.encode(self.frame.ds))

    def on_the_clock(self) -> pd.DataFrame:
        """Return the rows and gaps up to each series' last value or future covariate."""
        frame, clock = self.frame, self.clock
        if frame.y.isna().any():
            given = frame[["y", *map(covariate_key, self.layout.future)]].notna().any(axis=1)
            frame = frame[given[::-1].groupby(frame.unique_id, observed=True).cummax()[::-1]]
        times, same = clock.encode(frame.ds), same_as_next(frame.unique_id)
        if check_gaps(clock, times, same, self.name, allowed=limits.ROWS):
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
    places = places_on(data.clock, data.times)
    boundaries = boundaries_of(data, places, options, tested)
    schema = fit_schema(data.frame, data.layout, data.clock, options, places, boundaries)
    del places  # to make room
    delivery = schema.encode(data.frame)
    on_clock = placed(schema, delivery.ids, delivery.rows)
    rows = on_clock.rows
    validation_starts, test_starts = boundaries.validation, boundaries.test
    if options.outliers == "auto":
        launches = launch_rows(rows.values.between(0, test_starts))
        rows = rows.between(launches, rows.lengths)
        test_starts = test_starts - launches
        for number in np.flatnonzero(launches):
            validation_starts[number] = options.validation_start(int(test_starts[number]))
    known = rows.values.between(0, test_starts)
    teaches = can_teach(known) & ~boundaries.is_late
    usable = rows.take(np.flatnonzero(teaches))
    set_aside = rows.take(np.flatnonzero(~teaches & ~boundaries.is_late))
    late = rows.take(np.flatnonzero(boundaries.is_late))
    if not (usable or late):
        check_not_constant(set_aside, data.name)
    known = known.among(np.flatnonzero(teaches))
    seasons = seasons_of(known.spans.split(known.values), data.clock, options)
    panel = Panel(data.name, schema, usable, set_aside, late, on_clock.first_edges(), seasons)
    return panel, Split.at(rows, validation_starts, test_starts)


def boundaries_of(
    data: Loaded, places: Ragged[IntArray], options: DataOptions, tested: bool
) -> Boundaries:
    spans = places.spans
    last_observed = spans.starts + spans.last_marked(data.frame.y.notna().to_numpy())
    lengths = places.values[last_observed] + 1
    own = Boundaries.by_length(lengths, options)
    if not tested:
        return own.without_test(lengths)
    if not data.layout.shares_a_clock or (own.test == lengths).all():
        return own
    times = times_on(Spans(lengths), places, data.times.values, data.clock)
    return Boundaries.on_one_date(Ragged(lengths, times), options)


def seasons_of(histories: Sequence[Array], clock: Clock, options: DataOptions) -> tuple[int, ...]:
    if options.season == "auto":
        return find_seasons(histories, clock)
    return (int(options.season),) if int(options.season) > 1 else ()


def check_not_constant(series: Rows, name: str) -> None:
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


def first_rows(frame: pd.DataFrame, rows: int, name: str) -> pd.DataFrame:
    by_series = frame.groupby("unique_id", observed=True)
    shortest = by_series.size().min()
    if shortest < rows:
        raise InputError(
            f"{name}: --split counts {rows:,} rows, and a series has {shortest:,}; lower the "
            "counts, or give shares, as 0.6,0.2."
        )
    first = by_series.head(rows).reset_index(drop=True)
    if len(first) < len(frame):
        log.warning(f"{name}: --split counts {rows:,} rows, so the later ones are left out.")
    return first


def can_teach(y: Ragged[Array]) -> BoolArray:
    varies = y.spans.maxima(y.values) > y.spans.minima(y.values)
    return varies & (y.spans.counts(~np.isnan(y.values)) >= FEWEST_ROWS)


def launch_rows(y: Ragged[Array]) -> IntArray:
    """Return the row after the leading zeros, if the later share of zeros makes them unlikely."""
    spans = y.spans
    sold = np.abs(y.values) > 0
    first = spans.reduced(np.minimum, np.where(sold, spans.place, spans.total), 0)
    first[first == spans.total] = 0
    rows_since = y.lengths - first
    zeros = spans.counts((y.values == 0) & spans.between(first, y.lengths))
    share = (zeros + 1) / (rows_since + 2)
    return np.where((first > 2) & (rows_since >= FEWEST_ROWS) & (share**first < 1e-4), first, 0)
