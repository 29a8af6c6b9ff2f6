"""In format 4 a series' state holds its own parameters too, which format 3 kept in the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tsl.runs.codec import Record
from tsl.runs.migrations.to_format_3_models import record

# For a model that is written for one series: the field that has each series' parameters.
OWN_PARAMETERS = {
    "per-series": "models",
    "linear": "scales",
    "network": "normalisers",
    "covariance": "units",
}


def objects(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object)


def column(records: Sequence[Record], name: str) -> np.ndarray:
    return np.array([part.fields[name] for part in records])


def ragged(tables: Sequence[Record]) -> Record:
    """Join one table of rows for each series."""
    names = list(tables[0].fields)
    columns = {name: np.concatenate([table.fields[name] for table in tables]) for name in names}
    lengths = np.array([len(table.fields[names[0]]) for table in tables])
    return record("ragged", lengths=lengths, values=Record(tables[0].tag, columns))


def by_id(names: Sequence[str], values: Any) -> Record:
    return record("by-id", ids=objects(names), values=values)


def smoother_state(forms: Sequence[Record], components: Sequence[Record], period: int) -> Record:
    rates = ("alpha", "beta", "gamma", "damping", "multiplies")
    seasons = [own.fields["season"] for own in components]
    return record(
        "smoother-state",
        seasonal=np.array([len(season) > 1 for season in seasons]),
        level=column(components, "level"),
        slope=column(components, "slope"),
        season=np.array([np.broadcast_to(season, period) for season in seasons]),
        **{name: column(forms, name) for name in rates},
    )


def scales_of(scales: Sequence[Record]) -> Record:
    return record("tabular-scales", **{n: column(scales, n) for n in ("mean", "unit", "number")})


def is_croston(model: Record) -> bool:
    parts = model.fields["models"].values() if model.tag == "per-series" else ()
    return any(part.tag == "croston" for part in parts)


def demand_of(models: Sequence[Record], states: Sequence[Record | None]) -> Record:
    """A series had either Croston's model or the naive one. With no state it is at its start."""
    rows = []
    for model, state in zip(models, states, strict=True):
        own = model.fields
        if model.tag != "croston":
            last = state.fields["values"][-1] if state else np.nan
            rows.append((True, True, 1.0, last, 1.0, 0))
            continue
        tsb = own["variant"] == "TSB"
        start = {"size": own["size"], "frequency": own["chance"] ** (1 if tsb else -1), "waited": 0}
        now = state.fields if state else start
        rows.append((tsb, False, own["factor"], now["size"], now["frequency"], now["waited"]))
    names = ("tsb", "naive", "factor", "size", "frequency", "waited")
    return Record("demand", dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def model_of(model: Record) -> Record:
    if is_croston(model):
        models = model.fields["models"]
        return record(
            "croston", first=by_id(models, demand_of(list(models.values()), [None] * len(models)))
        )
    own = dict(model.fields)
    if model.tag in ("logged", "with-effects", "with-neighbours", "coarse"):
        own["model"] = model_of(own["model"])
    match model.tag:
        case "with-effects":
            effects = own["effects"].fields
            table = by_id(effects["by_series"], np.array(list(effects["by_series"].values())))
            own["effects"] = Record("effects", effects | {"by_series": table})
        case "ensemble":
            own.pop("absent", None)
            own["costly"] = tuple(
                n
                for n, m in own["members"].items()
                if m.tag == "chronos" and m.fields.get("most_answers") is not None
            )
            own["members"] = {name: model_of(member) for name, member in own["members"].items()}
        case "chronos":
            own.pop("most_answers", None)
        case "smoothers":
            forms = list(own["forms"].values())
            starts = [form.fields["start"] for form in forms]
            own["forms"] = by_id(own["forms"], smoother_state(forms, starts, own["period"]))
        case "tabular":
            own["scales"] = by_id(own["scales"], scales_of(list(own["scales"].values())))
    return Record(model.tag, own)


def subset(model: Record, names: Sequence[str], states: Sequence[Record | None]) -> Record:
    present = np.array([state is not None for state in states])
    served = [name for name, has_one in zip(names, present, strict=True) if has_one]
    state = state_of(model, served, list(filter(None, states))) if served else None
    return record("subset", present=present, state=state)


def remembered(state: Record, design: dict[str, Any]) -> Record:
    """Only the covariates that are compared with their own past are kept."""
    past = state.fields["past"].take(design["compared_past"], axis=1)
    future = state.fields["future"]
    if future.shape[1] > len(design["compared_future"]):
        future = future.take(design["compared_future"], axis=1)
    return record("remembered", y=state.fields["y"], past=past, future=future)


def state_of(model: Record, names: Sequence[str], states: Sequence[Record]) -> Record:
    own = model.fields

    def parts(name: str) -> list[Any]:
        return [state.fields[name] for state in states]

    if is_croston(model):
        return demand_of([own["models"][name] for name in names], states)
    match model.tag:
        case "logged":
            return state_of(own["model"], names, states)
        case "with-effects":
            effects = np.array([own["effects"].fields["by_series"][name] for name in names])
            return record("effects-state", own=effects, inner=state_of(own["model"], names, states))
        case "ensemble":
            pairs = zip(own["members"].values(), zip(*parts("members"), strict=True), strict=True)
            members = tuple(subset(member, names, of_member) for member, of_member in pairs)
            return record("ensemble-state", members=members)
        case "with-neighbours":
            inner = state_of(own["model"], names, parts("inner"))
            return record("neighbour-state", inner=inner, carried=objects(parts("carried")))
        case "coarse":
            inner = state_of(own["model"], names, parts("inner"))
            return record("coarse-state", inner=inner, still_open=objects(parts("still_open")))
        case "smoothers":
            return smoother_state([own["forms"][name] for name in names], states, own["period"])
        case "tabular":
            scales = scales_of([own["scales"][name] for name in names])
            rows = ragged([remembered(state, own["design"].fields) for state in states])
            return record("tabular-state", scales=scales, rows=rows)
    parameters = objects([parameters_of(model, name) for name in names])
    return record("each-state", own=parameters, carried=objects(states))


def parameters_of(model: Record, name: str) -> Record | None:
    if model.tag == "regression":
        units = model.fields["basis"].fields["units"][name]
        departures = model.fields["departures"].get(name, ())
        return record("regression-own", units=units, departures=departures)
    return model.fields[OWN_PARAMETERS[model.tag]][name] if model.tag in OWN_PARAMETERS else None
