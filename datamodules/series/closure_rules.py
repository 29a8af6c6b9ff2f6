"""From the histories, the rules that tell a closure from zeros that come by chance."""

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.by_series import observed_values
from datamodules.numerics.stacked import Ragged
from datamodules.series.clock import DAY, Clock
from datamodules.series.closures import Closures
from datamodules.series.gates import Gates
from datamodules.series.zeros import COMMON_ZEROS

FALSE_CLAIMS = 0.005  # the chance that a history of independent zeros shows a closure
FEWEST_DEMANDS = 10
FEWEST_CYCLES = 3  # of zeros that shut a slot
ENDED_WEEKS = 3  # of zeros, or
ENDED_ROWS = 4  # so many rows if that is more, end a series
NIGHT_SHARE = 0.3  # of zeros in a slot
MOST_RUNS = 5  # and one for every so many cycles; more are the series' own way
CYCLES_PER_RUN = 8


class BySlot:
    """Counts rows by their series and their slot."""

    def __init__(self, y: Ragged[Array], slots: IntArray, count: int) -> None:
        self.spans = y.spans
        self.shape = (len(y), count)
        self.cells = y.spans.owner * count + slots
        self.zero = y.values == 0
        self.known = ~np.isnan(y.values)

    def counts(self, marked: BoolArray) -> IntArray:
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.cells[marked], minlength=size).reshape(self.shape)

    def of_rows(self, by_slot: BoolArray) -> BoolArray:
        return by_slot.take(self.cells)

    def often_zero(self) -> BoolArray:
        zeros = self.counts(self.zero)
        return (zeros > NIGHT_SHARE * self.counts(self.known)) & (zeros >= FEWEST_CYCLES)

    def zero_throughout(self, first: IntArray | int, stop: IntArray) -> BoolArray:
        """Mark the slots that these rows have, and have only zeros in."""
        rows = self.spans.between(first, np.minimum(stop, self.spans.lengths))
        zeros = self.counts(rows & self.zero)
        return (zeros >= 2) & (zeros == self.counts(rows & self.known))


def nights_of(y: Ragged[Array], slots: IntArray, count: int, clock: Clock) -> BoolArray:
    """Mark the hours of the week that are often zero, day after day or week after week."""
    if not clock.has_week_slots or clock.step == DAY or DAY % clock.step:
        return np.zeros((len(y), count), bool)
    per_day = DAY // clock.step
    daily = BySlot(y, slots % per_day, per_day).often_zero()
    return np.tile(daily, 7) | BySlot(y, slots, count).often_zero()


def zero_runs(y: Ragged[Array]) -> Ragged[IntArray]:
    """Return the lengths of each series' runs of zeros. Missing values end none."""
    y = observed_values(y)
    is_zero = y.values == 0
    begins = is_zero & (y.spans.lagged(y.values, 1) != 0)
    return Ragged(y.spans.counts(begins), np.bincount(begins.cumsum()[is_zero] - 1))


def first_closures(
    y: Ragged[Array], time: IntArray, gates: Ragged[Gates], clock: Clock, period: int
) -> Closures:
    """Return rules that have seen no row yet. `y` is NaN where a zero is explained already."""
    cycle = clock.cycle(period)
    signed = y.spans.any(y.values < 0)
    rows = np.where(signed, 0, y.spans.last_marked(y.values > 0) + 1)  # up to the last demand
    slots = clock.slots(y.with_values(time).between(0, rows).values, period)
    y = y.between(0, rows)
    by_slot = BySlot(y, slots, cycle.slots)
    nights = nights_of(y, slots, cycle.slots, clock)
    span = np.minimum(FEWEST_CYCLES * cycle.rows, rows)
    shut_at_times = by_slot.zero_throughout(0, span) | by_slot.zero_throughout(rows - span, rows)
    by_day = ~by_slot.of_rows(nights)
    usually_open = y.where(by_day & ~by_slot.of_rows(shut_at_times))

    runs = zero_runs(usually_open)
    demands = usually_open.spans.counts(usually_open.values > 0)
    zeros = runs.spans.sums(runs.values)
    steady = (demands >= FEWEST_DEMANDS) & (zeros < COMMON_ZEROS * (demands + zeros))
    # How often a zero follows a demand, which no long run changes.
    chance = np.where(steady, (runs.lengths + 0.5) / (demands + 1), FALSE_CLAIMS)
    improbable = np.ceil(np.log(FALSE_CLAIMS / np.maximum(rows, 1)) / np.log(chance)).astype(int)
    shortest_run = np.maximum(2, improbable)
    episodes = runs.spans.counts(runs.values >= runs.spans.each(shortest_run))
    few_episodes = episodes <= np.maximum(MOST_RUNS, rows / max(cycle.rows, 1) / CYCLES_PER_RUN)
    watched = steady & few_episodes

    shut_after = np.maximum(FEWEST_CYCLES, improbable)
    weeks = ENDED_WEEKS * (clock.rows_in_a_week(period) - nights.sum(axis=1))
    always_shut = by_slot.zero_throughout(0, shut_after * cycle.rows) & watched[:, None]
    return Closures(
        shortest_run=shortest_run * watched,
        shut_after=shut_after,
        ended_after=np.maximum(np.maximum(ENDED_ROWS, weeks), 2 * shortest_run),
        nights=nights,
        streaks=(shut_after[:, None] * always_shut).astype(np.int32),
        run=np.zeros(len(y), int),
        run_slots=np.zeros(nights.shape, np.int32),
        gates=gates,
    )
