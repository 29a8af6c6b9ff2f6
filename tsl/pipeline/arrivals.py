"""Read an update, and sort its rows into those of known series and those of new ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import IntArray, is_among
from datamodules.options import DataOptions
from datamodules.reading.files import Source, name_of
from datamodules.reading.layout import Attributes, covariate_key
from datamodules.reading.order import in_time_order
from datamodules.reading.zones import localised
from datamodules.series.frequency import check_gaps
from datamodules.series.panel import can_teach, launch_row
from datamodules.series.schema import Edge, Observations, Rows, Schema
from datamodules.series.series import Series
from datamodules.sources import read_source

LONGEST_PAUSE = 1_000  # steps, or the length of the history if that is more
YOUNG_ROWS = 100  # until it has this many, a new series is taken in afresh with each update

History = Callable[[str], Observations | None]  # a series' rows at fitting


@dataclass(frozen=True)
class Update:
    """New rows, or a plan's, as a long frame in the run's own terms."""

    where: str
    frame: pd.DataFrame
    attributes: Attributes


def read_update(
    source: Source,
    options: DataOptions,
    schema: Schema,
    edges: Mapping[str, Edge],
    plan: bool = False,
) -> Update:
    """A `plan` has no values."""
    where = name_of(source)
    clock = schema.clock
    frame, layout = read_source(source, options, schema.layout)
    if plan:
        frame["y"] = np.nan
    elif not layout.target and not layout.future:
        raise InputError(
            f'{where}: no column "{schema.layout.target[0]}" among '
            f"{some((*layout.time, *layout.id, *layout.unused))}; give the target that name."
        )
    if layout.dated != clock.dated:
        kind = "dates" if clock.dated else "numbered steps"
        raise InputError(f"{where}: the run was fitted on {kind}; give the new rows the same.")
    needed = schema.layout.past + schema.layout.future
    absent = [name for name in needed if covariate_key(name) not in frame]
    if absent and frame.y.notna().any():
        log.warning(
            f"{where}: lacks {some(absent)}, so each counts as the value that was given for that "
            "time before, or else as the last one. Add the columns if that is far off."
        )
    if len(edges) == 1 and not layout.id and not layout.folder:
        frame["unique_id"] = next(iter(edges))
    if clock.zone and frame.ds.dt.tz is None:
        frame = localised(frame, clock.zone, where)
    if not layout.time:
        by_series = frame.groupby("unique_id", observed=True).y
        starts = {name: first_row_number(y, edges.get(name), schema) for name, y in by_series}
        frame["ds"] += frame.unique_id.astype(object).map(starts)
    return Update(where, in_time_order(frame, options.duplicates, where), layout.attributes)


def first_row_number(y: pd.Series, edge: Edge | None, schema: Schema) -> int:
    """Without times, rows are new unless they are the history: its last value in its place."""
    if edge is None:
        return 0
    place = int(schema.clock.decode(edge.last.time)[0])
    is_history = len(y) > place and y.iloc[place] == edge.last.y[0]
    return 0 if is_history else place + 1


def revised_times(rows: Rows, edge: Edge, history: Observations | None) -> IntArray:
    """Return the times at which these rows differ from those of the fit, or from the latest."""
    old = rows[(rows.time <= edge.last.time[0]) & ~np.isnan(rows.y)]
    if not len(old.time):
        return old.time
    changed = np.zeros(len(old.time), bool)
    for known in filter(None, (history, edge.recent)):
        changed |= is_among(old.time, known.time) & ~np.isclose(known.at(old.time), old.y, 1e-6, 0)
    return old.time[changed]


class Arrivals:
    """The series of one update as they are sorted, and the edges after it."""

    def __init__(
        self,
        where: str,
        schema: Schema,
        edges: dict[str, Edge],
        young: dict[str, Rows],
        longest: int,
    ) -> None:
        self.where = where
        self.schema = schema
        self.edges = dict(edges)
        self.young = dict(young)
        self.longest_pause = max(LONGEST_PAUSE, longest)
        self.continued: list[Series] = []  # only their new rows
        self.newcomers: list[Series] = []  # whole
        self.revised: dict[str, IntArray] = {}

    def sort(self, frame: pd.DataFrame, history: History, drops_launch: bool) -> None:
        for name, rows in self.schema.rows_by_series(frame):
            if name in self.edges and name not in self.young:
                self.add_continued(name, rows, history(name))
            else:
                self.add_newcomer(name, rows, drops_launch)

    def add_continued(self, name: str, rows: Rows, history: Observations | None) -> None:
        edge = self.edges[name]
        revised = revised_times(rows, edge, history)
        if len(revised):
            self.revised[name] = revised
        unseen = rows[rows.time > edge.last.time[0]]
        unseen = unseen.completed_by(edge.pending).over(edge.pending)
        self.check_pace(name, np.append(edge.last.time, unseen.time))
        series, self.edges[name] = self.schema.series(name, unseen, edge)
        self.continued.append(series)

    def add_newcomer(self, name: str, rows: Rows, drops_launch: bool) -> None:
        if name in self.young:
            rows = rows.over(self.young.pop(name))
        observed = np.flatnonzero(~np.isnan(rows.y))
        if not len(observed):
            return
        rows = rows[observed[0] :]
        self.check_pace(name, rows.time)
        series, self.edges[name] = self.schema.series(name, rows)
        self.newcomers.append(series.rows(launch_row(series.y) if drops_launch else 0, len(series)))
        if len(series) < YOUNG_ROWS or not can_teach(series.y):
            self.young[name] = rows[-LONGEST_PAUSE:]

    def check_pace(self, name: str, times: IntArray) -> None:
        clock = self.schema.clock
        regular = not clock.irregular and not clock.open_slots
        if regular and (clock.steps_between(times[:-1], times[1:]) < 1).any():
            raise InputError(
                f'{self.where}: rows of "{name}" come more often than the run\'s '
                f"({clock.describe()}); aggregate them."
            )
        if skipped := check_gaps(clock, times, np.ones(1, bool), self.where, self.longest_pause):
            log.warning(f'{self.where}: "{name}" skips {skipped:,} steps; they count as missing.')

    def note_revisions(self) -> None:
        if not self.revised:
            return
        count = sum(map(len, self.revised.values()))
        first = self.schema.clock.label(min(times[0] for times in self.revised.values()))
        log.warning(
            f"{self.where}: {count:,} known rows of {some(self.revised, 5)} have changed, from "
            f"{first} on. An update keeps the old values; to take in the revised ones, give the "
            "whole history to refit, or to tsl forecast --refit."
        )
