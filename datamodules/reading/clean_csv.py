"""Arrow's quick reading of a large, clean CSV. Any doubt sends it through the stages."""

import re
from collections.abc import Collection

import pandas as pd

from datamodules.reading.cells import folded

SMALLEST = 1_000_000  # bytes
HEADER = re.compile(rb'(\xef\xbb\xbf)?("?[A-Za-z_][\w .-]*"?)(,"?[A-Za-z_][\w .-]*"?)+\r?\n')


def clean_frame(raw: bytes, labels: Collection[str] = ()) -> pd.DataFrame | None:
    """Return the table with its times parsed, or None if it is small or not plainly written.

    All other cells stay text, as the stages would give them: 007, 1.10 and a meter's 20 digits may
    be ids. So do the dates in the columns that flags name as `labels`.
    """
    if len(raw) < SMALLEST or not HEADER.match(raw) or b"'" in raw:
        return None
    import pyarrow
    from pyarrow import csv, types

    def holds_dates(kind: pyarrow.DataType) -> bool:
        return types.is_date(kind) or (types.is_timestamp(kind) and not kind.tz)

    try:
        head = raw[: raw.rfind(b"\n", 0, SMALLEST) + 1]
        schema = csv.read_csv(pyarrow.BufferReader(head)).schema
        times = time_names([column.name for column in schema if holds_dates(column.type)], labels)
        if not times or len(set(schema.names)) < len(schema):
            return None
        repeated_text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
        kinds = {
            column.name: repeated_text if types.is_string(column.type) else pyarrow.string()
            for column in schema
        }
        kinds |= dict.fromkeys(times, pyarrow.timestamp("us"))
        options = csv.ConvertOptions(column_types=kinds)
        table = csv.read_csv(pyarrow.BufferReader(raw), convert_options=options)
    except (pyarrow.ArrowException, UnicodeError):
        return None
    if any(table[name].null_count for name in times):
        return None
    frame = table.to_pandas(self_destruct=True, split_blocks=True)
    return frame.set_axis(pd.RangeIndex(2, len(frame) + 2))


def time_names(dated: list[str], labels: Collection[str]) -> list[str]:
    """Return the columns of dates that can only be times. One of several may be an id."""
    times = dated if len(dated) == 1 else [name for name in dated if name in ("ds", "cutoff")]
    return [name for name in times if folded(name) not in map(folded, labels)]
