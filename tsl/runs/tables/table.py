"""A table of rows with a key, kept in a few parts however often it is added to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import log
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import IntArray, Objects
from datamodules.numerics.stacked import places_of
from datamodules.series.clock import Clock
from tsl.pipeline.serving.state import EARLIEST, LATEST
from tsl.runs.tables.keys import (
    ROW,
    aligned,
    are_among,
    are_in,
    joined,
    last_of_each,
    with_columns_of,
)
from tsl.runs.tables.parquet import Parquet, Wanted
from tsl.runs.tables.parts import FULL_ROWS, Part

MERGED_PARTS = 8  # at least; fewer would rewrite rows more often, and more leave more files
LARGEST_PART = 1_000_000  # rows; a revision rewrites the part that it falls in


@dataclass(frozen=True)
class Table:
    """A reader names the columns that it wants, by a table `like` them."""

    parquet: Parquet
    key: tuple[str, ...] = ROW
    parts: tuple[Part, ...] = ()

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def first(self) -> int:
        return min((part.first for part in self.parts), default=LATEST)

    @property
    def last(self) -> int:
        return max((part.last for part in self.parts), default=EARLIEST)

    @property
    def lost(self) -> list[Part]:
        return [part for part in self.parts if part.is_lost]

    def each_part(
        self, first: int = EARLIEST, last: int = LATEST, wanted: Wanted | None = None
    ) -> Iterator[ArrayTable]:
        """Yield the wanted rows of those parts that reach into this span."""
        for part in self.parts:
            if part.is_lost or part.first > last or part.last < first:
                continue
            rows = part.read(self.parquet, wanted)
            if rows is None:
                log.warning(f"{part.name} is gone or damaged, and left out; copy it again.")
            elif len(rows):
                yield rows

    def between(
        self,
        like: ArrayTable,
        first: int = EARLIEST,
        last: int = LATEST,
        ids: Objects | None = None,
    ) -> ArrayTable:
        """Return these rows, sorted by their key."""
        found = [like[:0]]
        for rows in self.each_part(first, last, lambda times: (times >= first) & (times <= last)):
            own = rows if ids is None else rows[are_among(rows.unique_id, ids)]
            found.append(with_columns_of(like, own))
        return last_of_each(joined(found), self.key)

    def at(self, like: ArrayTable, rows: ArrayTable) -> ArrayTable:
        """Return the row that has the key of each of these, or else a blank one."""
        found = [like[:0]]
        for held in self.each_part(*span_of(rows), at_times_of(rows)):
            found.append(with_columns_of(like, held[are_among(held.unique_id, rows.unique_id)]))
        return aligned(joined(found), rows, self.key)

    def first_times(self, rows: ArrayTable) -> IntArray:
        """Return for each row its series' first time, or else any that is not after the row."""
        codes, ids = pd.factorize(rows.unique_id)
        times = np.full(len(ids), LATEST)
        for held in self.each_part():
            places = places_of(held.unique_id, ids)
            np.minimum.at(times, places[places >= 0], held.ds[places >= 0])
            if (times[codes] <= rows.ds).all():
                break
        return times[codes]

    def without(self, rows: ArrayTable, ending_from: int = EARLIEST) -> "Table":
        """Leave these keys out of the parts, or of those that end from some time on."""
        first, last = span_of(rows)
        parts = []
        for part in self.parts:
            overlaps = part.first <= last and part.last >= max(first, ending_from)
            near = part.read(self.parquet, at_times_of(rows)) if overlaps else None
            if not (near and are_in(near, rows, self.key).any()):
                parts.append(part)
            elif (held := part.read(self.parquet)) and (
                kept := held[~are_in(held, rows, self.key)]
            ):
                parts.append(Part.of(part.number, kept))
        return replace(self, parts=tuple(parts))

    def with_rows(self, rows: ArrayTable) -> "Table":
        """Add these rows, in place of any that have their keys."""
        return self.without(rows).appended(rows)

    def appended(self, rows: ArrayTable) -> "Table":
        starts = range(0, len(rows), LARGEST_PART)
        table = self.then([Part.of(0, rows[start : start + LARGEST_PART]) for start in starts])
        parts = []
        is_merged = False  # one group is enough, and a save merges any others
        for group in table.groups():
            parts += group if is_merged else table.merged(group)
            is_merged |= len(group) > 1
        return replace(table, parts=tuple(parts))

    def then(self, parts: Sequence[Part]) -> "Table":
        start = self.parts[-1].number + 1 if self.parts else 1
        later = (replace(part, number=number) for number, part in enumerate(parts, start))
        return replace(self, parts=(*self.parts, *later))

    def groups(self) -> list[list[Part]]:
        """Return the parts in the groups that are due to be merged.

        A part is merged once the later ones have as many rows. So their number, and the times that
        a row is written, grow with the logarithm of the rows.
        """
        start = len(self.parts)
        later_rows = 0
        for place, part in reversed(list(enumerate(self.parts))):
            if part.is_full:
                break
            start = place if part.rows <= later_rows else start
            later_rows += part.rows
        if len(self.parts) - start < MERGED_PARTS:
            return [[part] for part in self.parts]
        groups = [[part] for part in self.parts[: start + 1]]
        for part in self.parts[start + 1 :]:
            if sum(earlier.rows for earlier in groups[-1]) < FULL_ROWS:
                groups[-1].append(part)
            else:
                groups.append([part])
        return groups

    def merged(self, group: list[Part]) -> list[Part]:
        """A lost part stays listed, since its file may come back."""
        if len(group) == 1:
            return group
        read = [part.read(self.parquet) for part in group]
        lost = [part for part, rows in zip(group, read, strict=True) if rows is None]
        if len(lost) == len(group):
            return lost
        rows = last_of_each(joined([rows for rows in read if rows]), self.key)
        return [*lost, Part.of(group[-1].number, rows)]

    def packed(self) -> "Table":
        return replace(self, parts=tuple(part.packed(self.parquet) for part in self.parts))

    def on(self, clock: Clock) -> "Table":
        """Return it in the ticks of a later fit's clock, which may count UTC for local time."""
        earlier = self.parquet.clock
        parquet = replace(self.parquet, clock=clock)
        if (clock.zone, clock.wall) == (earlier.zone, earlier.wall):
            return replace(self, parquet=parquet)
        parts = []
        for part in self.packed().parts:
            first, last = clock.encode(pd.Series(earlier.decode(np.array([part.first, part.last]))))
            parts.append(replace(part, first=int(first), last=int(last)))
        return replace(self, parquet=parquet, parts=tuple(parts))

    def completed_by(self, earlier: "Table") -> "Table":
        """Add the rows of an earlier table whose keys this lacks."""
        table = earlier.on(self.parquet.clock)
        if not self.parts:
            return table
        own = {part.digest for part in self.parts if part.digest}
        others = replace(table, parts=tuple(p for p in table.parts if p.digest not in own))
        completed = self
        for rows in others.each_part():
            is_new = pd.isna(self.at(rows.only(self.key), rows).unique_id)
            completed = completed.appended(rows[is_new])
        return completed


def span_of(rows: ArrayTable) -> tuple[int, int]:
    return int(rows.ds.min(initial=LATEST)), int(rows.ds.max(initial=EARLIEST))


def at_times_of(rows: ArrayTable) -> Wanted:
    return lambda times: pd.Index(times).isin(rows.ds)
