"""What is worth telling the user about one moment of a series."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

ZERO_RUNS = ("closure", "ended")  # kinds of event


class Event(NamedTuple):
    time: int
    kind: str  # "outlier", "shift", an episode, or what a drift alarm found changed
    until: int | None = None  # the last time of an episode

    @property
    def last(self) -> int:
        return self.time if self.until is None else self.until


def in_order(events: Iterable[Event]) -> tuple[Event, ...]:
    return tuple(sorted(set(events), key=lambda event: (event.time, event.kind)))


Events = Mapping[str, tuple[Event, ...]]  # by id, for the series that have any


def merged_events(*found: Events) -> Events:
    merged: dict[str, tuple[Event, ...]] = {}
    for events in found:
        for name, own in events.items():
            merged[name] = merged.get(name, ()) + own
    return merged
