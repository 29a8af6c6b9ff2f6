"""From a history, the rules that tell a closure from zeros that come by chance."""

from collections.abc import Sequence

import numpy as np
from scipy.special import bdtrc

from datamodules.numerics.arrays import Array, BoolArray, IntArray, is_among, observed, thinned
from datamodules.series.clock import DAY, WEEK, Clock
from datamodules.series.closures import Closures, Gate
from datamodules.series.series import Series

FALSE_CLAIMS = 0.005  # the chance that a history of independent zeros shows a closure
RARE_DEMAND = 1 / 3  # from this share of zeros on, they are left alone
FEWEST_DEMANDS = 10
FEWEST_CYCLES = 3  # of zeros that shut a slot
ENDED_WEEKS = 3  # of zeros, or
ENDED_ROWS = 4  # so many rows if that is more, end a series
NIGHT_SHARE = 0.3  # of zeros in a slot
MOST_RUNS = 5  # and one for every so many cycles; more are the series' own way
CYCLES_PER_RUN = 8
GATE_SHARE = 0.9  # of zeros under a covariate's value
GATE_CHANCE = 1e-4  # small, since every column is tried
MOST_SERIES = 200  # whose gates are pooled


def zeros_under(gate: Gate, panel: Sequence[Series]) -> IntArray:
    """Return the counts of (rows under the gate, zeros among them, other rows, their zeros)."""
    counts = np.zeros(4, int)
    for series in panel:
        under = gate.shuts(series.future[: len(series)])
        known = ~np.isnan(series.y)
        zero = series.y == 0
        counts += [np.sum(part & rows) for part in (under, ~under) for rows in (known, zero)]
    return counts


def gates_of(panel: Sequence[Series]) -> tuple[Gate, ...]:
    """Return the covariates' values under which these series are zero, and not by chance."""
    sample = thinned(panel, MOST_SERIES)
    future = np.concatenate([series.future[: len(series)] for series in sample])
    y = np.concatenate([series.y for series in sample])
    if np.count_nonzero(y == 0) < 2 or not future.size:
        return ()
    gates = []
    for ends in (future.min(axis=0), future.max(axis=0)):
        at_the_end = future == ends
        zeros_there = at_the_end[y == 0].sum(axis=0)
        mostly_zero = zeros_there >= np.maximum(
            2, GATE_SHARE * at_the_end[~np.isnan(y)].sum(axis=0)
        )
        for column in np.flatnonzero(mostly_zero).tolist():
            gate = Gate(column, float(ends[column]))
            rows, zeros, others, other_zeros = zeros_under(gate, sample)
            by_chance = bdtrc(zeros - 1, rows, (other_zeros + 1) / (others + 2))
            if by_chance < GATE_CHANCE and others >= FEWEST_DEMANDS:
                gates.append(gate)
    return tuple(gates)


def own_gates(series: Series, pooled: tuple[Gate, ...]) -> tuple[Gate, ...]:
    """Return the series' own gates, and those of the panel that it does not contradict."""
    borne_out = []
    for gate in pooled:
        rows, zeros, others, other_zeros = zeros_under(gate, [series])
        if zeros >= GATE_SHARE * rows and others > other_zeros:
            borne_out.append(gate)
    return tuple(dict.fromkeys([*borne_out, *gates_of([series])]))


def nights_of(y: Array, slots: IntArray, clock: Clock) -> tuple[int, ...]:
    """Return the hours of the week that are often zero, day after day or week after week."""
    if not clock.has_week_slots or clock.step == DAY or DAY % clock.step:
        return ()
    per_day = DAY // clock.step

    def often_zero(count: int) -> BoolArray:
        zeros = np.bincount(slots % count, y == 0, count)
        rows = np.bincount(slots % count, ~np.isnan(y), count)
        return np.resize((zeros > NIGHT_SHARE * rows) & (zeros >= FEWEST_CYCLES), 7 * per_day)

    return tuple(np.flatnonzero(often_zero(per_day) | often_zero(7 * per_day)).tolist())


def zero_throughout(y: Array, slots: IntArray, count: int) -> BoolArray:
    """Mark the slots that these rows have, and have only zeros in."""
    zeros = np.bincount(slots, y == 0, count)
    return (zeros >= 2) & (zeros == np.bincount(slots, ~np.isnan(y), count))


def zero_runs(y: Array) -> IntArray:
    is_zero = np.concatenate([[False], observed(y) == 0, [False]])
    edges = np.flatnonzero(is_zero[1:] != is_zero[:-1])
    return edges[1::2] - edges[::2]


def chance_of_a_zero(y: Array) -> float | None:
    """Return how often a zero follows a demand, which no long run changes; None if that is rare."""
    runs = zero_runs(y)
    demands = np.count_nonzero(y > 0)
    other_zeros = runs.sum() - runs.max(initial=0)
    if demands < FEWEST_DEMANDS or other_zeros >= RARE_DEMAND * (demands + other_zeros):
        return None
    return (len(runs) + 0.5) / (demands + 1)


def first_closures(
    y: Array, time: IntArray, gates: tuple[Gate, ...], clock: Clock, period: int
) -> Closures:
    """Return rules that have seen no row yet. `y` is NaN where a zero is explained already."""
    demands = np.flatnonzero(y > 0)
    if not len(demands) or np.nanmin(y) < 0:
        return Closures(gates)
    y = y[: demands[-1] + 1]
    cycle = clock.cycle(period)
    slots = clock.slots(time[: len(y)], period)
    span = FEWEST_CYCLES * cycle.rows
    nights = nights_of(y, slots, clock)
    shut_at_first = zero_throughout(y[:span], slots[:span], cycle.slots)
    shut_at_last = zero_throughout(y[-span:], slots[-span:], cycle.slots)
    by_day = ~is_among(slots, np.array(nights, int))
    usually_open = ~(shut_at_first | shut_at_last)[slots] & by_day
    chance = chance_of_a_zero(y[usually_open])
    if chance is None or np.mean(y[by_day] == 0) > 1 - RARE_DEMAND:
        return Closures(gates)

    def improbable_run(trials: int) -> int:
        return int(np.ceil(np.log(FALSE_CLAIMS / trials) / np.log(chance)))

    shortest_run = max(2, improbable_run(len(y)))
    episodes = np.count_nonzero(zero_runs(y[usually_open]) >= shortest_run)
    if episodes > max(MOST_RUNS, len(y) / max(cycle.rows, 1) / CYCLES_PER_RUN):
        return Closures(gates)
    shut_after = max(FEWEST_CYCLES, improbable_run(len(y)))
    rows_in_a_week = len(clock.open_slots) or (WEEK // clock.step if clock.dated else period)
    always_shut = zero_throughout(
        y[: shut_after * cycle.rows], slots[: shut_after * cycle.rows], cycle.slots
    )
    return Closures(
        gates=gates,
        shortest_run=shortest_run,
        shut_after=shut_after,
        ended_after=max(ENDED_ROWS, ENDED_WEEKS * (rows_in_a_week - len(nights)), 2 * shortest_run),
        cycle=cycle.rows,
        nights=nights,
        streaks=tuple((shut_after * always_shut).tolist()),
    )
