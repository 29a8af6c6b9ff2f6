"""The state of every model that remembers nothing but a series' latest rows."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, filled_forward
from tsl.models.one_by_one import ModelState


@dataclass(frozen=True)
class RecentRows(ModelState):
    values: Array  # (rows,) or (rows, variables)

    @classmethod
    def last(cls, values: Array, rows: int) -> "RecentRows":
        return cls(values[-rows:].copy())


def after_recent(state: RecentRows | None, values: Array, rows: int) -> Array:
    """Return so many earlier rows and then the values, with gaps filled forward.

    Before its start, a series is taken to have stood at its first row.

    >>> after_recent(None, np.array([3, np.nan, 5]), 2)
    array([3., 3., 3., 3., 5.])
    """
    earlier = np.repeat(values[:1], rows, axis=0) if state is None else state.values
    return filled_forward(np.concatenate([earlier, values]))
