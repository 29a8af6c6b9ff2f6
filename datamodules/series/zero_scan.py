"""Follow one series' zeros row by row. Plain lists keep that cheap for many short series."""

from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.events import Event

SHORTEST_PAUSE = 3  # zeros in a row, from which the next rows may well be zero too
LONGER_THAN_BEFORE = 1.5  # a run of zeros must be this much longer than any earlier to be the end
NEWLY_SHUT = 0.9  # the chance that a slot stays shut, until it has been for
SURE_AFTER = 2  # so many further cycles


def slot_chance(further_zeros: IntArray) -> Array:
    """Return the chance that a slot is closed, from its zeros beyond those that shut it."""
    return np.select([further_zeros >= SURE_AFTER, further_zeros >= 0], [1.0, NEWLY_SHUT])


def pause_after(run: int, shortest_run: int) -> int:
    return run if run >= max(shortest_run, SHORTEST_PAUSE) else 0


class ZeroRules(NamedTuple):
    """One series' part of `Closures`."""

    shortest_run: int
    shut_after: int
    ended_after: int
    nights: list[bool]
    streaks: list[int]
    run: int
    run_slots: list[int]


class Stand(NamedTuple):
    origin: int  # from which it holds
    version: int  # of the shut slots: 0 for those before the rows
    pause: int  # the latest zeros in a row, if they are expected to go on
    ended: bool
    ended_after: int


class ZeroScan:
    """One pass over new rows, which records what was known at each origin."""

    def __init__(self, rules: ZeroRules, cycle: int, hindsight: bool) -> None:
        self.rules = rules
        self.cycle = cycle
        self.hindsight = hindsight
        self.streaks = rules.streaks
        self.ended_after = rules.ended_after
        self.run = rules.run
        self.run_slots = rules.run_slots
        self.slots_in_run = sum(rules.run_slots)
        self.run_rows: list[int] = []
        self.streak_rows: dict[int, list[int]] = {}
        self.masked: list[int] = []
        self.pauses: list[list[int]] = []  # the rows of each run of zeros that has ended
        self.shut_at_first = self.shut = self.shut_now()
        self.open_slots = cycle - sum(self.shut)
        self.later_streaks: list[list[int]] = []  # a new version after each change
        self.stands: list[Stand] = []
        self.has_news = False  # a run has ended or a slot has changed since the last stand

    def shut_now(self) -> list[bool]:
        limit = self.rules.shut_after
        return [streak >= limit for streak in self.streaks]

    def follow(self, y: list[float], slots: list[int]) -> None:
        for row, (value, slot) in enumerate(zip(y, slots, strict=True)):
            if value == 0:
                self.take_zero(row, slot)
            elif (self.slots_in_run or self.streaks[slot]) and value == value:  # NaN says nothing
                self.take_demand(slot)
            else:
                continue
            if self.run >= self.rules.shortest_run or self.has_news:
                self.record_stand(row + 1)
        self.mask_run()

    def record_stand(self, origin: int) -> None:
        pause = pause_after(self.run, self.rules.shortest_run)
        ended = self.run >= self.ended_after
        self.stands.append(Stand(origin, len(self.later_streaks), pause, ended, self.ended_after))
        self.has_news = False

    def take_zero(self, row: int, slot: int) -> None:
        night = self.rules.nights[slot]
        if self.shut[slot]:
            if not night:
                self.masked.append(row)
            sure = self.rules.shut_after + SURE_AFTER
            if self.streaks[slot] < sure:
                self.streaks[slot] += 1
                if self.streaks[slot] == sure:
                    self.later_streaks.append(self.streaks.copy())
                    self.has_news = True
            return
        if self.slots_in_run < max(self.cycle, 1):
            self.run_slots[slot] += 1
            self.slots_in_run += 1
        if night:
            return
        self.run += 1
        self.run_rows.append(row)
        self.streak_rows.setdefault(slot, []).append(row)
        if self.run >= self.rules.shortest_run:
            self.masked.append(row)

    def take_demand(self, slot: int) -> None:
        changed = self.shut[slot]
        # A run through the whole cycle says nothing of any one slot.
        if 0 < self.slots_in_run < self.open_slots:
            for zero_slot, zeros in enumerate(self.run_slots):
                if zeros:
                    self.streaks[zero_slot] += zeros
                    changed |= self.streaks[zero_slot] >= self.rules.shut_after
        self.streaks[slot] = 0
        self.streak_rows.pop(slot, None)
        if changed:
            self.shut = self.shut_now()
            self.open_slots = self.cycle - sum(self.shut)
            self.later_streaks.append(self.streaks.copy())
            self.has_news = True
        if self.run >= self.rules.shortest_run:
            self.mask_run()
            self.pauses.append(self.run_rows or [0])
            self.has_news = True
            self.ended_after = max(self.ended_after, int(LONGER_THAN_BEFORE * self.run))
        if self.slots_in_run:
            self.run_slots = [0] * len(self.run_slots)
        self.run = self.slots_in_run = 0
        self.run_rows = []

    def mask_run(self) -> None:
        """With hindsight, the first zeros of a run or of a shut slot are masked too."""
        if not self.hindsight:
            return
        if self.run >= self.rules.shortest_run:
            self.masked += self.run_rows
        for slot, rows in self.streak_rows.items():
            if self.shut[slot]:
                self.masked += rows

    def events(self, time: IntArray) -> tuple[Event, ...]:
        newly_shut = [s for s in self.streak_rows if self.shut[s] and not self.shut_at_first[s]]
        in_shut_slots = {row for slot in newly_shut for row in self.streak_rows[slot]}
        spans = [(rows, "closure") for rows in self.pauses if not in_shut_slots >= set(rows)]
        if self.run >= self.rules.shortest_run and self.run_rows:
            spans.append((self.run_rows, "ended" if self.run >= self.ended_after else "closure"))
        events = [Event(int(time[rows[0]]), kind, int(time[rows[-1]])) for rows, kind in spans]
        if in_shut_slots:
            events.append(Event(int(time[min(in_shut_slots)]), "shut"))
        return tuple(events)
