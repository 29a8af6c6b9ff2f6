"""What a table's columns turned out to mean."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    """What a table's columns turned out to mean. Later rows are read the same way."""

    time: tuple[str, ...]
    id: tuple[str, ...]
    target: tuple[str, ...]
    past: tuple[str, ...]
    future: tuple[str, ...]
    categorical: tuple[str, ...]
    date_order: str
    decimal: str
    dated: bool
    folder: bool
    whole_ids: bool = False  # the ids came as whole numbers, and go back as such
    codes: dict[str, tuple[float, ...]] = field(default_factory=dict)  # for "missing", by column
    shape: str = "columns"  # or how the table was turned: "steps", "dates" or "grid"
    unused: tuple[str, ...] = ()
    slots: int = 0  # in a day, where a column counts them from 1
    static: tuple[str, ...] = ()

    def labels(self, ids: Any) -> np.ndarray:
        return labels_of(ids, self.whole_ids)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.past + self.future + self.static


def covariate_key(name: str) -> str:
    """Return a covariate's column in the long frame, where it cannot clash with `y` or `ds`."""
    return f"x:{name}"


def labels_of(ids: Any, whole: bool) -> np.ndarray:
    """Return ids as the user gave them."""
    names = np.array(ids, object)
    with suppress(ValueError, OverflowError):  # a later series may have a name
        return names.astype(np.int64) if whole else names
    return names
