"""Named columns as plain arrays, for work on few rows that is done very often.

One step on a small DataFrame costs a hundred times as much as on its arrays.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import BoolArray, IntArray


class ArrayTable:
    """Columns are attributes, and brackets choose rows. A column may have further axes.

    >>> table = ArrayTable(time=np.array([2, 1, 2]), y=np.array([5.0, 6.0, 7.0]))
    >>> table[table.y > 5].time
    array([1, 2])
    >>> table.last_of_each(["time"]).y
    array([6., 7.])
    """

    def __init__(self, **columns: np.ndarray) -> None:
        vars(self).update(columns)

    def __getattr__(self, name: str) -> np.ndarray:
        raise AttributeError(f'There is no column "{name}".')

    def __len__(self) -> int:
        return len(next(iter(vars(self).values()), ()))

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def __getitem__(self, rows: np.ndarray | slice) -> "ArrayTable":
        return ArrayTable(**{name: column[rows] for name, column in self.items()})

    def items(self) -> Iterator[tuple[str, np.ndarray]]:
        return iter(vars(self).items())

    def assign(self, **columns: np.ndarray) -> "ArrayTable":
        return ArrayTable(**(vars(self) | columns))

    def only(self, names: Sequence[str]) -> "ArrayTable":
        return ArrayTable(**{name: getattr(self, name) for name in names})

    def without(self, *names: str) -> "ArrayTable":
        return self.only([name for name in vars(self) if name not in names])

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(vars(self))

    def then(self, later: "ArrayTable") -> "ArrayTable":
        """Return these rows, then the later ones. A table with no rows need not have columns."""
        if not len(self):
            return later
        if not len(later):
            return self
        pairs = {name: (column, getattr(later, name)) for name, column in self.items()}
        return ArrayTable(**{name: np.concatenate(pair) for name, pair in pairs.items()})

    def order_by(self, keys: Sequence[str]) -> IntArray:
        """Rows with equal keys keep their order."""
        return np.lexsort([getattr(self, key) for key in reversed(keys)])

    def sorted_by(self, keys: Sequence[str]) -> "ArrayTable":
        return self[self.order_by(keys)]

    def last_of_each(self, keys: Sequence[str]) -> "ArrayTable":
        """Return the last row of each key, sorted by the keys."""
        order = self.order_by(keys)
        return self[order[self.only(keys)[order].ends_a_run()]]

    def ends_a_run(self) -> BoolArray:
        """Return which rows differ from the next."""
        differs = np.ones(len(self), bool)
        differs[:-1] = np.any([column[1:] != column[:-1] for _, column in self.items()], axis=0)
        return differs

    def places_in(self, other: "ArrayTable", keys: Sequence[str]) -> IntArray:
        """Return the row of `other` that has the same keys as each of these, or -1."""
        both = self.only(keys).then(other.only(keys))
        order = both.order_by(keys)
        ends = np.flatnonzero(both[order].ends_a_run())
        last_with_key = np.empty(len(both), int)  # it is the other's, if that has the key
        last_with_key[order] = np.repeat(order[ends], np.diff(ends, prepend=-1))
        return np.maximum(last_with_key[: len(self)] - len(self), -1)

    def looked_up(self, other: "ArrayTable", keys: Sequence[str], name: str) -> np.ndarray:
        """Return a column of `other` for each of these rows, NaN where it lacks their keys."""
        return np.append(getattr(other, name), np.nan)[self.places_in(other, keys)]

    def groups(self, keys: Sequence[str]) -> list[IntArray]:
        """Return the rows of each key."""
        order = self.order_by(keys)
        ends = np.flatnonzero(self.only(keys)[order].ends_a_run())
        return np.split(order, ends + 1)[:-1]
