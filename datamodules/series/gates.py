"""What makes a series zero: an off-season, or a covariate's value, as of a flag for being open."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.calendar.places import days_in_a_row
from datamodules.series.clock import DAY, Clock
from datamodules.series.holidays import SUBSTITUTE, Holidays
from datamodules.series.off_seasons import SHORTEST, are_within, off_seasons, year_places
from datamodules.series.rows import Rows

GATE_SHARE = 0.9  # of zeros under a covariate's value
GATE_CHANCE = 1e-4  # small, since every column is tried
FEWEST_OTHERS = 10  # rows under its other values
MOST_SERIES = 200  # whose gates are pooled
MOST_GATES = 62  # of one series, which are the bits of one number
OFF_SEASON = -1  # in place of a column
# The chances that a shop which is shut on holidays is so on one that its history lacks, and on a
# day off in place of a holiday.
UNSEEN_HOLIDAY = 0.9
UNSEEN_KIND = 0.5
DOUBTING_DAYS = 0.25  # that the latter counts as, since a shop keeps to its way


def is_at(covariate: Array, value: Array | float) -> BoolArray:
    return np.isclose(covariate, value, 1e-5, 1e-6)


@dataclass(frozen=True)
class Gate:
    """The series is zero wherever this future covariate has this value."""

    column: int
    value: float
    length: int = 0  # of an `OFF_SEASON`, whose value is its first place in the year


@dataclass(frozen=True)
class Gates(Stacked):
    column: IntArray
    value: Array
    doubt: IntArray = field(default_factory=lambda: np.zeros(0, int))  # see `doubted`
    length: IntArray = field(default_factory=lambda: np.zeros(0, int))

    def __post_init__(self) -> None:
        for name in ("doubt", "length"):
            if len(getattr(self, name)) != len(self.column):  # none yet
                object.__setattr__(self, name, np.zeros(len(self.column), int))


def gated_steps(panel: Rows, gates: Ragged[Gates], clock: Clock) -> IntArray:
    """Return for each step the gates that it lies under, one bit for each of its series' gates."""
    bits = np.zeros(len(panel.time), int)
    for rank in range(min(gates.lengths.max(initial=0), MOST_GATES)):
        series = np.flatnonzero(gates.lengths > rank)
        steps = panel.steps.rows_of(series)
        gate = gates.values.take(gates.spans.starts[panel.steps.owner[steps]] + rank)
        by_date = gate.column == OFF_SEASON
        under = np.zeros(len(steps), bool)
        covariates = panel.future[steps[~by_date], gate.column[~by_date]]
        under[~by_date] = is_at(covariates, gate.value[~by_date])
        places = year_places(clock.local(panel.time[steps[by_date]]) // DAY)
        under[by_date] = are_within(places, gate.value[by_date], gate.length[by_date])
        bits[steps] |= under << rank
    return bits


def without_substitutes(rows: Rows, holidays: Holidays, clock: Clock) -> Rows:
    """A day off in place of a holiday says nothing of the holiday itself."""
    if not (rows.y == 0).any():
        return rows
    return rows.masked(holidays.kinds(clock, rows.on_rows(rows.time)) == SUBSTITUTE)


@dataclass(frozen=True)
class HolidayKinds:
    """How far a gate of holidays holds on each kind of day that `Holidays.kinds` tells apart."""

    holidays: Holidays
    clock: Clock
    by_kind: Array

    @classmethod
    def of(
        cls, panel: Rows, gates: Ragged[Gates], holidays: Holidays, clock: Clock
    ) -> "HolidayKinds":
        """Series shut together, so each time counts once."""
        is_gated = panel.on_rows(by_holiday_alone(panel, gated_steps(panel, gates, clock), gates))
        rows = np.flatnonzero(is_gated & ~np.isnan(panel.y))
        times, places = np.unique(panel.on_rows(panel.time)[rows], return_inverse=True)
        zero_shares = np.bincount(places, panel.y[rows] == 0) / np.bincount(places)
        kinds = holidays.kinds(clock, times)
        by_kind = np.where(np.bincount(kinds, minlength=holidays.kind_count), 1.0, UNSEEN_HOLIDAY)
        by_kind[SUBSTITUTE] = UNSEEN_KIND
        if (is_substitute := kinds == SUBSTITUTE).any():
            days = len(np.unique(clock.local(times[is_substitute]) // DAY))
            shown = zero_shares[is_substitute].mean()
            by_kind[SUBSTITUTE] += days / (days + DOUBTING_DAYS) * (shown - UNSEEN_KIND)
        return cls(holidays, clock, by_kind)

    def chances(self, panel: Rows, gated: IntArray, gates: Ragged[Gates]) -> Array:
        """Return (steps,), with 1 wherever another gate holds too."""
        steps = np.flatnonzero(by_holiday_alone(panel, gated, gates))
        chances = np.ones(len(gated))
        chances[steps] = self.by_kind[self.holidays.kinds(self.clock, panel.time[steps])]
        return chances


def by_holiday_alone(panel: Rows, gated: IntArray, gates: Ragged[Gates]) -> BoolArray:
    # The last stands for `OFF_SEASON`.
    is_holiday = np.array([column.kind == "holiday" for column in panel.future_columns] + [False])
    bits = 1 << np.minimum(gates.spans.place, MOST_GATES)
    others = gates.spans.reduced(np.bitwise_or, bits * ~is_holiday[gates.values.column], 0)
    return (gated > 0) & (gated & panel.steps.each(others) == 0)


class Doubted(NamedTuple):
    lifted: IntArray  # (origins,): the bits of the gates that do not hold there
    gates: Ragged[Gates]  # after the rows


def doubted(panel: Rows, under: IntArray, gates: Ragged[Gates], patience: int) -> Doubted:
    """A sale under a gate adds to the doubt, and a zero takes from it. So much doubt lifts it.

    `under` has the bits of each row, and none where a row says nothing.
    """
    lifted = np.zeros(panel.origins.total, int)
    doubts = gates.values.doubt.copy()
    breached = panel.spans.reduced(np.bitwise_or, np.where(panel.y != 0, under, 0), 0)
    series = gates.spans.owner
    bits = 1 << np.minimum(gates.spans.place, MOST_GATES)
    for gate in np.flatnonzero((doubts > 0) | (breached[series] & bits > 0)):
        number = series[gate]
        rows = slice(panel.spans.starts[number], panel.spans.stops[number])
        is_under = under[rows] & bits[gate] > 0
        moves = np.select([~is_under, panel.y[rows] != 0], [0, 1], default=-1)
        course = [int(doubts[gate])]
        for move in moves.tolist():
            course.append(min(max(course[-1] + move, 0), 2 * patience - 1))
        origins = slice(panel.origins.starts[number], panel.origins.stops[number])
        lifted[origins] |= np.where(np.array(course) >= patience, bits[gate], 0)
        doubts[gate] = course[-1]
    return Doubted(lifted, gates.with_values(replace(gates.values, doubt=doubts)))


def under_any(future: Array, gates: tuple[Gate, ...]) -> BoolArray:
    shut = np.zeros(len(future), bool)
    for gate in gates:
        shut |= is_at(future[:, gate.column], gate.value)
    return shut


class Tally(NamedTuple):
    rows: int  # observed under the gate
    zeros: int
    others: int
    other_zeros: int

    @classmethod
    def of(cls, gate: Gate, future: Array, y: Array) -> "Tally":
        under = is_at(future[:, gate.column], gate.value)
        marks = (~np.isnan(y), y == 0)
        return cls(*(int(np.sum(part & rows)) for part in (under, ~under) for rows in marks))


def gates_in(future: Array, y: Array) -> list[Gate]:
    """Return the covariates' values under which these rows are zero, and not by chance."""
    if np.count_nonzero(y == 0) < 2 or not future.size:
        return []
    gates = []
    columns = np.ascontiguousarray(future.T)
    for ends in (columns.min(axis=1), columns.max(axis=1)):
        at_the_end = columns == ends[:, None]
        zeros_there = np.count_nonzero(at_the_end & (y == 0), axis=1)
        rows_there = np.count_nonzero(at_the_end & ~np.isnan(y), axis=1)
        mostly_zero = zeros_there >= np.maximum(2, GATE_SHARE * rows_there)
        for column in np.flatnonzero(mostly_zero).tolist():
            gate = Gate(column, float(ends[column]))
            rows, zeros, others, other_zeros = Tally.of(gate, future, y)
            by_chance = bdtrc(zeros - 1, rows, (other_zeros + 1) / (others + 2))
            if by_chance < GATE_CHANCE and others >= FEWEST_OTHERS:
                gates.append(gate)
    return gates


def pooled_gates(sample: Rows) -> tuple[Gate, ...]:
    return tuple(gates_in(sample.on_rows(sample.future), sample.y))


def may_have_off_seasons(panel: Rows, clock: Clock) -> BoolArray:
    """Mark the series that have over a year, enough zeros, and most of their sales in runs."""
    if not days_in_a_row(clock):
        return np.zeros(len(panel), bool)
    spans = panel.spans
    zeros = spans.counts(panel.y == 0)
    sales = np.abs(panel.y) > 0
    after_sales = spans.counts(sales & (spans.lagged(1.0 * sales, 1) > 0))
    days = (
        panel.time[panel.steps.starts + panel.lengths - 1] - panel.time[panel.steps.starts]
    ) / DAY
    in_runs = 2 * after_sales > spans.counts(sales)
    return (days > 365) & (zeros * days >= SHORTEST * panel.lengths) & in_runs


def own_gates(panel: Rows, pooled: tuple[Gate, ...], clock: Clock) -> Ragged[Gates]:
    """Return each series' own gates, and those of the panel that it does not contradict."""
    counts = np.zeros(len(panel), int)
    found: list[Gate] = []
    may_have_own = (panel.spans.counts(panel.y == 0) >= 2) & (panel.future.shape[1] > 0)
    seasonal = may_have_off_seasons(panel, clock)
    for number in np.flatnonzero(may_have_own | seasonal | bool(pooled)):
        series = panel[number]
        future = series.future[: len(series)]
        borne_out = [gate for gate in pooled if bears_out(Tally.of(gate, future, series.y))]
        gates = dict.fromkeys([*borne_out, *gates_in(future, series.y)])
        if seasonal[number]:
            seasons = off_seasons(clock.local(series.time[: len(series)]) // DAY, series.y)
            gates |= dict.fromkeys(Gate(OFF_SEASON, *season) for season in seasons)
        counts[number] = len(gates)
        found += gates
    columns = np.array([gate.column for gate in found], int)
    values = np.array([gate.value for gate in found], float)
    lengths = np.array([gate.length for gate in found], int)
    return Ragged(counts, Gates(columns, values, length=lengths))


def bears_out(tally: Tally) -> bool:
    return tally.zeros >= GATE_SHARE * tally.rows and tally.others > tally.other_zeros
