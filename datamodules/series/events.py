"""What is worth telling the user about one moment of a series."""

from typing import NamedTuple


class Event(NamedTuple):
    time: int
    kind: str  # "outlier", "shift", or what a drift alarm found changed
