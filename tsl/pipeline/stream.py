"""A fitted engine at the edge of its data: take new rows, and forecast from there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions
from datamodules.reading.files import Source, name_of
from datamodules.reading.order import in_time_order
from datamodules.reading.zones import localised
from datamodules.series.frequency import check_gaps
from datamodules.series.panel import can_teach, launch_row
from datamodules.series.schema import Edge, Rows, Schema
from datamodules.series.series import Series
from datamodules.sources import read_source
from tsl.evaluation.events import note_events
from tsl.models.interface import adopted
from tsl.pipeline.backtest import with_intervals
from tsl.pipeline.engine import Cursor, Engine
from tsl.pipeline.fitting import clean

LONGEST_PAUSE = 1_000  # steps, or the length of the history if that is more
YOUNG_ROWS = 100  # until it has this many, a new series is taken in afresh with each update

History = Callable[[str], tuple[np.ndarray, ...]]  # a series' times and values at fitting


@dataclass(frozen=True)
class Stream:
    schema: Schema
    engine: Engine
    edges: dict[str, Edge]
    cursors: dict[str, Cursor]
    longest: int  # rows of the longest series at fitting

    young: dict[str, Rows] = field(default_factory=dict)  # all rows of new series that have few

    def updated(self, source: Source, options: DataOptions, history: History) -> "Stream":
        """Return the stream after the rows of `source` that it has not seen."""
        edges, cursors, young, where = (
            dict(self.edges),
            dict(self.cursors),
            dict(self.young),
            name_of(source),
        )
        continued, newcomers, revised, clock = [], [], {}, self.schema.clock
        for name, rows in self.schema.rows_by_series(self._read(source, options)):
            if name in edges and name not in young:
                if len(times := revised_times(rows, edges[name], history(name))):
                    revised[name] = times
                series, edges[name] = self.schema.series(
                    name, self._unseen(name, rows, where), edges[name]
                )
                continued.append(series)
                continue
            rows = rows.over(young.pop(name)) if name in young else rows
            if (observed := np.flatnonzero(~np.isnan(rows.y))).size:
                rows = rows[observed[0] :]
                self._check_pace(name, rows.time, where)
                series, edges[name] = self.schema.series(name, rows)
                newcomers.append(
                    series.rows(launch_row(series.y) * (self.engine.peaks is not None), len(series))
                )
                if len(series) < YOUNG_ROWS or not can_teach(series.y):
                    young[name] = rows[-LONGEST_PAUSE:]
        if not continued and not newcomers:
            raise InputError(
                f"{where}: holds no values, and none of the run's series ({some(self.edges, 5)}); "
                "check the ids."
            )
        for series in (*continued, *newcomers):
            self.engine.limits.check(series, clock)
        if revised:
            first = clock.label(min(times[0] for times in revised.values()))
            log.warning(
                f"{where}: {sum(map(len, revised.values())):,} known rows of {some(revised, 5)} "
                f"have changed, from {first} on. An update keeps the old values; take in the "
                "revised ones with refit, or tsl forecast --refit."
            )
        engine, events = self.engine, {}
        if continued:
            engine, stretches = engine.advance(continued, [cursors[one.id] for one in continued])
            for one, stretch in zip(continued, stretches, strict=True):
                cursors[one.id], events[one.id] = stretch.cursor, stretch.events
        if newcomers:
            newcomers = [one.trained_to(len(one)) for one in newcomers]
            cleans = clean(newcomers, engine.period, engine.peaks)
            engine = adopting(engine, [found.series for found in cleans], set(self.edges))
            for found, cursor in zip(cleans, engine.start(cleans, newcomers), strict=True):
                cursors[found.series.id], events[found.series.id] = cursor, found.events
        note_events(events, clock)
        log.info(f"Read {where}: {sum(map(len, continued + newcomers)):,} new rows.")
        return replace(self, engine=engine, edges=edges, cursors=cursors, young=young)

    def _read(self, source: Source, options: DataOptions) -> pd.DataFrame:
        layout, clock, where = self.schema.layout, self.schema.clock, name_of(source)
        frame, found = read_source(source, options, layout)
        frame["unique_id"] = frame.unique_id.astype(object)
        if found.dated != clock.dated:
            kind = "dates" if clock.dated else "numbered steps"
            raise InputError(f"{where}: the run was fitted on {kind}; give the new rows the same.")
        if frame.y.notna().any() and (absent := len(layout.covariates) - len(found.covariates)):
            raise InputError(
                f"{where}: lacks {absent} of the run's covariates ({some(layout.covariates)}); "
                "add the columns, even if some cells are empty."
            )
        if len(self.edges) == 1 and not found.id and not found.folder:
            frame["unique_id"] = next(iter(self.edges))
        if clock.zone and frame.ds.dt.tz is None:
            frame = localised(frame, clock.zone, where)
        if not found.time:
            frame["ds"] += frame.unique_id.map(self._first_row_numbers(frame))
        return in_time_order(frame, options.duplicates, where)

    def _first_row_numbers(self, frame: pd.DataFrame) -> dict[str, int]:
        """Without times, rows are new unless they are the history: its last value in its place."""
        starts = {}
        for name, y in frame.groupby("unique_id").y:
            starts[name] = 0
            if name in self.edges:
                last = self.edges[name].last
                place = int(self.schema.clock.decode(last.time)[0])
                starts[name] = 0 if len(y) > place and y.iloc[place] == last.y[0] else place + 1
        return starts

    def _unseen(self, name: str, rows: Rows, where: str) -> Rows:
        """Return the rows after the series' edge, with those given earlier for times to come."""
        edge = self.edges[name]
        rows = rows[rows.time > edge.last.time[0]]
        if len(edge.pending.time):
            rows = rows.over(edge.pending)
        self._check_pace(name, np.r_[edge.last.time, rows.time], where)
        return rows

    def _check_pace(self, name: str, times: np.ndarray, where: str) -> None:
        clock = self.schema.clock
        regular = not clock.irregular and not clock.open_slots
        if regular and (clock.steps_between(times[:-1], times[1:]) < 1).any():
            raise InputError(
                f'{where}: rows of "{name}" come more often than the run\'s '
                f"({clock.describe()}); aggregate them."
            )
        if skipped := check_gaps(
            clock, times, np.ones(1, bool), where, max(LONGEST_PAUSE, self.longest)
        ):
            log.warning(f'{where}: "{name}" skips {skipped:,} steps; they count as missing.')

    def forecast(self, levels: Sequence[float]) -> pd.DataFrame:
        """Return the steps past the end of each series that has its future covariates."""
        lacking = self.lacking_covariates()
        ready = [name for name in self.edges if name not in lacking]
        if ready and len(ready) < len(self.edges):
            log.warning(self.covariate_message())
        if not ready:
            raise InputError(self.covariate_message())
        series = [
            self.schema.series(name, self.edges[name].pending, self.edges[name])[0]
            for name in ready
        ]
        _, stretches = self.engine.advance(series, [self.cursors[name] for name in ready], levels)
        frame = pd.DataFrame(
            {
                "unique_id": self.schema.layout.labels(ready).repeat(self.schema.horizon),
                "ds": self.schema.clock.decode(np.concatenate([one.time for one in series])),
                "forecast": np.concatenate([stretch.forecast[0] for stretch in stretches]),
            }
        )
        low, high = np.concatenate([stretch.bounds[:, 0] for stretch in stretches], axis=1)
        return with_intervals(frame, low, high, levels)

    def lacking_covariates(self) -> set[str]:
        return {name for name, edge in self.edges.items() if edge.steps_known < self.schema.horizon}

    def covariate_message(self) -> str:
        return (
            f"No forecast for {some(sorted(self.lacking_covariates()), 3)}: "
            f"{some(self.schema.layout.future)} must be known for the next {self.schema.horizon} "
            "step(s); add those rows with the target left empty."
        )


def revised_times(rows: Rows, edge: Edge, history: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the times at which these rows differ from those of the fit, or from the latest."""
    old = rows[(rows.time <= edge.last.time[0]) & ~np.isnan(rows.y)]
    changed = np.zeros(len(old.time), bool)
    for times, values in filter(None, (history, edge.recent or (edge.last.time, edge.last.y))):
        places = np.minimum(np.searchsorted(times, old.time), len(times) - 1)
        changed |= (times[places] == old.time) & ~np.isclose(values[places], old.y, 1e-6, 0)
    return old.time[changed]


def adopting(engine: Engine, series: Sequence[Series], known: set[str]) -> Engine:
    """Return the engine with new series in its model, where their rows and the model allow."""
    model, head = engine.model, engine.head
    able = [one for one in series if can_teach(one.y) and head.alpha]
    try:
        model = adopted(model, able) if able else model
    except NotImplementedError:
        able = []
    names = {one.id for one in able}
    if first_seen := sorted(names - known):
        log.warning(f"New series join the run: {some(first_seen, 5)}.")
    if left := [one.id for one in series if one.id not in names]:
        log.warning(
            "New series get the naive forecast until they have three varying values, or a model "
            f"that needs their neighbours is refitted: {some(left, 5)}."
        )
    usual = np.mean(list(head.alpha.values()), axis=0) if able else np.zeros(0)
    return replace(
        engine,
        model=model,
        head=replace(head, alpha=head.alpha | dict.fromkeys(sorted(names), usual)),
    )
