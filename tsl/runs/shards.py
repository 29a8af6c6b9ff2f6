"""A run's series in shards, which are all alike. A small run has one.

A shard is never changed, and those of a large panel stay packed until their turn. So a worker that
is killed loses nothing, and may simply start again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from datamodules.numerics.arrays import IntArray, Objects
from datamodules.numerics.stacked import places_of
from tsl.compute.parallel import cores_for, each
from tsl.compute.threads import allowing_threads
from tsl.pipeline.serving.state import Ends, PanelState
from tsl.runs.packing import Packed

Part = TypeVar("Part")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Shard:
    ends: Ends
    content: PanelState | Packed

    @classmethod
    def of(cls, state: PanelState, horizon: int) -> "Shard":
        return cls(state.ends(horizon), state)

    @property
    def is_packed(self) -> bool:
        return isinstance(self.content, Packed)

    def state(self) -> PanelState:
        return self.content.unpacked() if isinstance(self.content, Packed) else self.content

    def packed(self) -> "Shard":
        if self.is_packed:
            return self
        # The ends may be views, which would keep the whole state in memory.
        return Shard(self.ends.take(np.arange(len(self.ends))), Packed.of(self.content))


def in_shards(state: PanelState, sizes: Sequence[int], horizon: int) -> tuple[Shard, ...]:
    """The last shard takes the series that the sizes leave over."""
    parts = np.split(np.arange(len(state)), np.cumsum(sizes[:-1]))
    return tuple(Shard.of(state.take(series), horizon).packed() for series in parts)


def dealt(shards: Sequence[Shard], ids: Objects) -> dict[int, IntArray]:
    """Return the places of these ids by the number of their shard. New ones go to the last."""
    if len(shards) == 1:
        return {0: np.arange(len(ids))}
    known = np.concatenate([shard.ends.ids for shard in shards])
    homes = np.repeat(np.arange(len(shards)), [len(shard.ends) for shard in shards])
    numbers = homes[places_of(ids, known)]
    return {number: np.flatnonzero(numbers == number) for number in np.unique(numbers).tolist()}


def mapped(
    work: Callable[[Shard, Part], Result], tasks: Sequence[tuple[Shard, Part]], jobs: int | str
) -> list[Result]:
    """One shard has all the threads, and several are shared among processes."""
    if len(tasks) > 1:
        return each(partial(on_task, work), tasks, jobs, "shard", heavy=True)
    with allowing_threads(cores_for(jobs)):
        return [work(*task) for task in tasks]


def on_task(work: Callable[[Shard, Part], Result], task: tuple[Shard, Part]) -> Result:
    return work(*task)
