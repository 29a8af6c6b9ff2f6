"""Zeros that are no demand: a shop that is shut, a stock-out, a series that has ended.

They are kept from the model, and each step of a forecast has a chance of being closed. Zeros that
chance explains, as in rare demand, are left alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.clock import Clock
from datamodules.series.events import Events
from datamodules.series.gates import UNSEEN_KIND, Gates, HolidayKinds, doubted, gated_steps
from datamodules.series.rows import Origins, Rows
from datamodules.series.zero_scan import ZeroRules, ZeroScan, pause_after, slot_chance

# A series that seems to have stopped may only be out of stock. It keeps this chance of selling,
# which halves with each doubling of the stop beyond so many times the length that ends a series.
COMEBACK = 0.1
FADES_AFTER = 4
# The lengths of stock-outs have a Pareto tail of this power: one in eight lasts as long again.
LASTING_POWER = 3
EXPECTED = 0.8  # the chance of being closed from which the forecast is zero


@dataclass(frozen=True)
class Closures(Stacked):
    """Each series' rules, and what they remember. A slot is a place in the week or the year."""

    shortest_run: IntArray  # of zeros that chance does not explain; 0 if zeros are not watched
    shut_after: IntArray  # so many zeros in a slot, one cycle after another, shut it
    ended_after: IntArray  # and so many in a row end the series
    nights: BoolArray  # (series, slots): hours that are often zero, which a model can learn
    streaks: IntArray  # (series, slots): each slot's latest zeros
    run: IntArray  # the latest zeros in a row that were not expected
    run_slots: IntArray  # (series, slots): their count, nights included, up to a whole cycle
    gates: Ragged[Gates]

    def switched_off(self) -> "Closures":
        no_gates = Ragged.empty(len(self), self.gates.values)
        return replace(self, shortest_run=np.zeros(len(self), int), gates=no_gates)


@dataclass(frozen=True)
class Closed:
    """The chances that steps are closed, each (origins, 1 or horizon)."""

    by_date: Array  # as on a weekday, on a holiday, or under a covariate's value
    by_run: Array  # as the latest zeros go on

    @cached_property
    def chance(self) -> Array:
        return 1 - (1 - self.by_date) * (1 - self.by_run)

    @property
    def is_expected(self) -> BoolArray:
        return self.chance >= EXPECTED

    def points(self, if_open: Array) -> Array:
        """Return the mean while it is in doubt."""
        if not self.chance.any():
            return if_open
        return np.where(self.is_expected & ~np.isnan(if_open), 0.0, (1 - self.chance) * if_open)

    def without(self, origins: BoolArray) -> "Closed":
        return Closed(self.by_date * ~origins[:, None], self.by_run * ~origins[:, None])


@dataclass(frozen=True)
class Expectations:
    """What was expected at every origin of some rows."""

    gated: IntArray  # (steps,): the bits of the gates
    gate_chance: Array  # (steps,): that they hold
    slots: IntArray
    slot_chances: Array  # (versions, slots)
    lifted: IntArray  # (origins,)
    version: IntArray
    pause: IntArray  # the latest zeros in a row, if they are expected to go on
    ended: BoolArray
    ended_after: IntArray

    def closed(self, panel: Rows, origins: Origins) -> Closed:
        at = panel.origin_numbers(origins)[:, None]
        by_date = by_run = np.zeros(at.shape)
        if self.gated.any():
            is_gated = panel.ahead(self.gated, origins) & ~self.lifted[at] > 0
            by_date = is_gated * panel.ahead(self.gate_chance, origins)
        if self.slot_chances.any():
            by_slot = self.slot_chances[self.version[at], panel.ahead(self.slots, origins)]
            by_date = np.maximum(by_date, by_slot)
        pause = self.pause[at]
        if pause.any():
            lasting = (pause / (pause + np.arange(1, panel.horizon + 1))) ** LASTING_POWER
            fading = np.minimum(FADES_AFTER * self.ended_after[at] / np.maximum(pause, 1), 1)
            by_run = np.where(self.ended[at], 1 - COMEBACK * fading, lasting)
        return Closed(by_date, by_run)


@dataclass(frozen=True)
class Scanned:
    masked: BoolArray  # (rows,): the zeros to keep from the model
    expectations: Expectations
    events: Events
    closures: Closures  # after the rows


def scanned(
    panel: Rows,
    clock: Clock,
    period: int,
    rules: Closures,
    hindsight: bool,
    kinds: HolidayKinds | None = None,
) -> Scanned:
    slots = clock.slots(panel.time, period)
    cycle = clock.cycle(period).rows
    gated = gated_steps(panel, rules.gates, clock)
    gate_chance = kinds.chances(panel, gated, rules.gates) if kinds else np.ones(len(gated))
    masked = (panel.on_rows(gated) > 0) & (panel.y == 0)
    unsettled = rules.run_slots.any(axis=1) | rules.streaks.any(axis=1)
    troubled = panel.spans.any(panel.y == 0) | (unsettled & (panel.lengths > 0))
    series = np.flatnonzero(troubled & (rules.shortest_run > 0))
    scans = scans_of(rules.take(series), cycle, hindsight)
    by_series = zip(
        panel.spans.starts[series].tolist(), panel.spans.stops[series].tolist(), scans, strict=True
    )
    y = np.where(masked, np.nan, panel.y)
    row_slots = panel.on_rows(slots)
    time = panel.on_rows(panel.time)
    events = {}
    for name, (start, stop, scan) in zip(panel.ids[series], by_series, strict=True):
        scan.follow(y[start:stop].tolist(), row_slots[start:stop].tolist())
        if scan.masked:
            masked[start:stop][scan.masked] = True
        if found := scan.events(time[start:stop]):
            events[name] = found
    by_number = dict(zip(series.tolist(), scans, strict=True))
    lifted: IntArray = np.zeros(panel.origins.total, int)
    after = rules_after(rules, series, scans)
    if rules.gates.spans.total:
        telling = ~np.isnan(panel.y) & ~rules.nights[panel.spans.owner, row_slots]
        telling &= panel.on_rows(gate_chance) > UNSEEN_KIND
        patience = max(2, cycle // 7 + 1)  # rows, and more than a day's
        lifted, gates = doubted(panel, panel.on_rows(gated) * telling, rules.gates, patience)
        after = replace(after, gates=gates)
    expectations = expectations_of(panel, gated, gate_chance, lifted, slots, rules, by_number)
    return Scanned(masked, expectations, events, after)


def scans_of(rules: Closures, cycle: int, hindsight: bool) -> list[ZeroScan]:
    names = "shortest_run shut_after ended_after nights streaks run run_slots".split()
    by_series = zip(*(getattr(rules, name).tolist() for name in names), strict=True)
    return [ZeroScan(ZeroRules(*values), cycle, hindsight) for values in by_series]


def rules_after(before: Closures, series: IntArray, scans: list[ZeroScan]) -> Closures:
    changed = {}
    for name in ("ended_after", "streaks", "run", "run_slots") if scans else ():
        changed[name] = getattr(before, name).copy()
        changed[name][series] = [getattr(scan, name) for scan in scans]
    return replace(before, **changed)


def expectations_of(
    panel: Rows,
    gated: IntArray,
    gate_chance: Array,
    lifted: IntArray,
    slots: IntArray,
    rules: Closures,
    scans: dict[int, ZeroScan],
) -> Expectations:
    """A series begins with its rules' stand, and each stand holds until its next."""
    watched = rules.shortest_run > 0
    shut_slots = [slot_chance(rules.streaks - rules.shut_after[:, None]) * watched[:, None]]
    ended = watched & (rules.run >= rules.ended_after)
    pause = np.array(list(map(pause_after, rules.run.tolist(), rules.shortest_run.tolist())), int)
    first_stands = np.c_[
        panel.origins.starts, np.arange(len(panel)), pause * watched, ended, rules.ended_after
    ]
    later_stands: list[int] = []
    versions = len(panel)
    for number, scan in scans.items():
        start = int(panel.origins.starts[number])
        for origin, version, steps, has_ended, ended_after in scan.stands:
            table_row = versions + version - 1 if version else number
            later_stands += (start + origin, table_row, steps, has_ended, ended_after)
        if scan.later_streaks:
            shut_slots.append(slot_chance(np.array(scan.later_streaks) - scan.rules.shut_after))
            versions += len(scan.later_streaks)
    stands = np.r_[first_stands, np.array(later_stands, np.int64).reshape(-1, 5)]
    origins, *columns = stands[stands[:, 0].argsort()].T
    lengths = np.diff(origins, append=panel.origins.total)
    version, pause, ended, ended_after = np.repeat(columns, lengths, axis=1)
    return Expectations(
        gated,
        gate_chance,
        slots,
        np.concatenate(shut_slots),
        lifted,
        version,
        pause,
        ended > 0,
        ended_after,
    )
