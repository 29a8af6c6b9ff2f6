"""JSON as a frame: a list of records, one record a line, or an object of columns."""

import json
import re
from typing import Any

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.reading.packed import gluonts_frame, holds_whole_series

START = re.compile(
    r'\s*(\{\s*["}]|\[\s*([\[{\]]|"[^"\n]*"\s*[,\]]|-?\d[\d.eE+-]*\s*,.*\]\s*$))', re.DOTALL
)


def json_in(text: str) -> str:
    """Return the text without opening comments or a code fence if it is JSON, or else ""."""
    opening = re.match(r"(\s*+(//|#|```).*\n)*+", text)
    start = opening.end() if opening else 0
    return text[start:].rstrip().removesuffix("```") if START.match(text, start) else ""


def check_depth(text: str, name: str) -> None:
    """Count brackets outside strings first: the parser would recurse until it failed."""
    bare = re.sub(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', "", text).encode("ascii", "ignore")
    signs = np.frombuffer(bare.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    depth = 0
    for part in np.array_split(signs, 1 + len(signs) // 1_000_000):
        depths = depth + np.where(np.isin(part, list(b"[{")), 1, -1).cumsum()
        if depths.max(initial=0) > limits.JSON_DEPTH:
            raise InputError(
                f"{name}: is JSON nested over {limits.JSON_DEPTH} levels deep; export it as a "
                "list of records."
            )
        depth = depths[-1] if len(depths) else depth


def tables_in(node: Any, path: str = "") -> dict[str, Any]:
    """Return the parts that could be a table, by their path."""
    if isinstance(node, list) and node:
        if len(node) <= 2 and isinstance(node[-1], list) and isinstance(node[0], dict):
            return tables_in(node[-1], path)  # a page's description, then its records
        return {path: node}
    if not isinstance(node, dict) or not node:
        return {}
    lists = [
        v for v in node.values() if isinstance(v, list) and v and not isinstance(v[0], dict | list)
    ]
    if len(lists) > 1 and len({len(values) for values in lists}) == 1:
        return {path: {key: v for key, v in node.items() if any(v is values for values in lists)}}
    if all(
        isinstance(v, dict) and not any(isinstance(w, dict | list) for w in v.values())
        for v in node.values()
    ):
        keys = {tuple(v) for v in node.values()}
        if len(keys) == 1 and len(node) > len(keys.pop()):  # records under their times
            return {path: [{"date": key} | record for key, record in node.items()]}
        if len({len(v) for v in node.values()}) == 1 and len(node) > 1:  # columns under their names
            return {path: {key: list(column.values()) for key, column in node.items()}}
    return {
        place: found
        for key, v in node.items()
        for place, found in tables_in(v, f"{path}.{key}".lstrip(".")).items()
    }


def json_frame(text: str, wanted: str | None, name: str) -> pd.DataFrame:
    check_depth(text, name)
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in text.split("\n") if line.strip()]
    except ValueError as error:
        raise InputError(f"{name}: is not valid JSON ({error}); export it again.") from None
    for series in (content, [content]):
        if holds_whole_series(series):
            return gluonts_frame(series, name)
    tables = tables_in(content)
    sizes = {
        path: len(next(iter(t.values())) if isinstance(t, dict) else t)
        for path, t in tables.items()
    }
    large = [path for path in tables if 10 * sizes[path] > max(sizes.values())]
    if not tables and isinstance(content, dict) and content:  # a single record
        return pd.json_normalize(content).map(plain_value)
    if wanted not in tables and len(large) != 1:
        raise InputError(
            f"{name}: holds {len(large)} lists of records ({some(large)}); pick one with --sheet, "
            "or export it again."
        )
    rows = tables[path := wanted if wanted in tables else large[0]]
    log.info(f"{name}: read as JSON" + f' from "{path}"' * bool(path) + ".")
    if (
        isinstance(rows, list)
        and len({type(row) if isinstance(row, dict | list) else None for row in rows}) > 1
    ):
        raise InputError(f"{name}: its JSON list mixes records with other things; export it again.")
    if isinstance(rows, list) and isinstance(rows[0], dict):
        limits.check_size(
            len({key for row in rows for key in row}) * len(rows), 10 * limits.ROWS, "cells", name
        )
        frame = pd.json_normalize(rows)
    else:
        if isinstance(rows, list) and all(isinstance(row, list) for row in rows):
            widest = max(map(len, rows))
            limits.check_size(widest * len(rows), 10 * limits.ROWS, "cells", name)
            rows = [row + [None] * (widest - len(row)) for row in rows]
        frame = pd.DataFrame(rows)
        names = content.get("columns") if isinstance(content, dict) else None
        if isinstance(names, list) and len(names) == frame.shape[1]:
            frame.columns = list(map(str, names))
    return frame.apply(lambda column: column.map(plain_value) if column.dtype == object else column)


def plain_value(value: Any) -> Any:
    return str(value) if isinstance(value, list | dict) else value
