"""Put a ledger's open rows on the clock, as the feeds that the online head takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules import limits
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, IntArray, on_grid
from datamodules.series.clock import Clock
from datamodules.series.edges import Observations
from tsl.autoregression.feeds import NEVER, Feed


@dataclass(frozen=True)
class Placed:
    series: int
    feed: Feed
    rows: IntArray  # where its forecasts stand among the ledger's fresh ones
    first_unknown: IntArray  # for each of those, the time of the first row that it did not know


@dataclass(frozen=True)
class OpenRows:
    """One series' actuals and fresh forecasts."""

    series: int
    name: str
    actuals: Observations
    rows: IntArray
    ds: IntArray
    cutoff: IntArray
    forecast: Array

    def time_before(self, clock: Clock) -> int:
        """Return a time to start a new series from: its first cutoffs lie before its first row."""
        first = self.actuals.time[:1]
        reach = clock.steps_between(self.cutoff.min(initial=first[0], keepdims=True), first)
        back = 1 if clock.irregular else int(np.clip(reach[0], 1, limits.HORIZON + 1))
        return int(clock.shifted(first, np.array([-back]))[0])

    def placed(self, settled_until: int, clock: Clock, until: int | None) -> Placed:
        start = self.time_before(clock) if settled_until == NEVER else settled_until
        grid, places = clock.filled(np.r_[start, self.actuals.time])
        y = on_grid(self.actuals.y, places[1:], len(grid))
        origin = np.searchsorted(grid[1:], self.cutoff, side="right")
        lead = np.searchsorted(grid, self.ds) - origin
        limits.check_size(int(lead.max(initial=0)), limits.HORIZON, "steps ahead", self.name)
        length = max(np.flatnonzero(~np.isnan(y)).max(initial=0), origin.max(initial=0))
        kept = origin <= length
        if until is not None:  # forecasts from the last origin wait for the next rows
            length = min(length, np.searchsorted(grid[1:], until, side="right"))
            kept = origin < length
        time = grid[: length + 1]
        feed = Feed(
            self.name, time, y[1 : length + 1], origin[kept], lead[kept], self.forecast[kept]
        )
        return Placed(self.series, feed, self.rows[kept], grid[origin[kept] + 1])


def placed_feeds(
    actuals: ArrayTable,
    fresh: ArrayTable,
    names: Sequence[str],
    settled_until: IntArray,
    clock: Clock,
    until: int | None,
) -> list[Placed]:
    """Return a feed for each series that has rows or forecasts. Both tables are sorted."""
    actual_starts = np.searchsorted(actuals.series, np.arange(len(names) + 1))
    fresh_starts = np.searchsorted(fresh.series, np.arange(len(names) + 1))
    feeds = []
    for series in np.flatnonzero(np.diff(actual_starts)).tolist():
        known = slice(*actual_starts[series : series + 2])
        rows = np.arange(*fresh_starts[series : series + 2])
        open_rows = OpenRows(
            series=series,
            name=names[series],
            actuals=Observations(actuals.ds[known], actuals.y[known]),
            rows=rows,
            ds=fresh.ds[rows],
            cutoff=fresh.cutoff[rows],
            forecast=fresh.forecast[rows],
        )
        placed = open_rows.placed(settled_until[series], clock, until)
        if len(placed.feed.y) or len(placed.rows):
            feeds.append(placed)
    return feeds
