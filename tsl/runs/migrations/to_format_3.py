"""Format 2 stored the classes' own names, and left out the constants that their states rely on.

Each function is given one record's fields, with all that is inside them already migrated.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tsl.runs.codec import Record, remade
from tsl.runs.migrations import to_format_3_models
from tsl.runs.migrations.to_format_3_models import record, state_of

ADDED_WITHIN_FORMAT_2: dict[str, dict[str, Any]] = {
    "Layout": {"slots": 0},
    "OnlineHead": {"pace": 1},
    "WithEffects": {"product": False},
}
# Records that kept their fields.
RETAGGED = {
    "Clock": "clock",
    "Columns": "backtest-columns",
    "Croston": "croston",
    "Encoding": "encoding",
    "ErrorHead": "fixed-head",
    "Extent": "extent",
    "Layout": "layout",
    "LeastSquares": "least-squares",
    "Levels": "levels",
    "Limits": "limits",
    "Logged": "logged",
    "Memory": "online-memory",
    "MovingAverage": "moving-average",
    "Coarse": "coarse",
    "Neural": "network",
    "PerSeries": "per-series",
    "Recency": "recency",
    "Rows": "rows",
    "Schema": "schema",
    "SeasonalNaive": "seasonal-naive",
    "Shape": "shape",
    "Sizes": "network-sizes",
    "Smoothing": "ses",
    "Stack": "ensemble",
    "Track": "track",
    "Varx": "varx",
}
EXPERTS = (
    ("ar", 1.0, 8.0),
    ("few", 1.0, 4.0),
    ("few", 0.98, 2.0),
    ("all", 0.9998, 16.0),
    ("all", 0.999, 16.0),
)
GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96, 1001]


def holidays(**kept: Any) -> Record:
    return record("holidays", offsets=(0, -1, 1), **kept)


def normaliser(**kept: Any) -> Record:
    return record(
        "normaliser", window=16, loc_weight=0.9, scale_weight=0.5, scale_floor=0.25, **kept
    )


def edge(last: Record, recent: tuple[np.ndarray, ...], **kept: Any) -> Record:
    time, y = recent or (last.fields["time"], last.fields["y"])
    return record("edge", last=last, recent=record("observations", time=time, y=y), **kept)


def screen(scale: tuple[float, float], former: tuple[float, float], **kept: Any) -> Record:
    def shift(offset: float, factor: float) -> Record:
        return record("level-shift", offset=offset, factor=factor)

    return record("outlier-filter", scale=shift(*scale), former=shift(*former), **kept)


def outcome(
    widths: np.ndarray | None, bounds: np.ndarray | None, events: Any, **kept: Any
) -> Record:
    if bounds is None and widths is not None:
        forecast = (kept["y"] - kept["corrected"])[kept["start"] :]
        bounds = np.array([forecast - widths, forecast + widths])
    events = tuple(record("event", time=time, kind=kind) for time, kind in events)
    return record("outcome", bounds=bounds, events=events, **kept)


def watch(sums: np.ndarray, model: np.ndarray, **kept: Any) -> Record:
    noise, mean, deviation = model[-3:].tolist()
    reference = record(
        "drift-reference", coefficients=model[:-3], noise=noise, mean=mean, deviation=deviation
    )
    return record("drift-detector", products=sums, reference=reference if noise else None, **kept)


def new_watch() -> Record:
    recent = np.full(40, np.nan)
    return watch(np.zeros((5, 5)), np.zeros(7), recent=recent, cusums=np.zeros((2, 3)), next_fit=60)


def learner(products: Any, losses: Any, gains: Any) -> Record:
    def tally(finished: np.ndarray, unfinished: np.ndarray) -> Record:
        return record("tally", finished=finished, unfinished=unfinished)

    finished, unfinished = gains  # the finished columns were the gain, its square and the blocks
    return record(
        "learner",
        products=tally(*products),
        losses=tally(*losses),
        gains=tally(finished[:, :1], unfinished),
        squared_gains=tally(finished[:, 1:2], np.zeros(1)),
        blocks=tally(finished[:1, 2:], np.zeros(1)),
    )


def online_head(period: int, order: int, pace: int, own: tuple[str, ...], **kept: Any) -> Record:
    seasons_back = (1, 2, 3, 7, 14) if period <= 48 * pace else (1, 2)
    design = record(
        "online-design",
        period=period,
        order=order,
        pace=pace,
        seasons_back=seasons_back if 1 < period <= 400 else (),
        scale_rows=128,
        mean_rows=(16, 64),
        largest=6.0,
    )
    experts = tuple(
        record("expert", regressors=regressors, memory=memory, ridge_rows=rows)
        for regressors, memory, rows in (EXPERTS[:1] if kept["fixed"] else EXPERTS)
    )
    return record(
        "online-head",
        design=design,
        experts=experts,
        groups=np.union1d(GROUPS[:48], (GROUPS - 1) * pace + 1),
        own_pools=own,
        loss_memory=0.996,
        gain_memories=(0.999, 0.985),
        **kept,
    )


def calibration(quantiles: np.ndarray, below: np.ndarray | None, **kept: Any) -> Record:
    table = np.array([quantiles if below is None else below, quantiles])
    return record("calibration", table=table, learning_rate=0.01, coverage_step=0.001, **kept)


def tracker(
    asked: np.ndarray,
    centres: np.ndarray,
    widths: np.ndarray,
    below: np.ndarray | None,
    **spread: Any,
) -> Record:
    return record(
        "conformal-state",
        spread=record("spread", **spread),
        asked=asked,
        open_points=centres,
        open_widths=np.array([widths if below is None else below, widths]),
    )


def cursor(tracker: Record, extent: Any, screen: Any, watch: Any, **kept: Any) -> Record:
    """The model's state is still bare: only `stream` can tell which model it belongs to."""
    unbounded = record("extent", low=-math.inf, high=math.inf, last=math.nan, rows=0, whole=False)
    return record(
        "series-state",
        outlier_filter=screen,
        extent=extent or unbounded,
        conformal=tracker,
        drift=watch or new_watch(),
        **kept,
    )


def engine(period: int, peaks: Any, **kept: Any) -> Record:
    return record("pipeline", cleaning=record("cleaning", period=period, peaks=peaks), **kept)


def stream(engine: Record, cursors: dict[str, Record], **kept: Any) -> Record:
    known = engine.fields["head"].fields["alpha"]
    states = {}
    for name, state in cursors.items():
        model = engine.fields["model"] if name in known else record("moving-average", window=1)
        model_state = state_of(model, name, state.fields["model"])
        states[name] = Record(state.tag, state.fields | {"model": model_state})
    return record("predictor", pipeline=engine, states=states, since_fit={}, **kept)


def folded(watch: Record, **kept: Any) -> Record:
    return record("settled", drift=watch, **kept)


def book(folded: Any, alarms: Any, **kept: Any) -> Record:
    alarms = tuple(
        record("alarm", series=series, time=time, kind=kind) for series, time, kind in alarms
    )
    return record("ledger", settled=folded, alarms=alarms, **kept)


def corrector(books: Any, alarms: Any, **kept: Any) -> Record:
    keys = ("model", "series", "time", "kind")
    alarms = tuple(
        Record("corrector-alarm", dict(zip(keys, alarm, strict=True))) for alarm in alarms
    )
    return record("corrector", ledgers=books, alarms=alarms, **kept)


REWRITTEN: dict[str, Callable[..., Record]] = {
    "Book": book,
    "Calibration": calibration,
    "Cursor": cursor,
    "Edge": edge,
    "Engine": engine,
    "Folded": folded,
    "Holidays": holidays,
    "Learner": learner,
    "Normaliser": normaliser,
    "OnlineHead": online_head,
    "Outcome": outcome,
    "Screen": screen,
    "Stream": stream,
    "Tracker": tracker,
    "Watch": watch,
    **to_format_3_models.REWRITTEN,
}


def migrated_record(tag: str, fields: dict[str, Any]) -> Record:
    fields = ADDED_WITHIN_FORMAT_2.get(tag, {}) | fields
    return Record(RETAGGED[tag], fields) if tag in RETAGGED else REWRITTEN[tag](**fields)


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    content = remade(content, migrated_record)
    if "stream" in content:
        return {"predictor": content.pop("stream"), **content}
    return {"settings": content.pop("settings"), "state": corrector(**content)}
