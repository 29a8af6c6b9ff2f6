"""Score the published forecasts, and say which series need a look."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.series.clock import Clock
from datamodules.series.events import ZERO_RUNS, Events
from datamodules.series.schema import Schema
from tsl.autoregression.drift import KINDS
from tsl.pipeline.serving.misses import Miss, misses_in
from tsl.pipeline.serving.roster import longest_silence, steps_behind
from tsl.pipeline.serving.state import Ends
from tsl.pipeline.serving.tally import Tally, scores_of, sums_of, together

COLUMNS = ["unique_id", "scored", "wape", "bias", "coverage", "status", "reason"]
STATUSES = ("off", "stopped", "alarm", "silent", "ok")  # the most pressing first
RECENT_ROWS = 12  # that a status rests on, or
RECENT_WEEKS = 10  # so many weeks if that is more


def recent_steps(clock: Clock) -> int:
    return max(RECENT_ROWS, RECENT_WEEKS * clock.rows_in_a_week())


@dataclass(frozen=True)
class Monitor:
    """Ids are text here, and times are the clock's numbers."""

    schema: Schema
    level: float
    ends: Ends  # of the series that are not retired
    rows: pd.DataFrame  # the log's recent ones, with their actuals
    tally: Tally  # of the others
    events: Events  # since the fit

    def bounds_of(self, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return rows[f"lo-{self.level:g}"], rows[f"hi-{self.level:g}"]

    @cached_property
    def recent_from(self) -> int:
        clock = self.schema.clock
        steps = recent_steps(clock)
        return int(clock.shifted(self.ends.time.max(keepdims=True), np.array([1 - steps]))[0])

    @cached_property
    def sums(self) -> pd.DataFrame:
        recent = sums_of(self.rows, self.rows.unique_id, self.level)
        return together(self.tally.by_series, recent).reindex(self.ends.ids, fill_value=0)

    @property
    def sums_by_time(self) -> pd.DataFrame:
        return together(self.tally.by_time, sums_of(self.rows, self.rows.ds, self.level))

    @cached_property
    def freshest(self) -> pd.DataFrame:
        """Each time's last forecast."""
        rows = self.rows.sort_values(["unique_id", "ds", "cutoff"])
        return rows.drop_duplicates(["unique_id", "ds"], keep="last")

    @cached_property
    def misses(self) -> dict[str, Miss]:
        rows = self.freshest
        is_bounded = self.bounds_of(rows)[0].notna()
        return misses_in(rows[is_bounded & (rows.ds >= self.recent_from)], self.level)

    def verdict(self, name: str, end: int, behind: int) -> tuple[str, str]:
        """Return a series' status, and the reason for it."""
        label = self.schema.clock.label
        events = self.events.get(name, ())
        if behind > longest_silence(self.schema.clock):
            return "silent", f"no rows since {label(end)}; send them, or retire the series"
        if stop := next((e for e in events if e.kind in ZERO_RUNS and e.last == end), None):
            advice = "blank those values if it is out of stock, or retire it if it is gone"
            return "stopped", f"nothing but zeros since {label(stop.time)}; {advice}"
        miss = self.misses.get(name)
        if miss and miss.is_clear:
            when = f"from {label(miss.first)} to {label(miss.last)}"
            return "off", f"{when}, the actuals were {miss.describe()} the forecasts"
        alarms = [e for e in events if e.kind in KINDS and e.time >= self.recent_from]
        if alarms:
            return "alarm", f"the errors' {alarms[-1].kind} changed at {label(alarms[-1].time)}"
        return "ok", ""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each series, worst first, with the `COLUMNS` and its volume."""
        ends = self.ends
        behind = steps_behind(ends, np.ones(len(ends), bool), self.schema)
        verdicts = map(self.verdict, ends.ids, ends.time.tolist(), behind.tolist())
        table = scores_of(self.sums).reset_index(names="unique_id")
        table[["status", "reason"]] = list(verdicts)
        sizes = [self.misses[name].size if name in self.misses else -1 for name in ends.ids]
        order = np.lexsort([np.negative(sizes), table.status.map(STATUSES.index)])
        return table.take(order).reset_index(drop=True)

    def frame(self) -> pd.DataFrame:
        layout = self.schema.layout
        labelled = self.table[COLUMNS].assign(unique_id=layout.labels(self.table.unique_id))
        return layout.with_id_columns(labelled)

    @property
    def overall(self) -> pd.Series:
        return scores_of(self.sums.sum().to_frame().T).iloc[0]
