"""What the online head knows at each cutoff, from a bounded stretch of the rows before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

FEW = 4  # the first regressors: 1, the forecast's move from the last value, and two errors
SCALE_ROWS = 128
MEANS = (16, 64)
LARGEST = 6.0  # errors count up to this many times their usual size
LONGEST_PERIOD = 400


@dataclass(frozen=True)
class Feed:
    """New rows of a series, and forecasts made around them."""

    name: str
    time: np.ndarray  # (n + 1,): of the row before, then of each row
    y: np.ndarray  # (n,), NaN where missing
    origin: np.ndarray  # for each forecast, how many of these rows it knew
    lead: np.ndarray
    forecast: np.ndarray

    def between(self, begin: int, end: int) -> tuple["Feed", np.ndarray]:
        """Return the rows after `begin` and up to `end`, and which forecasts go with them."""
        first, stop = np.searchsorted(self.time[1:], [begin, end], side="right")
        last = end > self.time[-1] + 2**61
        which = np.flatnonzero((self.origin >= first) & ((self.origin < stop) | last))
        rows = self.time[first : stop + 1], self.y[first:stop]
        return Feed(
            self.name, *rows, self.origin[which] - first, self.lead[which], self.forecast[which]
        ), which


@dataclass(frozen=True)
class Memory:
    """A series' latest rows, and the forecasts that still wait for theirs."""

    time: np.ndarray
    y: np.ndarray
    errors: np.ndarray  # of the last forecast that was made of each row
    origin: np.ndarray  # 0 or less
    lead: np.ndarray
    forecast: np.ndarray
    advice: np.ndarray


def seasons_back(period: int, pace: int) -> tuple[int, ...]:
    if not 1 < period <= LONGEST_PERIOD:
        return ()
    return (1, 2, 3, 7, 14) if period <= 48 * pace else (1, 2)


class Regressors:
    """All series end to end, each after its memory, and all forecasts as flat arrays."""

    def __init__(
        self,
        feeds: Sequence[Feed],
        memories: Sequence[Memory | None],
        period: int,
        order: int,
        advisers: int,
        pace: int,
    ) -> None:
        self.names, self.period, self.order = [feed.name for feed in feeds], period, max(order, 2)
        self.pace, self.seasons = pace, seasons_back(period, pace)
        self.reach = max(SCALE_ROWS * pace, (max(self.seasons, default=0) + 1) * period)
        none, whole = np.empty(0), np.empty(0, int)
        blank = Memory(whole, none, none, whole, whole, none, np.empty((0, advisers)))
        rows, forecasts, starts, ends, size = [], [], [], [], 0
        for index, (feed, memory) in enumerate(zip(feeds, memories, strict=True)):
            old = memory or blank
            # One empty row stands for all that lies before the series.
            rows.append(
                (
                    np.r_[feed.time[:1], old.time, feed.time[1:]],
                    np.r_[np.nan, old.y, feed.y],
                    np.r_[np.nan, old.errors, np.full(len(feed.y), np.nan)],
                )
            )
            starts.append(size)
            size += 1 + len(old.y)
            fresh = np.arange(len(old.lead) + len(feed.lead)) >= len(old.lead)
            forecasts.append(
                (
                    np.full(len(fresh), index),
                    size + np.r_[old.origin, feed.origin],
                    np.r_[old.lead, feed.lead],
                    np.r_[old.forecast, feed.forecast],
                    fresh,
                )
            )
            size += len(feed.y)
            ends.append(size)
        self.time, self.y, self.errors = map(np.concatenate, zip(*rows, strict=True))
        self.series, self.origin, self.lead, self.forecast, self.fresh = map(
            np.concatenate, zip(*forecasts, strict=True)
        )
        self.starts, self.ends = np.array(starts), np.array(ends)
        self.advice = np.zeros((len(self.lead), advisers))
        self.advice[~self.fresh] = np.concatenate([(memory or blank).advice for memory in memories])
        self.target = self.origin + self.lead - 1
        self.due = self.target < self.ends[self.series]
        given = np.flatnonzero(self.due & ~np.isnan(self.forecast))
        given = given[np.lexsort((self.lead[given], self.target[given]))]
        nearest = given[np.diff(self.target[given], prepend=-1) != 0]
        self.errors[self.target[nearest]] = self.y[self.target[nearest]] - self.forecast[nearest]
        self.summarise()
        self.usable = (self.scale[self.origin] > 0) & ~np.isnan(self.forecast)

    def summarise(self) -> None:
        """Find, for each position, the errors' usual size and their running means."""
        first = np.repeat(self.starts, self.ends - self.starts)
        # Zero errors say nothing of the size, and a quantile is deaf to wild ones.
        sizes = pd.Series(np.where(self.errors != 0, np.abs(self.errors), np.nan))
        usual = (
            sizes.groupby(first)
            .rolling(SCALE_ROWS * self.pace, min_periods=3)
            .quantile(0.7)
            .to_numpy()
        )
        self.scale = np.r_[np.nan, usual]
        self.tame = np.nan_to_num(self.errors.clip(-LARGEST * usual, LARGEST * usual))
        position = np.arange(len(first)) + 1

        def running(values: np.ndarray, rows: int) -> np.ndarray:
            """Sum the last rows by halves, since a cumulative sum forgets no wild value."""
            for half in 2 ** np.arange(rows.bit_length() - 1):
                values = values + np.where(position - half > first, np.roll(values, half), 0)
            return np.r_[0, values]

        self.means = [running(self.tame, rows * self.pace) / (rows * self.pace) for rows in MEANS]
        products = running(self.tame * np.roll(self.tame, 1), MEANS[-1])
        self.correlation = products / (running(self.tame**2, MEANS[-1]) + 1e-300)
        counts = running(1.0 * ~np.isnan(self.y), MEANS[0])
        self.level = running(np.nan_to_num(self.y), MEANS[0]) / np.where(counts > 0, counts, np.nan)

    def table(self, which: np.ndarray) -> np.ndarray:
        """Return the regressors of these forecasts, then their errors, in units of the scale."""
        origin, lead, forecast, target = (
            a[which] for a in (self.origin, self.lead, self.forecast, self.target)
        )
        start, scale, period = self.starts[self.series[which]], self.scale[origin], self.period

        def at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return values[np.maximum(rows, start)]

        latest = [at(self.tame, origin - lag) for lag in range(1, self.order + 1)]
        columns = [
            scale,
            forecast - self.y[origin - 1],
            *latest,
            *(mean[origin] for mean in self.means),
        ]
        columns += [self.correlation[origin] * latest[0], forecast - self.level[origin]]
        if seasons := self.seasons:
            known = -(-lead // period)  # seasons back to the first row that is known
            # Seven seasons of hours are a week, which counts from the target.
            back = [known + k - 1 if k < 7 else -(-known // 7) * 7 + k - 7 for k in seasons]
            columns += [at(self.tame, target - k * period) for k in back]
            columns += [forecast - at(self.y, target - k * period) for k in (*back[:2], *back[3:4])]
            columns += [at(self.tame, origin - 1 - period)]
            columns += [
                sum(at(self.tame, target - (known + k) * period) for k in range(seasons[-1]))
                / seasons[-1]
            ]
        actual = np.where(self.due[which], self.y[np.minimum(target, len(self.y) - 1)], np.nan)
        table = np.stack([*columns, actual - forecast], axis=1) / scale[:, None]
        limit = LARGEST * np.sqrt(lead)[:, None]
        np.clip(table, -limit, limit, out=table)
        table[:, :-1][np.isnan(table[:, :-1])] = 0
        return table

    def by_series(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(
            values[self.fresh],
            np.searchsorted(self.series[self.fresh], np.arange(1, len(self.names))),
        )

    def memories(self) -> list[Memory]:
        """Forecasts made after the last row are not kept: they come again with the next rows."""
        waiting = np.flatnonzero(~self.due & (self.origin < self.ends[self.series]))
        by_series = np.split(
            waiting, np.searchsorted(self.series[waiting], np.arange(1, len(self.names)))
        )
        found = []
        for start, end, own in zip(self.starts, self.ends, by_series, strict=True):
            kept = slice(
                max(
                    start + 1,
                    self.origin[own].min(initial=end) - self.reach - SCALE_ROWS * self.pace,
                ),
                end,
            )
            time, y, errors = (values[kept].copy() for values in (self.time, self.y, self.errors))
            found.append(
                Memory(
                    time,
                    y,
                    errors,
                    self.origin[own] - end,
                    self.lead[own],
                    self.forecast[own],
                    self.advice[own],
                )
            )
        return found
