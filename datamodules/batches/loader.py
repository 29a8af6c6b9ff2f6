"""Batches of segments. Slicing the flat arrays directly is far cheaper than a DataLoader."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.batches.segments import ALIGNMENT, Batch, Segments

FEWEST_STEPS = 12  # an epoch of a short series takes several passes, or validation would dominate
SEGMENTS = 256
FEWEST_TIMES = 32  # in a batch that has all series at each of its times


@dataclass(frozen=True)
class Diet:
    """How much a kind of backbone is shown on a processor."""

    windows: int = 512  # in a batch
    window_batches: int = 100  # in an epoch
    validated_windows: int = 2_048
    solved_windows: int = 0  # that the head is solved on; 0 is all
    evaluated_steps: int = 16_384  # in a batch that needs no gradient


@dataclass(frozen=True)
class Appetite:
    """How many times as much as a processor a device takes at once."""

    training: int = 1
    evaluation: int = 1
    is_gpu: bool = False  # so that batches are cut ahead of time, into memory that it can read

    def served(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        return cut_ahead(batches) if self.is_gpu else batches


def pinned(batch: Batch | None) -> Batch | None:
    """From pinned memory, a copy to the GPU does not hold up the host."""
    return batch and Batch(*(part.contiguous().pin_memory() for part in batch))


def cut_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Cut each batch in a thread, while the one before it is in use."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while batch := pinned(coming.result()):
            coming = thread.submit(next, batches, None)
            yield batch


@dataclass(frozen=True)
class Sweep:
    """Every target in rows begin..end - 1 exactly once, shared out among the processes."""

    segments: Segments
    begin: np.ndarray
    end: np.ndarray
    rank: int = 0
    world: int = 1
    most: int = 0  # if set, only about this many segments, evenly spaced
    appetite: Appetite = Appetite()
    diet: Diet = Diet()

    @cached_property
    def cuts(self) -> np.ndarray:
        cuts = self.segments.cover(self.begin, self.end)
        return cuts[:: -(-len(cuts) // self.most) or 1] if self.most else cuts

    def thinned(self, windows: int) -> "Sweep":
        """Return about so many windows of it, or as many times if each has all series."""
        if not windows:
            return self
        return replace(self, most=self.segments.shape.cuts_for(windows))

    @property
    def size(self) -> int:
        shape = self.segments.shape
        steps = (shape.segment + shape.burn_in + shape.horizon) * self.segments.series_per_cut
        return self.world * max(1, self.appetite.evaluation * self.diet.evaluated_steps // steps)

    def __len__(self) -> int:
        return -(-len(self.cuts) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        starts = range(0, len(self.cuts), self.size)
        return self.appetite.served(self.share(self.cuts[at : at + self.size]) for at in starts)

    def share(self, cuts: np.ndarray) -> Batch:
        """Return this process's part. Processes keep in step, so none may go without a batch."""
        if len(cuts) > self.rank:
            return self.segments.batch(cuts[self.rank :: self.world], self.begin, self.end)
        return self.segments.batch(cuts[:1], self.end, self.end)


@dataclass(frozen=True)
class Shuffled:
    """Training batches. Their order depends on the seed and the epoch alone, so runs resume."""

    sweep: Sweep
    batch_size: int | str
    seed: int
    epoch: Callable[[], int]

    def plan(self) -> tuple[int, int]:
        """Return the cuts in a batch, and the batches in an epoch."""
        count, shape = len(self.sweep.cuts), self.sweep.segments.shape
        if self.batch_size == "full":
            return count, FEWEST_STEPS
        size = min(self.usual_size() if self.batch_size == "auto" else int(self.batch_size), count)
        if shape.window:  # windows overlap, so an epoch is a fixed sample of them
            return size, int(
                np.clip(4 * count // size, FEWEST_STEPS, self.sweep.diet.window_batches)
            )
        return size, max(FEWEST_STEPS, -(-count // size))

    def usual_size(self) -> int:
        """Batches grow with the data, up to what the device takes."""
        segments = self.sweep.segments
        shape = segments.shape
        count = len(self.sweep.cuts) * segments.series_per_cut
        growth = self.sweep.appetite.training
        if shape.window:
            most = shape.cuts_for(growth * self.sweep.diet.windows)
            size = np.clip(count // 16, shape.cuts_for(64), most)
        else:
            size = np.clip(count // 24, min(count, 12), growth * SEGMENTS)
        if segments.series_per_cut == 1:
            return int(size)
        return max(int(size) // segments.series_per_cut, -(-FEWEST_TIMES // shape.segment))

    def __len__(self) -> int:
        return self.plan()[1]

    def __iter__(self) -> Iterator[Batch]:
        return self.sweep.appetite.served(self.batches())

    def batches(self) -> Iterator[Batch]:
        sweep, (size, steps) = self.sweep, self.plan()
        random = np.random.default_rng([self.seed, self.epoch()])
        if sweep.segments.shape.segment == 1 and self.batch_size != "full":
            for _ in range(steps):
                yield sweep.share(sweep.cuts[random.integers(len(sweep.cuts), size=size)])
            return
        shifts = 1 if self.batch_size == "full" else sweep.segments.shape.segment // ALIGNMENT
        cuts = np.empty((0, 2), int)
        while len(cuts) < size * steps:
            shift = ALIGNMENT * random.integers(shifts, size=len(sweep.begin))
            cuts = np.r_[
                cuts, random.permutation(sweep.segments.cover(sweep.begin, sweep.end, shift))
            ]
        for step in range(steps):
            yield sweep.share(cuts[step * size : (step + 1) * size])
