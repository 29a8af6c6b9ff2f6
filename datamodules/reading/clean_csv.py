"""Arrow's quick reading of a large, clean CSV. Any doubt sends it through the stages."""

import re

import pandas as pd

SMALLEST = 1_000_000  # bytes
HEADER = re.compile(rb'(\xef\xbb\xbf)?("?[A-Za-z_][\w .-]*"?)(,"?[A-Za-z_][\w .-]*"?)+\r?\n')


def clean_frame(raw: bytes) -> pd.DataFrame | None:
    if len(raw) < SMALLEST or not HEADER.match(raw) or b"'" in raw:
        return None
    import pyarrow
    from pyarrow import csv, types

    try:
        head = raw[: raw.rfind(b"\n", 0, SMALLEST) + 1]
        schema = csv.read_csv(pyarrow.BufferReader(head)).schema
        kinds = {}
        for column in schema:
            naive = types.is_timestamp(column.type) and not column.type.tz
            if naive or types.is_date(column.type):
                kinds[column.name] = pyarrow.timestamp("us")
            elif types.is_string(column.type):
                kinds[column.name] = pyarrow.dictionary(pyarrow.int32(), column.type)
            else:  # whole numbers stay text, since 007 may be an id
                kinds[column.name] = (
                    column.type if types.is_floating(column.type) else pyarrow.string()
                )
        if len(kinds) < len(schema) or not any(map(types.is_timestamp, kinds.values())):
            return None
        table = csv.read_csv(
            pyarrow.BufferReader(raw), convert_options=csv.ConvertOptions(column_types=kinds)
        )
    except (pyarrow.ArrowException, UnicodeError):
        return None
    dated = [column for column in table.columns if types.is_timestamp(column.type)]
    if any(column.null_count for column in dated):
        return None
    frame = table.to_pandas(self_destruct=True, split_blocks=True)
    return frame.set_axis(pd.RangeIndex(2, len(frame) + 2))
