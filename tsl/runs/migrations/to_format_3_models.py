"""Format 2 stored the models' parameters and states as bare arrays and tuples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsl.runs.codec import Record


def record(tag: str, /, **fields: Any) -> Record:
    return Record(tag, fields)


def components(values: np.ndarray) -> Record:
    level, slope = values[:2].tolist()
    return record("components", level=level, slope=slope, season=values[2:])


def units_by_series(scales: dict[str, tuple[float, float]]) -> dict[str, Record]:
    """These models never read the usual move, so the deviation stands in for it."""
    return {
        name: record("units", mean=mean, deviation=deviation, move=deviation)
        for name, (mean, deviation) in scales.items()
    }


def arima(orders: Any, **kept: Any) -> Record:
    (p, d, q), (*_, period) = orders
    return record("arima", orders=record("arima-orders", p=p, d=d, q=q, period=period), **kept)


def holt_winters(initial: np.ndarray, **kept: Any) -> Record:
    return record("holt-winters", start=components(initial), **kept)


def smoother_form(values: np.ndarray) -> Record:
    rates = dict(zip(("alpha", "beta", "gamma", "damping"), values[:4].tolist(), strict=True))
    return record(
        "smoother-form", **rates, multiplies=bool(values[4]), start=components(values[5:])
    )


def smoothers(forms: dict[str, np.ndarray], **kept: Any) -> Record:
    return record("smoothers", forms={name: smoother_form(f) for name, f in forms.items()}, **kept)


def trend_arma(tests: dict[str, Any], **kept: Any) -> Record:
    return record("trend-arma", tests=Record("trend-tests", tests), **kept)


def design(basis: str, scales: dict[str, tuple[float, float, float]], **kept: Any) -> Record:
    units = {
        name: record("units", mean=mean, deviation=deviation, move=move)
        for name, (move, mean, deviation) in scales.items()
    }
    return record("regression-basis", kind=basis, units=units, **kept)


def regression(design: Record, pooled: Any, own: Any) -> Record:
    return record("regression", basis=design, pooled=pooled, departures=own)


def linear(scales: dict[str, tuple[float, int]], **kept: Any) -> Record:
    named = {
        name: record("linear-scale", unit=unit, lag=lag) for name, (unit, lag) in scales.items()
    }
    return record("linear", scales=named, **kept)


def covariance(scales: Any, **kept: Any) -> Record:
    return record("covariance", units=units_by_series(scales), context=6, **kept)


def chronos(pretrained: str) -> Record:
    return record("chronos", pretrained=pretrained, context=2048)


def with_effects(model: Record, effects: Any, product: bool, passed_on: int, **kept: Any) -> Record:
    effects = record("effects", by_series=effects, multiplies=product, **kept)
    return record("with-effects", model=model, effects=effects)


def with_neighbours(model: Record, neighbours: Any, scales: Any) -> Record:
    neighbourhood = record("neighbourhood", neighbours=neighbours, units=units_by_series(scales))
    return record("with-neighbours", model=model, neighbourhood=neighbourhood)


REWRITTEN: dict[str, Callable[..., Record]] = {
    "Arima": arima,
    "Chronos": chronos,
    "Covariance": covariance,
    "Design": design,
    "HoltWinters": holt_winters,
    "Linear": linear,
    "Regression": regression,
    "Smoothers": smoothers,
    "TrendArma": trend_arma,
    "WithEffects": with_effects,
    "WithNeighbours": with_neighbours,
}

# For a model whose state was a tuple: the state's tag, and the names of its parts.
TUPLES = {
    "arima": ("kalman-state", "rows_seen mean covariance"),
    "croston": ("demand-state", "size frequency waited"),
    "linear": ("linear-state", "y past"),
    "trend-arma": ("standing-forecast", "rows_seen residuals"),
}


def state_of(model: Record, series: str, state: Any) -> Record | None:
    """Return the bare state of a migrated model as a record."""
    if state is None:
        return None
    if model.tag in TUPLES:
        tag, names = TUPLES[model.tag]
        return Record(tag, dict(zip(names.split(), state, strict=True)))
    match model.tag:
        case "per-series":
            return state_of(model.fields["models"][series], series, state)
        case "logged" | "with-effects":
            return state_of(model.fields["model"], series, state)
        case "ensemble":
            pairs = zip(model.fields["members"].values(), state, strict=True)
            members = tuple(state_of(member, series, part) for member, part in pairs)
            return record("ensemble-state", members=members)
        case "with-neighbours":
            inner, carried = state
            rows = tuple(record("observations", time=time, y=y) for time, y in carried)
            inner = state_of(model.fields["model"], series, inner)
            return record("neighbour-state", inner=inner, carried=rows)
        case "coarse":
            inner, (numbers, values) = state
            rows_left = record("open-period", numbers=numbers, values=values)
            inner = state_of(model.fields["model"], series, inner)
            return record("coarse-state", inner=inner, still_open=rows_left)
        case "network":
            return record("network-state", track=state)
        case "ses":
            return record("level", value=state)
        case "holt-winters" | "smoothers":
            return components(state)
    return record("recent-rows", values=state)
