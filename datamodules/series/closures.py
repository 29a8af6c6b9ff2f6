"""Zeros that are no demand: a shop that is shut, a stock-out, a series that has ended.

They are kept from the model, and the forecast is zero where the shop is expected to be shut. Zeros
that chance explains, as in rare demand, are left alone.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, windows_of
from datamodules.series.events import Event

SHORTEST_PAUSE = 3  # zeros in a row, from which the next rows are expected to be zero too
LONGER_THAN_BEFORE = 1.5  # a run of zeros must be this much longer than any earlier to be the end


@dataclass(frozen=True)
class Gate:
    """The series is zero wherever this future covariate has this value."""

    column: int
    value: float

    def shuts(self, future: Array) -> BoolArray:
        return np.isclose(future[:, self.column], self.value, 1e-5, 1e-6)


@dataclass(frozen=True)
class Closures:
    """A series' rules, and what they remember. A slot is a place in the week or the year."""

    gates: tuple[Gate, ...] = ()
    shortest_run: int = 0  # of zeros that chance does not explain; 0 for rare demand
    shut_after: int = 0  # so many zeros in a slot, one cycle after another, shut it
    ended_after: int = 0  # and so many in a row end the series
    cycle: int = 0  # rows until a slot comes round
    nights: tuple[int, ...] = ()  # hours that are often zero, which a model can learn
    streaks: tuple[int, ...] = ()  # by slot: its latest zeros
    run: int = 0  # the latest zeros in a row that were not expected
    run_slots: tuple[int, ...] = ()  # their slots, nights included, up to a whole cycle

    def gated(self, future: Array) -> BoolArray:
        shut = np.zeros(len(future), bool)
        for gate in self.gates:
            shut |= gate.shuts(future)
        return shut


@dataclass(frozen=True)
class Closed:
    """Which forecasts, (n + 1, horizon), are of a closed shop."""

    shut: BoolArray
    paused: BoolArray  # more likely zero than not, so the upper quantiles stay

    def at(self, origins: IntArray) -> "Closed":
        return Closed(self.shut[origins], self.paused[origins])

    def points(self, values: Array) -> Array:
        return np.where((self.shut | self.paused) & ~np.isnan(values), 0.0, values)

    def quantiles(self, values: Array, upper: BoolArray) -> Array:
        """`values` is (..., origins, horizon, levels), and `upper` marks those over the median."""
        zero = self.shut[..., None] | (self.paused[..., None] & ~upper)
        return np.where(zero & ~np.isnan(values), 0.0, values)


@dataclass(frozen=True)
class Scanned:
    masked: BoolArray  # (n,): the zeros to keep from the model
    closed: Closed | None  # None if no forecast is touched
    events: tuple[Event, ...]
    closures: Closures  # after the rows


def scanned(
    y: Array, time: IntArray, slots: IntArray, gated: BoolArray, rules: Closures, hindsight: bool
) -> Scanned:
    """Judge n rows. `time`, `slots` and `gated` run on through the horizon."""
    horizon = len(time) - len(y)
    masked = gated[: len(y)] & (y == 0)
    shut = windows_of(gated, horizon)
    untroubled = not (y == 0).any() and not rules.run_slots and not any(rules.streaks)
    if not rules.shortest_run or untroubled:
        closed = Closed(shut, np.zeros_like(shut)) if gated.any() else None
        return Scanned(masked, closed, (), rules)
    scan = ZeroScan(rules, time, hindsight)
    scan.follow(np.where(masked, np.nan, y), slots)
    masked[scan.masked] = True
    origins = np.arange(len(y) + 1)
    latest = np.searchsorted(scan.changed_at, origins, side="right")[:, None] - 1
    version, runs, ended = (np.array(values)[latest] for values in zip(*scan.stands, strict=True))
    shut_slots = (
        np.array(scan.shut_slots)[version, windows_of(slots, horizon)]
        if np.any(scan.shut_slots)
        else False
    )
    # A closure is expected to last as long again.
    paused = (runs >= max(rules.shortest_run, SHORTEST_PAUSE)) & (np.arange(horizon) < runs)
    closed = Closed(shut | shut_slots | ended, paused)
    return Scanned(masked, closed, scan.events(), scan.rules_after())


class Stand(NamedTuple):
    version: int  # of the shut slots
    run: int
    ended: bool


class ZeroScan:
    """One pass over new rows, which records what was known at each origin."""

    def __init__(self, rules: Closures, time: IntArray, hindsight: bool) -> None:
        self.rules = rules
        self.time = time
        self.hindsight = hindsight
        self.nights = set(rules.nights)
        self.streaks = list(rules.streaks)
        self.ended_after = rules.ended_after
        self.run = rules.run
        self.run_slots = list(rules.run_slots)
        self.run_rows: list[int] = []
        self.streak_rows: dict[int, list[int]] = {}
        self.masked: list[int] = []
        self.pauses: list[list[int]] = []  # the rows of each run of zeros that has ended
        self.shut_slots = [self.shut_now()]  # a new version after each change
        self.shut_count = int(self.shut_slots[0].sum())
        self.changed_at = [0]  # the origins from which each of the `stands` holds
        self.stands = [self.stand()]

    def stand(self) -> Stand:
        return Stand(len(self.shut_slots) - 1, self.run, self.run >= self.ended_after)

    def shut_now(self) -> BoolArray:
        return np.array(self.streaks) >= self.rules.shut_after

    def follow(self, y: Array, slots: IntArray) -> None:
        for row, (value, slot) in enumerate(zip(y.tolist(), slots.tolist(), strict=False)):
            if value == 0:
                self.take_zero(row, slot)
            elif (self.run_slots or self.streaks[slot]) and value == value:  # NaN says nothing
                self.take_demand(slot)
            else:
                continue
            self.changed_at.append(row + 1)
            self.stands.append(self.stand())
        self.mask_run()

    def take_zero(self, row: int, slot: int) -> None:
        night = slot in self.nights
        if self.streaks[slot] >= self.rules.shut_after:
            if not night:
                self.masked.append(row)
            return
        if len(self.run_slots) < max(self.rules.cycle, 1):
            self.run_slots.append(slot)
        if night:
            return
        self.run += 1
        self.run_rows.append(row)
        self.streak_rows.setdefault(slot, []).append(row)
        if self.run >= self.rules.shortest_run:
            self.masked.append(row)

    def take_demand(self, slot: int) -> None:
        limit = self.rules.shut_after
        changed = False
        # A run through the whole cycle says nothing of any one slot.
        if len(self.run_slots) < self.rules.cycle - self.shut_count:
            for zero_slot in self.run_slots:
                self.streaks[zero_slot] += 1
                changed |= self.streaks[zero_slot] == limit
        changed |= self.streaks[slot] >= limit
        self.streaks[slot] = 0
        self.streak_rows.pop(slot, None)
        if changed:
            self.shut_slots.append(self.shut_now())
            self.shut_count = int(self.shut_slots[-1].sum())
        if self.run >= self.rules.shortest_run:
            self.mask_run()
            self.pauses.append(self.run_rows or [0])
            self.ended_after = max(self.ended_after, int(LONGER_THAN_BEFORE * self.run))
        self.run = 0
        self.run_slots = []
        self.run_rows = []

    def mask_run(self) -> None:
        """With hindsight, the first zeros of a run or of a shut slot are masked too."""
        if not self.hindsight:
            return
        if self.run >= self.rules.shortest_run:
            self.masked += self.run_rows
        for slot in np.flatnonzero(self.shut_slots[-1]).tolist():
            self.masked += self.streak_rows.get(slot, [])

    def events(self) -> tuple[Event, ...]:
        newly_shut = np.flatnonzero(self.shut_slots[-1] & ~self.shut_slots[0]).tolist()
        in_shut_slots = {row for slot in newly_shut for row in self.streak_rows.get(slot, [])}
        spans = [(rows, "closure") for rows in self.pauses if not in_shut_slots >= set(rows)]
        if self.run >= self.rules.shortest_run and self.run_rows:
            spans.append((self.run_rows, "ended" if self.stand().ended else "closure"))
        events = [Event(int(self.time[r[0]]), kind, int(self.time[r[-1]])) for r, kind in spans]
        if in_shut_slots:
            events.append(Event(int(self.time[min(in_shut_slots)]), "shut"))
        return tuple(events)

    def rules_after(self) -> Closures:
        return replace(
            self.rules,
            ended_after=self.ended_after,
            streaks=tuple(self.streaks),
            run=self.run,
            run_slots=tuple(self.run_slots),
        )
