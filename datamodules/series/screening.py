"""Keep wild values and sudden shifts of level from the model.

The model sees (y - offset) / factor, with wild values missing. Rows that a fit is given are judged
with hindsight, and later rows from the rows before them alone. All rows are screened at once, and
only a series with a doubtful one goes through a `Scan`.
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.by_series import Ranked, last_values, observed_values
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.clock import DAY, Clock
from datamodules.series.events import Events
from datamodules.series.outliers import (
    CONTEXT,
    DWARFS,
    FEWEST_DEMANDS,
    FEWEST_NEIGHBOURS,
    JUMP,
    SHIFTED,
    UNSCALED,
    OutlierFilter,
    Scale,
    Scan,
    lost_a_digit,
    range_width,
)
from datamodules.series.rows import Rows
from datamodules.series.seasons import natural_periods
from datamodules.series.zeros import COMMON_ZEROS

LONGEST_PERIOD = 400  # bounds the rows that the filter remembers
LONGEST_DOUBLED_PERIOD = 60  # up to here, it remembers two whole seasons
LOST_DIGIT = 5  # a fall by this factor is looked at, however small the step
SCREENED_ROWS = 4_096  # whose neighbours are in memory at once


def peak_periods(clock: Clock, seasons: tuple[int, ...]) -> tuple[int, ...]:
    """Return the numbers of rows after which a real peak may come round again."""
    periods = {*seasons, *natural_periods(clock)}
    daily = clock.dated and clock.step == DAY
    if daily and clock.open_slots:  # business days in a month, and in a year
        periods |= {*range(20, 24), *range(250, 263)}
    elif daily:
        periods |= {*range(28, 32), *range(364, 367), 53 * 7}
    elif 52 in periods:
        periods |= {51, 53}
    return tuple(sorted(period for period in periods if period <= LONGEST_PERIOD))


def lower_quantiles(values: Ragged[Array], share: float, of_too_few: float) -> Array:
    """Return a quantile of each series, which unlike a mean no shift or typo moves."""
    ranked = Ranked(values)
    quantiles = ranked.at((share * (ranked.counts - 1)).astype(int))
    return np.where(ranked.counts > 2, quantiles, of_too_few)


def changes_of(y: Ragged[Array], lag: int) -> Ragged[Array]:
    return y.with_values(np.abs(y.values - y.spans.lagged(y.values, lag)))


@dataclass(frozen=True)
class OutlierFilters(Stacked):
    """The fields of `OutlierFilter`, for every series."""

    jump: Array
    positive: BoolArray
    lag: IntArray
    seen: Array  # (series, remembered rows)
    wild: BoolArray
    covariates: Array  # (series, context, columns)
    last: Array  # the latest value as given
    scale: Array  # (series, 2): the offset and the factor
    former: Array

    @classmethod
    def of(cls, history: Rows, period: int, periods: tuple[int, ...]) -> "OutlierFilters":
        """Return filters with these histories' rules, which have seen no row yet."""
        y = history.values
        moves = changes_of(observed_values(y), 1)
        ranked = Ranked(y)
        median = ranked.at(ranked.counts // 2)
        two_seasons = 2 * min(period, LONGEST_DOUBLED_PERIOD) + 2
        memory = max(CONTEXT, two_seasons, max(periods, default=0) + 1)
        lag = np.ones(len(y), int)
        if 1 < period < memory - 1:
            seasonal, plain = (lower_quantiles(changes_of(y, n), 0.7, np.inf) for n in (period, 1))
            lag[seasonal < plain] = period
        columns = history.past.shape[1] + history.future.shape[1]
        return cls(
            jump=JUMP * lower_quantiles(moves.where(moves.values > 0), 0.75, 0.0),
            positive=(ranked.at(ranked.counts // 10) > 0.3 * median) & (median > 0),
            lag=lag,
            seen=np.full((len(y), memory), np.nan),
            wild=np.zeros((len(y), memory), bool),
            covariates=np.full((len(y), CONTEXT, columns), np.nan, np.float32),
            last=np.full(len(y), np.nan),
            scale=np.tile(UNSCALED, (len(y), 1)),
            former=np.tile(UNSCALED, (len(y), 1)),
        )

    def switched_off(self) -> "OutlierFilters":
        return replace(self, jump=np.full(len(self), np.inf), positive=np.zeros(len(self), bool))

    def of_series(self, number: int, periods: tuple[int, ...]) -> OutlierFilter:
        return OutlierFilter(
            jump=float(self.jump[number]),
            positive=bool(self.positive[number]),
            lag=int(self.lag[number]),
            periods=periods,
            seen=self.seen[number],
            wild=self.wild[number],
            covariates=self.covariates[number],
            scale=Scale(*self.scale[number].tolist()),
            former=Scale(*self.former[number].tolist()),
        )


@dataclass(frozen=True)
class Screened:
    y: Array  # (rows,), as the model sees it
    offset: Array  # (origins,): in force at each
    factor: Array
    events: Events
    filters: OutlierFilters | None  # after the rows

    @classmethod
    def untouched(cls, panel: Rows) -> "Screened":
        origins = panel.origins.total
        return cls(panel.y, np.zeros(origins), np.ones(origins), {}, None)


def suspects(panel: Rows, previous: Array, rules: OutlierFilters, hindsight: bool) -> BoolArray:
    """Mark the rows that are worth judging. `previous` is the last value before each."""
    spans = panel.spans
    y = panel.y
    jumps = np.abs(y - previous) > spans.each(rules.jump)
    jumps |= spans.each(rules.positive) & (y < previous / LOST_DIGIT)
    # The row after a wild value tells it from a shift. With hindsight, any jump may be one.
    jumps[spans.starts[panel.lengths > 0]] |= hindsight | rules.wild[panel.lengths > 0, -1]
    if hindsight:
        jumps |= panel.before_rows(spans.after(rules.wild[:, -1:], jumps))
    return jumps & ~np.isnan(y)


class Neighbours:
    """Each series' tame values, as long as none of its new rows has had a verdict."""

    def __init__(self, seen: Ragged[Array], rules: OutlierFilters, hindsight: bool) -> None:
        self.remembered = rules.seen.shape[1]
        self.seen = seen
        self.tame = seen.spans.after(np.where(rules.wild, np.nan, rules.seen), seen.values)
        context = rules.covariates.shape[1]
        self.reach = np.minimum(self.remembered, np.maximum(context, 2 * rules.lag + 2))
        self.usual_move = rules.jump / JUMP / rules.scale[:, 1]
        self.hindsight = hindsight

    def of(self, rows: IntArray) -> Array:
        """Return (rows, neighbours): the earlier ones, and at a series' start the later too."""
        spans = self.seen.spans
        series = spans.owner[rows]
        at = (rows + (series + 1) * self.remembered)[:, None]
        away = np.arange(1, self.reach[series].max() + 1)
        in_reach = away <= self.reach[series, None]
        earlier = np.where(in_reach, self.tame[at - away], np.nan)
        at_start = np.count_nonzero(~np.isnan(earlier), axis=1) < FEWEST_NEIGHBOURS
        if not (self.hindsight and at_start.any()):
            return earlier
        counted = in_reach & at_start[:, None] & (rows[:, None] + away < spans.stops[series, None])
        later = np.where(counted, self.tame.take(at + away, mode="clip"), np.nan)
        return np.hstack([earlier, later])

    def doubtful(self, rows: IntArray) -> BoolArray:
        """Mark those rows at which `Scan.judge` would get beyond its first checks."""
        series = self.seen.spans.owner[rows]
        values = self.seen.values[rows]
        neighbours = self.of(rows)
        counts = np.count_nonzero(~np.isnan(neighbours), axis=1)
        low = np.fmin.reduce(neighbours, axis=1)
        high = np.fmax.reduce(neighbours, axis=1)
        width = range_width(low, high, self.usual_move[series])
        far = np.maximum(values - high, low - values) / width > SHIFTED
        doubtful = far | lost_a_digit(values, low, high)
        rare = np.count_nonzero(neighbours == 0, axis=1) > COMMON_ZEROS * counts
        doubtful[rare] = self.dwarf_all_demand(rows[rare])
        return doubtful & (counts >= FEWEST_NEIGHBOURS)

    def dwarf_all_demand(self, rows: IntArray) -> BoolArray:
        at = rows + (self.seen.spans.owner[rows] + 1) * self.remembered
        demand = np.abs(self.tame[at[:, None] - np.arange(1, self.remembered + 1)])
        enough = np.count_nonzero(demand > 0, axis=1) >= FEWEST_DEMANDS
        return enough & (np.abs(self.seen.values[rows]) > DWARFS * np.fmax.reduce(demand, axis=1))


def doubtful_series(
    seen: Ragged[Array], suspect: BoolArray, rules: OutlierFilters, hindsight: bool
) -> IntArray:
    series = np.flatnonzero(seen.spans.any(suspect))
    if not len(series):
        return series
    neighbours = Neighbours(seen.among(series), rules.among(series), hindsight)
    rows = np.flatnonzero(suspect[seen.spans.rows_of(series)])
    blocks = np.array_split(rows, 1 + len(rows) // SCREENED_ROWS)
    doubtful = np.concatenate([block[neighbours.doubtful(block)] for block in blocks])
    may_return = series[(rules.former != rules.scale).any(axis=1)[series]]
    return np.union1d(series[neighbours.seen.spans.owner[doubtful]], may_return)


def screened(
    panel: Rows, before: OutlierFilters, periods: tuple[int, ...], hindsight: bool = False
) -> Screened:
    """Clean the rows that follow those which the filters have seen."""
    spans = panel.spans
    lasts = last_values(panel.values, before.last)
    suspect = suspects(panel, panel.before_rows(lasts), before, hindsight)
    offset, factor = (panel.origins.each(column) for column in before.scale.T)
    seen = (panel.y - panel.before_rows(offset)) / panel.before_rows(factor)
    wild = np.zeros(len(seen), bool)
    scale = before.scale.copy()
    former = before.former.copy()
    events = {}
    for number in doubtful_series(panel.values.with_values(seen), suspect, before, hindsight):
        rows = slice(spans.starts[number], spans.stops[number])
        origins = slice(panel.origins.starts[number], panel.origins.stops[number])
        scan = Scan(panel[number], before.of_series(number, periods), hindsight)
        scan.judge_all(np.flatnonzero(suspect[rows]).tolist())
        seen[rows] = scan.seen[scan.remembered :]
        wild[rows] = scan.wild[scan.remembered :]
        offset[origins] = scan.offsets
        factor[origins] = scan.factors
        scale[number] = scan.scale
        former[number] = scan.former
        if scan.verdicts:
            events[panel.ids[number]] = scan.events()
    after = replace(
        before,
        seen=spans.latest(before.seen, seen),
        wild=spans.latest(before.wild, wild),
        covariates=spans.latest(before.covariates, panel.covariates()),
        last=lasts[panel.origins.stops - 1],
        scale=scale,
        former=former,
    )
    return Screened(np.where(wild, np.nan, seen), offset, factor, events, after)


def screened_with_hindsight(history: Rows, period: int, periods: tuple[int, ...]) -> Screened:
    """Clean whole histories. Earlier levels are moved to the latest one."""
    found = screened(history, OutlierFilters.of(history, period, periods), periods, hindsight=True)
    assert found.filters is not None
    spans = history.spans
    y = found.y
    for number in np.flatnonzero(np.isnan(y[spans.starts])):  # every model starts on a value
        first = spans.starts[number]
        y[first] = np.nanmedian(y[first : min(first + CONTEXT, spans.stops[number])])
    offset, factor = found.filters.scale.T
    factors = found.factor / history.origins.each(factor)
    unscaled = np.tile(UNSCALED, (len(history), 1))
    seen = found.filters.seen * factor[:, None] + offset[:, None]
    return Screened(
        y=y * spans.each(factor) + spans.each(offset),
        offset=found.offset - history.origins.each(offset) * factors,
        factor=factors,
        events=found.events,
        filters=replace(found.filters, seen=seen, scale=unscaled, former=unscaled),
    )
