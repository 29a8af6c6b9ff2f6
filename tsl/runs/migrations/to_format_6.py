"""Format 6 has a history. An older run's begins with the rows of its journal, if it had one."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from datamodules.notes import collected_notes
from datamodules.numerics.array_table import ArrayTable
from tsl.runs.codec import Record, remade
from tsl.runs.migrations.to_format_3_models import record
from tsl.runs.migrations.to_format_5 import state_in
from tsl.runs.migrations.to_format_6_holidays import with_days
from tsl.runs.packing import Packed

ROW = ("unique_id", "ds")
HEADINGS = {"given": "_given", "valued": "_valued", "rank": "_rank"}
OWN_MODULE = "own module"


def table(clock: Record, key: tuple[str, ...], parts: list[Record], headings: dict) -> Record:
    parquet = record("parquet", clock=clock, headings=headings)
    return record("table", parquet=parquet, key=key, parts=tuple(parts))


def headings_of(names: Sequence[str], taken: Sequence[str]) -> dict[str, str]:
    return {f"x:{name}": f"{name} (covariate)" if name in taken else name for name in names}


def log_of(old: Record | None, clock: Record, level: float) -> Record:
    parts: dict[str, list[Record]] = {"forecasts": [], "actuals": []}
    for part in old.fields["parts"] if old else ():
        kept = {name: value for name, value in part.fields.items() if name != "kind"}
        parts[part.fields["kind"]].append(Record("table-part", kept))
    forecasts = table(clock, ("unique_id", "cutoff", "ds"), parts["forecasts"], {})
    actuals = table(clock, ROW, parts["actuals"], {})
    return record("published", forecasts=forecasts, actuals=actuals, level=level)


def decoded(encodings: tuple[Record, ...], values: np.ndarray) -> dict[str, np.ndarray]:
    """Return covariates that give these encoded columns again."""
    columns = {}
    start = 0
    for encoding in (one.fields for one in encodings):
        is_number = encoding["mean"] is not None
        width = is_number + len(encoding["categories"]) + 2 * encoding.get("compass", False)
        own = values[:, start : start + width].astype(float)
        start += width
        if is_number:
            column = own[:, 0] * encoding["deviation"] + encoding["mean"]
            for place, code in enumerate(encoding["categories"], 1):
                column[own[:, place] == 1] = code
        else:
            labels = np.array([*encoding["categories"], "", None], object)
            is_none = (own == 0).all(axis=1) & encoding.get("blank", False)
            column = labels[np.c_[own == 1, is_none, np.ones(len(own), bool)].argmax(axis=1)]
        columns[f"x:{encoding['name']}"] = column
    return columns


def rows_of(delivery: Record, update: int, schema: dict) -> ArrayTable:
    if delivery.tag == "packed":
        delivery = Packed(**delivery.fields).unpacked(Record)
    lengths = delivery.fields["rows"].fields["lengths"]
    given = delivery.fields["rows"].fields["values"].fields
    return ArrayTable(
        unique_id=delivery.fields["ids"].repeat(lengths),
        ds=given["time"],
        y=given["y"],
        **decoded(schema["past"] + schema.get("static", ()), given["past"]),
        **decoded(schema["future"], given["future"]),
        given=np.full(len(given["y"]), update),
        valued=np.where(np.isnan(given["y"]), -1, update),
    )


def journal_part(updates: list[Record], schema: dict) -> Record:
    """Each row once: with the first update that gave it, and the last that gave each cell."""
    tables = (rows_of(update, number, schema) for number, update in enumerate(updates, 1))
    groups = pd.concat(rows.to_frame() for rows in tables).groupby(list(ROW))
    frame = groups.last().assign(given=groups.given.min()).reset_index()
    categorical = {f"x:{name}" for name in schema["layout"].fields["categorical"]}
    columns = {
        name: column.to_numpy(object, na_value=None)
        if name in ("unique_id", *categorical)
        else column.to_numpy()
        for name, column in frame.items()
    }
    times = {"first": int(frame.ds.min()), "last": int(frame.ds.max())}
    return record("table-part", number=1, rows=len(frame), **times, source=ArrayTable(**columns))


def history_of(updates: list[Record], schema: dict) -> Record:
    layout = schema["layout"].fields
    taken = (*ROW, "y", "cutoff", *HEADINGS.values())
    names = layout["past"] + layout["future"] + layout.get("static", ())
    headings = HEADINGS | headings_of(names, taken)
    parts = [journal_part(updates, schema)] if updates else []
    return record(
        "history",
        rows=table(schema["clock"], ROW, parts, headings),
        events=table(record("clock", step=1), (*ROW, "rank"), [], headings),
        updates=len(updates),
        began_with_the_run=False,
    )


def with_history(corrector: dict) -> Record:
    clock = next(iter(corrector["ledgers"].values())).fields["clock"]
    known = corrector.get("known")
    key = (*ROW, "cutoff", "model")
    names = [encoding.fields["name"] for encoding in known.fields["encodings"]] if known else []
    history = record(
        "corrector-history",
        actuals=table(clock, ROW, [], {}),
        forecasts=table(clock, key, [], headings_of(names, (*key, "forecast"))),
        began_with_the_fit=False,
    )
    return Record("corrector", corrector | {"history": history})


def with_own_module(config: dict, model: Record) -> dict:
    """Up to format 3, a user's module was recorded as the default model."""
    while isinstance(inner := model.fields.get("model"), Record):
        model = inner
    is_own = model.fields.get("name") == OWN_MODULE and config["model"] == "lstm"
    return config | {"model": f"<{OWN_MODULE}>"} if is_own else config


def first_level(config: dict) -> float:
    level = config["level"]
    return float(level[0] if isinstance(level, list) else str(level).split(",")[0])


def since_the_fit(content: dict[str, Any], schema: dict) -> dict[str, Any]:
    updates: list[Record] = []
    snapshots = []
    for chapter in content["journal"].fields["chapters"] if "journal" in content else ():
        snapshots.append(
            record("snapshot", update=len(updates) + 1, shards=chapter.fields["shards"])
        )
        updates += chapter.fields["updates"]
    edges = state_in(content["shards"][0].fields)["edges"].fields
    return {
        "history": history_of(updates, schema),
        "snapshots": tuple(snapshots),
        "is_updated": bool(updates or edges["since_fit"].any()),
    }


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    def renewed(tag: str, fields: dict[str, Any]) -> Record:
        return with_days(fields) if tag == "holidays" else Record(tag, fields)

    with collected_notes():  # each once
        content = remade(content, renewed)
    if "state" in content:
        return content | {"state": with_history(content["state"].fields)}
    if "config" not in content:  # a shard's file
        return content
    predictor = content["predictor"].fields
    schema = predictor["schema"].fields
    config = with_own_module(json.loads(content["config"]), predictor["pipeline"].fields["model"])
    if "backtest" not in content:
        backtest = Packed.of({name: content[name] for name in ("outcomes", "predictions")})
        content["backtest"] = Record("packed", vars(backtest))
    no_times = np.empty(0, int)
    no_names = np.empty(0, object)
    before_these_parts = {
        "happenings": record(
            "happenings", ids=no_names, kinds=no_names, time=no_times, until=no_times
        ),
        "head_shares": record("head-shares", time=no_times, share=np.empty(0)),
        "retired": (),
    }
    log = log_of(content.get("log"), schema["clock"], first_level(config))
    kept = {name: value for name, value in content.items() if name != "journal"}
    changed = {"config": json.dumps(config), "log": log}
    return before_these_parts | kept | since_the_fit(content, schema) | changed
