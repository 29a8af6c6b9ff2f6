"""What a table's columns turned out to mean."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

Attributes = dict[str, dict[str, str | int]]  # by column, then by series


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
    attributes: Attributes = field(default_factory=dict)  # the static columns, and the id's parts
    weeks: str = ""  # the rule by which numbered weeks are read

    def with_attributes(self, later: Attributes) -> "Layout":
        return replace(self, attributes=merged_attributes(self.attributes, later))

    def with_id_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the columns that make the id, if there are several."""
        names = [name for name in self.id if name in self.attributes and name not in frame]
        if len(self.id) < 2 or not names:
            return frame
        return frame.assign(**{name: frame.unique_id.map(self.attributes[name]) for name in names})

    def labels(self, ids: Any) -> np.ndarray:
        return labels_of(ids, self.whole_ids)

    @property
    def shares_a_clock(self) -> bool:
        """Rows that are only counted do not: one series' tenth need not be at another's time."""
        return bool(self.time) and self.shape != "steps"

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.past + self.future + self.static


def merged_attributes(known: Attributes, later: Attributes) -> Attributes:
    """Add new series to the known columns. A known series keeps its labels."""
    return {name: later.get(name, {}) | labels for name, labels in known.items()}


def covariate_key(name: str) -> str:
    """Return a covariate's column in the long frame, where it cannot clash with `y` or `ds`."""
    return f"x:{name}"


def labels_of(ids: Any, whole: bool) -> np.ndarray:
    """Return ids as the user gave them."""
    names = np.array(ids, object)
    with suppress(ValueError, OverflowError):  # a later series may have a name
        return names.astype(np.int64) if whole else names
    return names


def covariate_heading(name: str, taken: Sequence[str]) -> str:
    """Return a covariate's column in a frame for the user, which has these columns of its own."""
    return f"{name} (covariate)" if name in taken else name
