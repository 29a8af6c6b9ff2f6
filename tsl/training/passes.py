"""One pass of a fixed network over a split: the sums that alpha needs, and the errors."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor
from torch.nn import functional

from datamodules.batches.segments import Batch
from tsl.autoregression.fit import Sums


def lagged_errors(errors: Tensor, known: Tensor, order: int) -> Tensor:
    """Return (B, T, order) from one-step errors (B, T), as `autoregression.fit.lagged` does."""

    def lags(values: Tensor) -> Tensor:
        return functional.pad(values, (order, 0)).unfold(1, order, 1)[:, :-1].flip(2)

    return lags(errors) * lags(known.to(errors.dtype)).cumprod(dim=2)


@dataclass
class Pass:
    """What one process saw. `reduce` adds an array over all processes."""

    sums: Sums
    reduce: Callable[[np.ndarray], np.ndarray]
    rows: list[np.ndarray] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)

    def add(self, batch: Batch, forecast: Tensor, weights: Tensor) -> None:
        errors = batch.target - forecast
        lags = lagged_errors(errors[..., 0], batch.known, self.sums.cross.shape[2])
        self.sums.add(*(part.cpu().numpy() for part in (batch.series, lags, errors, weights)))
        scored = batch.scored[..., 0]
        self.rows.append(batch.row[scored].cpu().numpy())
        self.errors.append(errors[..., 0][scored].cpu().numpy())

    def total(self) -> Sums:
        return self.sums.map(self.reduce)

    def write_errors(self, into: np.ndarray) -> None:
        """Write the one-step errors of all processes into their rows of a flat array."""
        found = np.zeros((2, len(into)), np.float32)
        for rows, errors in zip(self.rows, self.errors, strict=True):
            found[0, rows], found[1, rows] = 1, errors
        seen, errors = self.reduce(found)
        np.copyto(into, errors, where=seen > 0)


class ErrorsByRow:
    """The errors of every step, from the origin before each row of the flat arrays."""

    def __init__(self, rows: int, horizon: int) -> None:
        self.errors = np.zeros((rows, horizon))
        self.seen = np.zeros((rows, horizon))

    def add(self, batch: Batch, forecast: Tensor) -> None:
        origins = batch.scored.any(dim=2)
        rows = batch.row[origins].cpu().numpy()
        self.errors[rows] = (batch.target - forecast)[origins].cpu().numpy()
        self.seen[rows] = batch.scored[origins].cpu().numpy()

    def total(self, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return those of all processes, and NaN where none was scored."""
        return np.where(reduce(self.seen) > 0, reduce(self.errors), np.nan)


def to_device(batch: Batch, like: Tensor) -> Batch:
    """Only CUDA orders a copy that does not block before the reads that follow it."""
    moved = (part.to(like.device, non_blocking=like.device.type == "cuda") for part in batch)
    return Batch(*(part.to(like.dtype) if part.is_floating_point() else part for part in moved))
