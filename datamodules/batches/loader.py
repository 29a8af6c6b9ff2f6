"""Batches of segments. Slicing the flat arrays directly is far cheaper than a DataLoader."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from datamodules.batches.segments import ALIGNMENT, Batch, Segments

FEWEST_STEPS = 12  # an epoch of a short series takes several passes, or validation would dominate
WINDOWS = 512
WINDOW_STEPS = 100
EVALUATION_STEPS = 16_384  # time steps in a batch that needs no gradient


@dataclass(frozen=True)
class Sweep:
    """Every target in rows begin..end - 1 exactly once, shared out among the processes."""

    segments: Segments
    begin: np.ndarray
    end: np.ndarray
    rank: int = 0
    world: int = 1
    most: int = 0  # if set, only about this many segments, evenly spaced

    @cached_property
    def cuts(self) -> np.ndarray:
        cuts = self.segments.cover(self.begin, self.end)
        return cuts[:: -(-len(cuts) // self.most) or 1] if self.most else cuts

    @property
    def size(self) -> int:
        shape = self.segments.shape
        return self.world * max(
            1, EVALUATION_STEPS // (shape.segment + shape.burn_in + shape.horizon)
        )

    def __len__(self) -> int:
        return -(-len(self.cuts) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, len(self.cuts), self.size):
            yield self.share(self.cuts[start : start + self.size])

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
    windows: int = WINDOWS  # in a batch

    def plan(self) -> tuple[int, int]:
        """Return the segments in a batch, and the batches in an epoch."""
        count, shape = len(self.sweep.cuts), self.sweep.segments.shape
        if self.batch_size == "full":
            return count, FEWEST_STEPS
        if shape.window:  # windows overlap, so an epoch is a fixed sample of them
            usual = int(np.clip(count // 16, 64 // shape.segment, self.windows // shape.segment))
            size = min(usual if self.batch_size == "auto" else int(self.batch_size), count)
            return size, int(np.clip(4 * count // size, FEWEST_STEPS, WINDOW_STEPS))
        usual = int(np.clip(count // 24, min(count, 12), 256))
        size = usual if self.batch_size == "auto" else min(int(self.batch_size), count)
        return size, max(FEWEST_STEPS, -(-count // size))

    def __len__(self) -> int:
        return self.plan()[1]

    def __iter__(self) -> Iterator[Batch]:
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
