"""Format 3 kept a tree of records for each series. Format 4 keeps arrays across the series.

Each function is given the records of all series, in the order of their `names`.
"""

import json
from typing import Any

import numpy as np

from tsl.runs.codec import Record
from tsl.runs.migrations.to_format_3_models import record
from tsl.runs.migrations.to_format_4_models import (
    column,
    model_of,
    objects,
    ragged,
    subset,
)

WEEK = 7 * 86_400_000_000
MINUTE = 60_000_000
YEAR = 12 * 2_629_746_000_000
NEVER = -(2**62)
CONTEXT = 32


def stacked(tag: str, records: list[Record], **defaults: Any) -> Record:
    """Return a record with an array for each field."""
    parts = [defaults | part.fields for part in records]
    return record(tag, **{name: np.array([part[name] for part in parts]) for name in parts[0]})


def edges_of(names: list[str], edges: list[Record], since_fit: dict[str, Record]) -> Record:
    updates = [since_fit.get(name) for name in names]
    counts = np.array([len(rows.fields["y"]) if rows else 0 for rows in updates])
    recent = [
        rows if rows and count > len(edge.fields["recent"].fields["y"]) else edge.fields["recent"]
        for rows, count, edge in zip(updates, counts, edges, strict=True)
    ]
    return record(
        "edges",
        ids=objects(names),
        last=ragged([edge.fields["last"] for edge in edges]).fields["values"],
        pending=ragged([edge.fields["pending"] for edge in edges]),
        steps_known=column(edges, "steps_known"),
        recent=ragged(recent),
        since_fit=counts,
    )


def filters_of(filters: list[Record | None], cleaning: dict[str, Any], columns: int) -> Record:
    memory = max(
        CONTEXT, 2 * min(cleaning["period"], 60) + 2, max(cleaning["peaks"], default=0) + 1
    )
    unscaled = record("level-shift", offset=0.0, factor=1.0)
    off: dict[str, Any] = {
        "jump": np.inf,
        "positive": False,
        "lag": 1,
        "seen": np.full(memory, np.nan),
        "wild": np.zeros(memory, bool),
        "covariates": np.full((CONTEXT, columns), np.nan, np.float32),
        "last": np.nan,
        "scale": unscaled,
        "former": unscaled,
    }
    parts = [off | (own.fields if own else {}) for own in filters]
    for part in parts:
        for name in ("scale", "former"):
            part[name] = (part[name].fields["offset"], part[name].fields["factor"])
    return record("outlier-filters", **{n: np.array([part[n] for part in parts]) for n in off})


def slots_of(clock: dict[str, Any], period: int) -> int:
    step = clock["step"]
    if (
        clock["dated"]
        and not clock["irregular"]
        and MINUTE <= step <= WEEK // 7
        and not WEEK % step
    ):
        return WEEK // step
    if clock["day_of_month"] and step < YEAR:
        return 12
    return 1 if clock["dated"] else period


def closures_of(closures: list[Record | None], slots: int) -> Record:
    parts = [own.fields if own else {} for own in closures]

    def counted(name: str) -> np.ndarray:
        listed = (np.array(part.get(name, ()), int) for part in parts)
        return np.array([np.bincount(own, minlength=slots) for own in listed], np.int32)

    gates = [gate for part in parts for gate in part.get("gates", ())]
    columns = column(gates, "column").astype(int)
    numbers = ("shortest_run", "shut_after", "ended_after", "run")
    return record(
        "closures",
        nights=counted("nights") > 0,
        streaks=np.array([part.get("streaks") or [0] * slots for part in parts], np.int32),
        run_slots=counted("run_slots"),
        gates=record(
            "ragged",
            lengths=np.array([len(part.get("gates", ())) for part in parts]),
            values=record("gates", column=columns, value=column(gates, "value")),
        ),
        **{name: np.array([part.get(name, 0) for part in parts]) for name in numbers},
    )


def cleaning_state(states: list[dict[str, Any]], cleaning: dict[str, Any], columns: int) -> Record:
    filters = closures = None
    if cleaning.get("peaks") is not None:
        filters = filters_of([state["outlier_filter"] for state in states], cleaning, columns)
    if clock := cleaning.get("clock"):
        slots = slots_of(clock.fields, cleaning["period"])
        closures = closures_of([state.get("closures") for state in states], slots)
    extents = stacked("extents", [state["extent"] for state in states])
    return record("cleaning-state", extents=extents, filters=filters, closures=closures)


def backbone_state(names: list[str], states: list[dict[str, Any]], pipeline: Record) -> Record:
    """A series that the fixed head did not list had the naive forecast."""
    known = pipeline.fields["head"].fields["alpha"]
    pairs = [(name in known, state["model"]) for name, state in zip(names, states, strict=True)]
    last = np.array([np.nan if is_known else own.fields["values"][-1] for is_known, own in pairs])
    modelled = [own if is_known else None for is_known, own in pairs]
    model = subset(pipeline.fields["model"], names, modelled)
    return record("backbone-state", last=last, model=model)


def head_and_state(
    names: list[str], states: list[dict[str, Any]], pipeline: Record, horizon: int
) -> tuple[Record, Record]:
    if online := pipeline.fields["online"]:
        online = Record(online.tag, online.fields | {"learns_before_gaps": False})
        blank = Record(online.tag, online.fields | {"learners": {}, "now": NEVER})
        memories = objects([state["memory"] for state in states])
        learnt = record("online-state", memories=memories, shared=online)
        return record("learning-head", blank=blank), learnt
    fitted = pipeline.fields["head"]
    none = np.zeros((horizon, fitted.fields["order"]))
    alpha = np.array([fitted.fields["alpha"].get(name, none) for name in names])
    errors = np.array([state["errors"] for state in states])
    return record("fixed-stage", fitted=fitted), record("fixed-state", alpha=alpha, errors=errors)


def intervals_of(conformal: list[Record]) -> Record:
    issued = []
    for state in conformal:
        points = state.fields["open_points"]
        made = np.flatnonzero(~np.isnan(points).all(axis=1))
        widths = state.fields["open_widths"].swapaxes(0, 1)[made]
        issued.append(
            record("issued", origin=made - len(points), point=points[made], widths=widths)
        )
    spreads = [state.fields["spread"] for state in conformal]
    return record(
        "conformal-state",
        spread=stacked("spread", spreads, move_share=0.0, last=np.nan),
        asked=column(conformal, "asked"),
        open=ragged(issued),
    )


def detectors_of(detectors: list[Record]) -> Record:
    parts = []
    for detector in detectors:
        own = dict(detector.fields)
        reference = own.pop("reference")
        lacking: dict[str, Any] = dict.fromkeys(("noise", "mean", "deviation"), np.nan)
        lacking["coefficients"] = np.full(len(own["products"]) - 1, np.nan)
        parts.append(Record(detector.tag, own | (reference.fields if reference else lacking)))
    return stacked("drift-detectors", parts)


def holiday_columns(holidays: Record | None) -> int:
    if holidays is None:
        return 0
    own = holidays.fields
    return len(own["offsets"]) * (2 + len(own["names"])) + own.get("working_weekends", False)


def encoded_columns(encodings: tuple[Record, ...]) -> int:
    parts = [encoding.fields for encoding in encodings]
    return sum(
        (part["mean"] is not None) + len(part["categories"]) + 2 * part.get("compass", False)
        for part in parts
    )


def usual_of(names: list[str], usual: dict[str, np.ndarray], last: Record, holidays: int) -> Any:
    """A run without the usual covariates fell back on the last ones."""
    fallback = np.pad(last.fields["future"], [(0, 0), (0, holidays)])
    return np.array([usual.get(name, row) for name, row in zip(names, fallback, strict=True)])


def shard_and_predictor(old: dict[str, Any]) -> tuple[Record, Record]:
    schema = old["schema"].fields
    pipeline = old["pipeline"]
    names = list(old["edges"])
    states = [old["states"][name].fields for name in names]
    edges = edges_of(names, list(old["edges"].values()), old.get("since_fit", {}))
    last = edges.fields["last"]
    holidays = holiday_columns(schema.get("holidays"))
    covariates = encoded_columns(schema["past"] + schema["future"]) + holidays
    head, head_state = head_and_state(names, states, pipeline, schema["horizon"])
    stages = record(
        "pipeline-state",
        cleaning=cleaning_state(states, pipeline.fields["cleaning"].fields, covariates),
        backbone=backbone_state(names, states, pipeline),
        head=head_state,
        intervals=intervals_of([state["conformal"] for state in states]),
        drift=detectors_of([state["drift"] for state in states]),
    )
    no_rows = Record("rows", {name: values[:0] for name, values in last.fields.items()})
    state = record(
        "panel-state",
        edges=edges,
        stages=stages,
        usual=usual_of(names, old.get("usual", {}), last, holidays),
        young=ragged([old.get("young", {}).get(name, no_rows) for name in names]),
    )
    ready = edges.fields["steps_known"] >= schema["horizon"]
    ends = record(
        "ends", ids=objects(names), time=last.fields["time"], y=last.fields["y"], ready=ready
    )
    predictor = record(
        "predictor",
        schema=old["schema"],
        pipeline=pipeline_of(pipeline, head),
        longest=old["longest"],
    )
    return record("shard", ends=ends, content=state), predictor


def pipeline_of(old: Record, head: Record) -> Record:
    """Intervals from before format 3 adapt like any others from here on."""
    kept = {name: value for name, value in old.fields.items() if name != "online"}
    calibration = {k: value for k, value in kept["calibration"].fields.items() if k != "steady"}
    changed = {"model": model_of(kept["model"]), "calibration": Record("calibration", calibration)}
    return Record("pipeline", kept | changed | {"head": head})


def with_usual_pretrained(text: str) -> str:
    """The default was a name, which under `best` meant Chronos-2."""
    config = json.loads(text)
    if config.get("pretrained") == "amazon/chronos-bolt-small":
        config["pretrained"] = "auto"
    return json.dumps(config)


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A corrector is as it was. A run lists the files of its further shards, if it had any."""
    if "predictor" not in content:
        return content
    shard, predictor = shard_and_predictor(content["predictor"].fields)
    files = tuple(content["shards"]["files"].values()) if "shards" in content else ()
    content = content | {"predictor": predictor, "shards": (shard,), "shard_files": files}
    if "config" in content:  # a shard's file has none
        content["config"] = with_usual_pretrained(content["config"])
    return content
