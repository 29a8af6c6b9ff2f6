"""The table: what is known of one step ahead, from one origin of one series.

Values are measured from the recent mean, in units of the recent spread. What is not known is NaN.
A stored model depends on these very columns, so a new one must be switched on by its `Design`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray, median_of, zero_filled
from datamodules.series.rows import Rows
from tsl.models.tabular.design import SEASONS_BACK, Design, phases_of
from tsl.models.tabular.history import History, RunningMean, TabularState

LARGEST = 20.0  # a feature is cut short here
SHORT_MEAN = 4
SINGLE_SEASONS = 3  # that are features of their own, beside the means of all
LONG_PERIOD = 50  # from here on a slot is noisy, and its neighbours tell of it too
ECHO = 0.8  # of the move that followed a long season earlier, is expected again

Column = TypeVar("Column", Array, IntArray)


@dataclass(frozen=True)
class Table:
    levels: Array  # (rows, columns): values on the target's scale, which a line can weigh
    context: Array  # (rows, columns): all else
    phases: Array  # (rows, cycles): of the target's time
    steps: IntArray  # 0 for the next row
    centre: Array  # as `Scales` measures it
    spread: Array  # the same, so also what an error here costs
    zeros: Array  # their recent share
    target: Array

    @classmethod
    def joined(cls, tables: Sequence["Table"]) -> "Table":
        names = (item.name for item in fields(cls))
        return cls(**{name: np.concatenate([getattr(t, name) for t in tables]) for name in names})


class Features:
    """The rows of a panel, ready to give the table at any origins."""

    def __init__(self, design: Design, panel: Rows, state: TabularState) -> None:
        self.design = design
        self.panel = panel
        self.scales = scales = state.scales
        self.history = history = History(panel, state.rows, design)
        spans = history.spans
        self.y = scales.measured(history.y, spans)
        running = partial(RunningMean, spans=spans)
        self.values = running(self.y)
        self.moves = running(self.changes(1))
        self.seasonal_moves = running(self.changes(min(design.periods, default=2)))
        self.zeros = running(np.where(np.isnan(history.y), np.nan, history.y == 0))
        self.past = running(history.past)
        self.future = running(history.future)
        self.time_of_step, times = pd.factorize(panel.time)  # series share most of their times
        self.phases = phases_of(design.clock, design.dated_cycles, times)
        every_row = np.arange(spans.total)
        self.last_observed = np.maximum.accumulate(np.where(np.isnan(self.y), 0, every_row))

    def changes(self, lag: int) -> Array:
        return np.abs(self.y - self.history.spans.lagged(self.y, lag))

    def table(self, series: IntArray, origins: IntArray, steps: IntArray) -> Table:
        """Return a row for each origin and each of its `steps`, (origins or 1, steps).

        Origins count from each series' first new row. What does not depend on the step is worked
        out once for each origin.
        """
        view = View(self, series[:, None], origins[:, None], steps)
        levels = [*view.recent_levels(), *view.covariate_moves()]
        context = [*view.recent_context(), *view.covariates()]
        for period in self.design.periods:
            levels += view.seasonal_levels(period)
        if self.design.with_trends:
            levels += [*view.profile(), *view.slopes()]
            context += view.covariate_means()
        shape = view.target.shape

        def by_row(values: Column) -> Column:
            return np.broadcast_to(values, shape).ravel()

        return Table(
            levels=columns_of(levels, shape, self.design.negligible),
            context=columns_of(context, shape, self.design.negligible),
            phases=self.phases.take(self.time_of_step[view.target_step.ravel()], axis=0),
            steps=by_row(steps),
            centre=by_row(view.centre),
            spread=by_row(view.spread),
            zeros=by_row(view.mean(self.zeros, 12 * self.design.window)),
            target=by_row(view.relative(self.y[view.target])),
        )


def columns_of(columns: list[Array], shape: tuple[int, ...], negligible: float) -> Array:
    table = np.empty((len(columns), *shape), np.float32)
    for place, column in enumerate(columns):
        table[place] = column * (np.abs(column) >= negligible)
    return np.clip(table, -LARGEST, LARGEST, out=table).reshape(len(columns), -1).T


def last_axis(values: Array) -> list[Array]:
    return list(np.moveaxis(values, -1, 0))


def mean_of(rows: Array) -> Array:
    counts = np.count_nonzero(~np.isnan(rows), axis=0)
    return np.nansum(rows, axis=0) / np.where(counts > 0, counts, np.nan)


class View:
    """The history as it looked from some origins. It shows no row from an origin on."""

    def __init__(self, rows: Features, series: IntArray, new: IntArray, steps: IntArray) -> None:
        """`new` counts the new rows before each origin. It and `series` are (origins, 1)."""
        design = rows.design
        self.rows = rows
        self.design = design
        self.series = series
        self.origin = origin = rows.history.first_new[series] + new
        self.steps = steps
        self.target = origin + steps
        self.target_step = rows.panel.steps.starts[series] + new + steps
        self.nowhere = rows.history.start[series]  # an empty row
        self.earliest = np.maximum(self.nowhere + 1, origin - design.reach)
        # After a gap, "recent" means before it.
        self.latest = np.maximum(rows.last_observed[origin - 1] + 1, self.earliest)
        self.centre = np.nan_to_num(self.mean(rows.values, design.window))
        typical = [
            self.change(rows.moves, 2 * design.window, 1),
            self.seasonal_move(2 * design.window),
        ]
        recent = np.nan_to_num(mean_of(np.array(typical)), nan=1.0)
        self.spread = (1 - design.steadiness) * recent + design.steadiness

    def at(self, row: IntArray) -> IntArray:
        return np.where((row >= self.earliest) & (row < self.origin), row, self.nowhere)

    def value(self, row: IntArray) -> Array:
        return self.rows.y[self.at(row)]

    def mean(self, of: RunningMean, rows: int, stop: IntArray | None = None) -> Array:
        """Return the mean of so many rows before `stop`, or of the latest ones."""
        stop = self.latest if stop is None else stop
        first = np.clip(stop - rows, self.earliest, self.origin)
        return of.between(first, np.clip(stop, self.earliest, self.origin))

    def change(self, of: RunningMean, rows: int, lag: int) -> Array:
        """As `mean`, of changes whose earlier end must be remembered too."""
        first = np.minimum(np.maximum(self.latest - rows, self.earliest + lag), self.latest)
        return of.between(first, self.latest)

    def seasonal_move(self, rows: int) -> Array:
        return self.change(self.rows.seasonal_moves, rows, min(self.design.periods, default=2))

    def relative(self, values: Array) -> Array:
        return (values - self.centre) / self.spread

    def recent_levels(self) -> list[Array]:
        window = self.design.window
        values = self.rows.values
        lags = [self.value(self.latest - lag) for lag in (1, 2, 3)]
        spans = sorted({SHORT_MEAN, 3 * window, 12 * window, *self.design.periods} - {window})
        means = [self.mean(values, span) for span in spans]
        median = median_of(np.array([self.value(self.latest - lag) for lag in range(1, 8)]))
        return [self.relative(level) for level in (*lags, median, *means)]

    def recent_context(self) -> list[Array]:
        rows = self.rows
        window = self.design.window
        level = rows.scales.mean[self.series] / rows.scales.unit[self.series] + self.centre
        columns = [
            np.log1p(self.steps),
            np.log1p(self.origin - self.latest),
            np.log(self.spread),
            np.arcsinh(level / self.spread),  # how far off zero is
            self.mean(rows.zeros, window),
            self.mean(rows.zeros, 6 * window),
        ]
        columns += [self.change(rows.moves, span, 1) / self.spread for span in (SHORT_MEAN, window)]
        columns += [self.seasonal_move(span) / self.spread for span in (window, 12 * window)]
        columns += last_axis(rows.panel.static[self.series])
        numbers = rows.scales.number[self.series]
        return columns + [1.0 * (numbers == n) for n in range(self.design.named_series)]

    def seasonal_levels(self, period: int) -> list[Array]:
        """Return what the same slot of earlier seasons says of the target."""
        window = self.design.window
        values = self.rows.values
        seasons = max(1, min(SEASONS_BACK, self.design.reach // period))
        back = self.seasons_back(period, seasons)
        same_slot = self.value(self.target - back)
        over_level_then = same_slot - self.mean(values, window, self.latest - back)
        last_against_usual = self.value(self.latest - 1) - mean_of(
            self.value(self.latest - 1 - back)
        )
        beside = (self.value(self.target - back[0] + side) for side in (-1, 1))
        absolute = [*same_slot[:SINGLE_SEASONS], mean_of(same_slot), median_of(same_slot), *beside]
        moves = [over_level_then[0], mean_of(over_level_then), median_of(over_level_then)]
        moves.append(last_against_usual)
        if period >= LONG_PERIOD:
            half = period // 24
            around = self.mean(values, 2 * half + 1, self.target - back + half + 1)
            absolute += [around[0], mean_of(around)]
            moves.append(mean_of(around - self.mean(values, window, self.latest - back)))
        unsteadiness = mean_of(np.abs(over_level_then - moves[1]))
        return [*map(self.relative, absolute), *(m / self.spread for m in (*moves, unsteadiness))]

    def seasons_back(self, period: int, count: int) -> IntArray:
        """Return (seasons, origins, steps): how far before the target its last known slots are."""
        nearest = -(-(self.target - self.latest + 1) // period)
        return period * (nearest + np.arange(count)[:, None, None])

    def slopes(self) -> list[Array]:
        """Return the moves from one span's mean to the next, carried on for about two spans."""
        values = self.rows.values
        window = self.design.window
        moves = []
        for span in (1, SHORT_MEAN, window, 3 * window):
            slope = (self.mean(values, span) - self.mean(values, span, self.latest - span)) / span
            moves.append(slope * np.minimum(self.steps + 1, 2 * span + 2) / self.spread)
        return moves

    def profile(self) -> list[Array]:
        """Return the short season's median shape, moved as it was a long season ago, and that move.

        Medians forget a holiday in the last weeks, which means carry into the forecast.
        """
        periods = self.design.periods
        has_long = len(periods) > 1 or max(periods, default=0) >= LONG_PERIOD
        short = min(periods[:-1] if has_long else periods, default=1)
        count = SEASONS_BACK if short > 1 else SINGLE_SEASONS
        usual = self.relative(median_of(self.value(self.target - self.seasons_back(short, count))))
        if not has_long:
            return [usual]
        long = periods[-1]
        values = self.rows.values
        back = self.seasons_back(long, int(np.clip(self.design.reach // long, 1, SINGLE_SEASONS)))
        span = short * max(1, round(long / 26 / short))  # in a year, two weeks
        around = self.mean(values, span, self.target - back + (span + 1) // 2)
        earlier = short * np.arange(count)[:, None, None, None]
        # As many long seasons back as the first step, so that it is worked out once for an origin.
        stop = self.latest - long * np.arange(1, len(back) + 1)[:, None, None]
        level_then = median_of(self.mean(values, short, stop - earlier))
        move = mean_of(around - level_then) / self.spread
        return [usual + ECHO * zero_filled(move), move]

    def covariate_means(self) -> list[Array]:
        """Return their means up to the target: load follows the heat of the last hours."""
        period = min(self.design.periods, default=SEASONS_BACK)
        stop = self.target + 1
        firsts = (np.maximum(stop - span, self.earliest) for span in (max(2, period // 6), period))
        means = (self.rows.future.between(first, stop) for first in firsts)
        return [column for mean in means for column in last_axis(mean)]

    def covariate_moves(self) -> list[Array]:
        """Return the numeric covariates against their own past, scaled as their effects are."""
        rows = self.rows
        design = self.design
        history = rows.history
        last = self.at(self.latest - 1)
        moves = []
        if design.compared_past:
            moves.append(history.past[last] - self.mean(rows.past, design.window))
        if design.compared_future:
            future = history.future.take(self.target, axis=0)
            moves.append(future - self.mean(rows.future, design.window))
            earlier = [last]
            for period in design.periods[:2]:
                earlier.append(self.at(self.target - self.seasons_back(period, 1)[0]))
            moves += [future - history.future.take(at, axis=0) for at in earlier]
        return [column / self.spread for move in moves for column in last_axis(move)]

    def covariates(self) -> list[Array]:
        compared = self.rows.history.future
        before = np.maximum(self.target - 1, self.nowhere)
        after = np.where(self.steps + 1 < self.design.horizon, self.target + 1, self.target)
        at_target = compared.take(self.target, axis=0)
        beside = [compared.take(at, axis=0) - at_target for at in (before, after)]
        every = self.rows.panel.future.take(self.target_step, axis=0)
        return [column for block in (every, *beside) for column in last_axis(block)]
