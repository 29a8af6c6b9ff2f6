"""From a long frame to clean series, split by time."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions
from datamodules.reading.layout import Layout
from datamodules.reading.order import in_time_order
from datamodules.series.frequency import check_gaps, infer_clock
from datamodules.series.schema import Edge, Schema, fit_schema
from datamodules.series.seasons import find_seasons
from datamodules.series.series import Series

FEWEST_TRAINING_ROWS = 8


@dataclass(frozen=True)
class Panel:
    name: str
    schema: Schema
    series: tuple[Series, ...]  # those that a model can learn from
    set_aside: tuple[Series, ...]  # too short or constant
    edges: dict[str, Edge]
    seasons: tuple[int, ...]

    def describe(self) -> str:
        layout, clock, every = self.schema.layout, self.schema.clock, self.series + self.set_aside
        first, last = min(s.time[0] for s in every), max(s.time[len(s) - 1] for s in every)
        missing = sum(int(np.isnan(s.y).sum()) for s in every)
        facts = [
            f"{len(every):,} series of {some(layout.target, 3)}",
            f"{sum(map(len, every)):,} rows" + f" ({missing:,} missing)" * bool(missing),
            f"{clock.describe()} from {clock.label(first)} to {clock.label(last)}",
        ]
        roles = {"ids in": layout.id, "past": layout.past, "future": layout.future}
        facts += [f"{role} {some(names, 5)}" for role, names in roles.items() if names]
        return f"Read {self.name}: {'; '.join(facts)}."

    def frame(self) -> pd.DataFrame:
        """Return the series as `unique_id, ds, y`."""
        decode = self.schema.clock.decode
        parts = [
            pd.DataFrame({"unique_id": s.id, "ds": decode(s.time[: len(s)]), "y": s.y})
            for s in self.series + self.set_aside
        ]
        return pd.concat(parts, ignore_index=True)


def panel_of(
    frame: pd.DataFrame,
    layout: Layout,
    options: DataOptions,
    name: str,
    schema: Schema | None = None,
) -> Panel:
    """Return the panel of a long frame. Every statistic in it comes from training rows."""
    frame = without_leading_gaps(in_time_order(frame, options.duplicates, name), name)
    ids = frame.unique_id.to_numpy(object)
    same_series = ids[1:] == ids[:-1]
    limits.check_size(int((~same_series).sum()) + 1, limits.SERIES, "series", name)
    limits.check_size(len(frame) * options.horizon, limits.FORECASTS, "rows times horizon", name)
    clock = schema.clock if schema else infer_clock(frame.ds, same_series, options.gaps == "ignore")
    check_gaps(clock, clock.encode(frame.ds), same_series, name)
    schema = schema or fit_schema(frame, layout, clock, options)

    usable: list[Series] = []
    set_aside: list[Series] = []
    edges = {}
    previous = None
    for series_id, rows in schema.rows_by_series(frame):
        series, edges[series_id] = schema.series(series_id, rows)
        train_end, validation_end = options.split_points(len(series))
        series = replace(series, train_end=train_end, validation_end=validation_end)
        if previous is not None and np.array_equal(previous.time, series.time):
            series = replace(series, time=previous.time, calendar=previous.calendar)  # saves memory
        previous = series
        (set_aside if why_unusable(series) else usable).append(series)
    if not usable:
        longest = max(set_aside, key=len)
        raise InputError(f'{name}: "{longest.id}" {why_unusable(longest)}.')
    if set_aside:
        log.warning(
            f"{len(set_aside):,} series too short or constant to learn from get the naive "
            f"forecast: {some((s.id for s in set_aside), 5)}."
        )
    seasons = find_seasons(usable, clock) if options.season == "auto" else (int(options.season),)
    return Panel(
        name, schema, tuple(usable), tuple(set_aside), edges, tuple(s for s in seasons if s > 1)
    )


def without_leading_gaps(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    observed = frame.y.notna()
    if observed.all():
        return frame
    if not observed.any():
        raise InputError(f"{name}: the target has no values; name another column with --target.")
    started = observed.groupby(frame.unique_id).cummax()
    if empty := set(frame.unique_id[~started]) - set(frame.unique_id[started]):
        log.warning(f"{name}: left out series with no values: {some(sorted(empty), 5)}.")
    return frame[started].reset_index(drop=True)


def why_unusable(series: Series) -> str:
    """Return why no model can be fitted to the series, or "" if one can."""
    training = series.training[~np.isnan(series.training)]
    needed = max(FEWEST_TRAINING_ROWS, series.horizon + 2)
    held_out = np.count_nonzero(~np.isnan(series.y[series.train_end : series.validation_end]))
    if len(training) < needed or held_out < 2:
        return (
            f"is too short: its {len(series)} rows give {len(training)} values for training and "
            f"{held_out} for validation, and horizon {series.horizon} needs {needed} and 2; "
            "add rows or lower --horizon"
        )
    if np.ptp(training) == 0:
        return (
            f"is constant ({training[0]:g}) in its training rows, so there is nothing to learn; "
            "check --target"
        )
    return ""
