"""A fitted engine at the edge of its data: take new rows, and forecast from there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.options import DataOptions
from datamodules.reading.files import Source, name_of
from datamodules.reading.order import in_time_order
from datamodules.reading.zones import localised
from datamodules.series.frequency import check_gaps
from datamodules.series.schema import Edge, Rows, Schema
from datamodules.sources import read_source
from tsl.pipeline.engine import Cursor, Engine
from tsl.pipeline.fitting import with_intervals

LONGEST_PAUSE = 1_000  # steps, or the length of the history if that is more


@dataclass(frozen=True)
class Stream:
    schema: Schema
    engine: Engine
    edges: dict[str, Edge]
    cursors: dict[str, Cursor]
    longest: int  # rows of the longest series at fitting

    def updated(self, source: Source, options: DataOptions) -> "Stream":
        """Return the stream after the rows of `source` that it has not seen."""
        edges, cursors = dict(self.edges), dict(self.cursors)
        continued, newcomers = [], []
        for name, rows in self.schema.rows_by_series(self._read(source, options)):
            if name in edges:
                rows = self._unseen(name, rows, name_of(source))
                series, edges[name] = self.schema.series(name, rows, edges[name])
                continued.append(series)
            elif (observed := np.flatnonzero(~np.isnan(rows.y))).size:
                rows = rows[observed[0] :]
                check_gaps(self.schema.clock, rows.time, np.ones(1, bool), name_of(source))
                series, edges[name] = self.schema.series(name, rows)
                cursors[name] = self.engine.start(series)
                newcomers.append(name)
        if not continued:
            raise InputError(
                f"{name_of(source)}: none of its series ({some(newcomers, 5)}) is among the run's "
                f"({some(self.edges, 5)}); check the ids, or train on it."
            )
        if newcomers:
            log.warning(f"New series get the naive forecast until a refit: {some(newcomers, 5)}.")
        stretches = self.engine.advance(continued, [cursors[one.id] for one in continued])
        cursors |= {
            one.id: stretch.cursor for one, stretch in zip(continued, stretches, strict=True)
        }
        log.info(f"Read {name_of(source)}: {sum(map(len, continued)):,} new rows.")
        return replace(self, edges=edges, cursors=cursors)

    def _read(self, source: Source, options: DataOptions) -> pd.DataFrame:
        layout, clock, where = self.schema.layout, self.schema.clock, name_of(source)
        frame, found = read_source(source, options, layout)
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
        edge, clock = self.edges[name], self.schema.clock
        last = rows.y[rows.time == edge.last.time[0]]
        if last.size and not np.isnan(last[0]) and not np.isclose(last[0], edge.last.y[0]):
            log.warning(
                f'{where}: known rows of "{name}" have changed; only a refit takes that in.'
            )
        rows = rows[rows.time > edge.last.time[0]]
        if len(edge.pending.time):
            rows = rows.over(edge.pending)
        times = np.r_[edge.last.time, rows.time]
        if (
            not clock.irregular
            and not clock.open_slots
            and (clock.steps_between(times[:-1], times[1:]) < 1).any()
        ):
            raise InputError(
                f'{where}: rows of "{name}" come more often than the run\'s '
                f"({clock.describe()}); aggregate them."
            )
        allowed = max(LONGEST_PAUSE, self.longest)
        skipped = check_gaps(clock, times, np.ones(1, bool), where, allowed)
        if skipped:
            log.warning(f'{where}: "{name}" skips {skipped:,} steps; they count as missing.')
        return rows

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
        stretches = self.engine.advance(series, [self.cursors[name] for name in ready])
        frame = pd.DataFrame(
            {
                "unique_id": np.repeat(np.array(ready, object), self.schema.horizon),
                "ds": self.schema.clock.decode(np.concatenate([one.time for one in series])),
                "forecast": np.concatenate([stretch.forecast[0] for stretch in stretches]),
            }
        )
        widths = [
            self.engine.calibration.widths(self.cursors[name].tracker, levels) for name in ready
        ]
        return with_intervals(frame, np.concatenate(widths), levels)

    def lacking_covariates(self) -> set[str]:
        return {name for name, edge in self.edges.items() if edge.steps_known < self.schema.horizon}

    def covariate_message(self) -> str:
        return (
            f"No forecast for {some(sorted(self.lacking_covariates()), 3)}: "
            f"{some(self.schema.layout.future)} must be known for the next {self.schema.horizon} "
            "step(s); add those rows with the target left empty."
        )
