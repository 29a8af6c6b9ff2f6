"""The log of published forecasts, and of their actuals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Objects
from datamodules.numerics.stacked import objects
from datamodules.series.clock import Clock
from datamodules.series.edges import differs
from tsl.pipeline.serving.monitoring import recent_steps
from tsl.pipeline.serving.tally import Tally
from tsl.runs.history import AWAITED, History
from tsl.runs.tables.keys import ROW, aligned, joined, last_of_each
from tsl.runs.tables.parquet import Parquet
from tsl.runs.tables.table import Table, span_of

KEY = ("unique_id", "cutoff", "ds")
ROWS_AT_ONCE = 3_000_000  # of the forecasts; the report of every save reads about so many at most
FEWEST_STEPS = 64  # whose forecasts the report draws
SLACK = 0.25  # of those steps, by which the tally may fall behind, so that it is seldom added to
NO_ACTUALS = ArrayTable(unique_id=objects([]), ds=np.empty(0, np.int64), y=np.empty(0))


@dataclass(frozen=True)
class Log:
    forecasts: Table
    actuals: Table
    level: float  # of the interval that is scored
    tally: Tally = Tally()  # of the old forecasts, so that the monitor need not read those

    @classmethod
    def empty(cls, clock: Clock, level: float) -> "Log":
        return cls(Table(Parquet(clock), KEY), Table(Parquet(clock)), level)

    @property
    def clock(self) -> Clock:
        return self.forecasts.parquet.clock

    @property
    def no_forecasts(self) -> ArrayTable:
        figures = ["forecast", f"lo-{self.level:g}", f"hi-{self.level:g}", "backbone"]
        keys = NO_ACTUALS.only(ROW).assign(cutoff=NO_ACTUALS.ds)
        return keys.assign(**dict.fromkeys(figures, NO_ACTUALS.y))

    def with_forecasts(self, frame: pd.DataFrame) -> "Log":
        """A command that is run twice replaces its rows, and those end where these do."""
        codes, ids = pd.factorize(frame.unique_id)
        times = {name: self.clock.encode(frame[name]) for name in ("ds", "cutoff")}
        figures = {
            name: frame[name].to_numpy(float, copy=True) for name in frame if name not in KEY
        }
        rows = ArrayTable(unique_id=objects(map(str, ids))[codes], **times, **figures)
        forecasts = self.forecasts.without(rows, ending_from=rows.ds.max()).appended(rows)
        return self.changed_to(replace(self, forecasts=forecasts), rows)

    def with_actuals(self, rows: ArrayTable) -> "Log":
        """Add those at times that were forecast. An empty one takes a value back."""
        is_covered = (rows.ds >= self.forecasts.first) & (rows.ds <= self.forecasts.last)
        if not is_covered.any():
            return self
        rows = rows.only([*ROW, "y"])[is_covered]
        rows = rows[differs(rows.y, self.actuals.at(NO_ACTUALS, rows).y)]
        actuals = self.actuals.without(rows).appended(rows[~np.isnan(rows.y)])
        return self.changed_to(replace(self, actuals=actuals), rows)

    def changed_to(self, after: "Log", changed: ArrayTable) -> "Log":
        """Return the log after a change of these rows, with its tally put right."""
        old = changed[changed.ds < self.tally.until]
        if not len(old):
            return after
        tally = self.tally
        for first, last in self.stretches(*span_of(old)):
            ids = old.unique_id[(old.ds >= first) & (old.ds <= last)]
            if len(ids):
                tally = tally.plus(after.scored(first, last, ids), self.level)
                tally = tally.plus(self.scored(first, last, ids), self.level, sign=-1)
        return replace(after, tally=tally)

    def scored(self, first: int, last: int, ids: Objects | None = None) -> pd.DataFrame:
        """Return the forecasts of these times that have an actual. Times are the clock's ticks."""
        actuals = self.actuals.between(NO_ACTUALS, first, last, ids)
        rows = self.forecasts.between(self.no_forecasts, *span_of(actuals), ids)
        rows = rows.assign(y=aligned(actuals, rows).y)
        return rows[~np.isnan(rows.y)].to_frame()

    def steps_at_once(self) -> int:
        first, last = np.array([[self.forecasts.first], [self.actuals.last]])
        steps = max(int(self.clock.steps_between(first, last)[0]), 1) if last >= first else 1
        return max(ROWS_AT_ONCE * steps // max(self.forecasts.rows, 1), 1)

    def stretches(self, first: int, last: int) -> list[tuple[int, int]]:
        """Cut a span into such as fit in memory."""
        starts = range(first, last + 1, self.steps_at_once() * self.clock.step)
        return [(start, min(start + starts.step - 1, last)) for start in starts]

    def tallied(self, latest: int) -> "Log":
        """Return it with all forecasts in the tally that the monitor needs only the sums of."""
        if not self.actuals.parts:
            return self
        steps = min(max(recent_steps(self.clock), FEWEST_STEPS), self.steps_at_once())
        back = np.array([1 - steps, -int((1 + SLACK) * steps)])
        until, due = self.clock.shifted(np.full(2, latest), back).tolist()
        first = max(self.tally.until, self.actuals.first)
        if first > due:
            return self
        tally = self.tally
        for start, stop in self.stretches(first, until - 1):
            tally = tally.plus(self.scored(start, stop), self.level)
        return replace(self, tally=replace(tally, until=until))

    def frame(self) -> pd.DataFrame:
        """Return the last word on each forecast, with its actual. The ids are text."""
        rows = last_of_each(joined([*self.forecasts.each_part(), self.no_forecasts]), KEY)
        rows = rows.assign(y=aligned(self.actuals.between(NO_ACTUALS), rows).y)
        times = {name: self.clock.decode(getattr(rows, name)) for name in ("ds", "cutoff")}
        return rows.to_frame().assign(**times)

    def with_actuals_of(self, history: History) -> "Log":
        log = self
        for rows in history.rows.each_part(self.forecasts.first, self.forecasts.last):
            log = log.with_actuals(rows[rows.valued != AWAITED])
        return log

    def on(self, clock: Clock) -> "Log":
        tally = self.tally if clock.wall == self.clock.wall else Tally()
        return Log(self.forecasts.on(clock), self.actuals.on(clock), self.level, tally)

    def completed_by(self, earlier: "Log") -> "Log":
        forecasts = self.forecasts.completed_by(earlier.forecasts)
        return Log(forecasts, self.actuals.completed_by(earlier.actuals), self.level)
