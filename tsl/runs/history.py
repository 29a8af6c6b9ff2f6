"""All rows that a run has taken. Its state is what follows from them."""

from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, Objects
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import objects
from datamodules.reading.layout import covariate_heading, covariate_key
from datamodules.series.clock import Clock
from datamodules.series.edges import Delivery
from datamodules.series.schema import Schema
from datamodules.series.usual import blocks_of
from tsl.pipeline.serving.state import EARLIEST, LATEST
from tsl.runs.tables.keys import ROW
from tsl.runs.tables.parquet import Parquet
from tsl.runs.tables.table import Table

# With future covariates it matters what was known when. So each row has the numbers of two updates,
# where the fit is 0: the one that first gave the row, and the one that brought its value.
HEADINGS = {"given": "_given", "valued": "_valued", "rank": "_rank"}
AWAITED = -1  # as `valued`
EVENT = (*ROW, "rank")  # which tells apart the events of one moment
NO_LABEL = ""  # an empty cell, where that means "none of them". A label that is not known is None.


@dataclass(frozen=True)
class History:
    rows: Table
    events: Table  # under --every, those that the rows were gathered from
    updates: int = 0
    began_with_the_run: bool = True
    lost_parts: int = 0  # when it was last saved
    is_ahead: bool = False  # it has rows from an earlier training, which the state may lack

    @classmethod
    def empty(cls, schema: Schema) -> "History":
        taken = (*ROW, "y", "cutoff", *HEADINGS.values())
        names = schema.layout.covariates
        headings = HEADINGS | {covariate_key(n): covariate_heading(n, taken) for n in names}
        rows = Table(Parquet(schema.clock, headings))
        return cls(rows, events=Table(Parquet(Clock(1), headings), EVENT))

    @property
    def is_whole(self) -> bool:
        return self.began_with_the_run and not self.rows.lost

    def with_fitted(self, rows: ArrayTable) -> "History":
        """Add a fit's sorted rows. Those that await their value stay apart, as they soon change."""
        is_awaited = are_awaited(rows)
        rows = rows.assign(given=np.zeros(len(rows), int), valued=np.where(is_awaited, AWAITED, 0))
        table = self.rows.appended(rows[~is_awaited]).appended(rows[is_awaited])
        return replace(self, rows=table)

    def between(
        self, schema: Schema, first: int = EARLIEST, last: int = LATEST, ids: Objects | None = None
    ) -> ArrayTable:
        return self.rows.between(no_rows(schema), first, last, ids)

    def dealt(self, count: int) -> list[Table]:
        """Return the rows in chunks of whole series, as a large table is dealt."""
        chunks = [replace(self.rows, parts=())] * count
        for rows in self.rows.each_part():
            codes, ids = pd.factorize(rows.unique_id)
            numbers = np.array([crc32(name.encode()) % count for name in ids])[codes]
            for number in np.unique(numbers).tolist():
                chunks[number] = chunks[number].appended(rows[numbers == number]).packed()
        return [chunk for chunk in chunks if chunk.parts]


def no_rows(schema: Schema) -> ArrayTable:
    """Return the columns of a history."""
    layout = schema.layout
    covariates = {
        covariate_key(name): np.empty(0, object if name in layout.categorical else float)
        for name in layout.covariates
    }
    whole = np.empty(0, np.int64)
    rows = ArrayTable(unique_id=objects([]), ds=whole, y=np.empty(0), **covariates)
    return rows.assign(given=whole, valued=whole)


def rows_of(frame: pd.DataFrame, schema: Schema) -> ArrayTable:
    """Return a copy of a long frame's ids, times and values, and of the covariates that it has."""
    codes, ids = pd.factorize(frame.unique_id)
    columns = {
        "unique_id": objects(map(str, ids))[codes],
        "ds": schema.clock.encode(frame.ds),
        "y": frame.y.to_numpy(float, copy=True),
    }
    for encoding in schema.past + schema.future + schema.static:
        key = covariate_key(encoding.name)
        if key in frame and encoding.name in schema.layout.categorical:
            codes, labels = pd.factorize(frame[key])
            columns[key] = objects([*labels, NO_LABEL if encoding.blank else None])[codes]
        elif key in frame:
            columns[key] = frame[key].to_numpy(float, copy=True)
    return ArrayTable(**columns)


def frame_of(rows: ArrayTable, clock: Clock) -> pd.DataFrame:
    """Return rows as the reader's long frame."""
    codes, ids = pd.factorize(rows.unique_id, sort=True)
    columns = {
        "unique_id": pd.Categorical.from_codes(codes, ids),
        "ds": clock.decode(rows.ds),
        "y": rows.y,
    }
    for key in covariates_in(rows):
        column = getattr(rows, key)
        if column.dtype == object:
            column = np.where(pd.isna(column) | (column == NO_LABEL), np.nan, column)
        columns[key] = column
    return pd.DataFrame(columns, copy=False)


def delivery_of(rows: ArrayTable, schema: Schema) -> Delivery:
    """Encode sorted rows that have all of a history's columns."""
    delivery = schema.encode(frame_of(rows, schema.clock))
    given = replace(delivery.rows.values, time=rows.ds)
    for encodings, values in (
        (schema.past + schema.static, given.past),
        (schema.future, given.future),
    ):
        for encoding, block in blocks_of(encodings):
            if encoding.blank:
                values[pd.isna(getattr(rows, covariate_key(encoding.name))), block] = np.nan
    return Delivery(delivery.ids, delivery.rows.with_values(given))


def covariates_in(rows: ArrayTable) -> list[str]:
    return [name for name, _ in rows.items() if name.startswith(covariate_key(""))]


def spans_of(rows: ArrayTable) -> Spans:
    """Return where each series stands among sorted rows."""
    last_rows = np.flatnonzero(rows.only(["unique_id"]).ends_a_run())
    return Spans(np.diff(last_rows, prepend=-1))


def are_awaited(rows: ArrayTable) -> BoolArray:
    """Mark the sorted rows that come after their series' last value."""
    is_blank = np.isnan(rows.y)
    if not is_blank.any():
        return is_blank
    spans = spans_of(rows)
    return spans.place > spans.each(spans.last_marked(~is_blank))
