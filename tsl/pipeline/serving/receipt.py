"""What came of an update. Shards' receipts add up, so that each thing is told once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from datamodules.errors import log, some
from datamodules.series.clock import Clock
from datamodules.series.events import Events
from tsl.evaluation.events import note_events


@dataclass(frozen=True)
class Receipt:
    series: int = 0  # that it had something for
    joined: tuple[str, ...] = ()  # new series that the model serves
    waiting: tuple[str, ...] = ()  # and those that it cannot serve yet
    events: Events = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)  # of each proposal, summed over series

    @classmethod
    def total(cls, parts: Sequence["Receipt"]) -> "Receipt":
        """No series is in two of the parts."""
        shares: Counter[str] = Counter()
        for part in parts:
            shares.update(part.shares)
        return cls(
            series=sum(part.series for part in parts),
            joined=tuple(sorted(name for part in parts for name in part.joined)),
            waiting=tuple(sorted(name for part in parts for name in part.waiting)),
            events={name: events for part in parts for name, events in part.events.items()},
            shares=dict(shares),
        )

    @property
    def mean_shares(self) -> dict[str, float]:
        return {name: total / self.series for name, total in self.shares.items()}

    def tell(self, clock: Clock) -> None:
        if self.joined:
            log.warning(f"New series join the run: {some(self.joined, 5)}.")
        if self.waiting:
            log.warning(
                "New series get the naive forecast until they have three varying values, or a "
                f"model that needs their neighbours is refitted: {some(self.waiting, 5)}."
            )
        note_events(self.events, clock)
