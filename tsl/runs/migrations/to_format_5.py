"""Format 4 had an online head and a tracking head. Format 5 has one mixture, which they start.

The coefficients go to the new regressors that are most like the old ones, and the shares go to the
proposals that took the old ones' place.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsl.runs.codec import Record, remade
from tsl.runs.migrations.to_format_3_models import record
from tsl.runs.migrations.to_format_5_correctors import migrated_corrector
from tsl.runs.migrations.to_format_5_heads import (
    Columns,
    OldOnlineHead,
    State,
    backlog_of,
    mixture_state,
    ragged_of,
    record_state,
    regressions_state,
    remembered,
    ridge_state,
    within,
)
from tsl.runs.packing import Packed

WEEK = 7 * 86_400_000_000
PROPOSALS = 5  # three regressions, the recent seasons, and the model alone
COMPARED_ROWS = 14
MOST_CANDIDATES = 300
# The tracking head's mixtures of its long and short regression and its follower, and what each
# gained as the model aged.
MIXTURES = (
    np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [1, 1, 0], [0, 2, 0], [0, 1, 1], [0, 0, 2]]) / 2
)
AGE_BONUS = np.array([0, 3, 7, 3, 0, 0, 0])


def tracking_terms(layout: dict, columns: Columns) -> list[dict[str, float]]:
    """Return each of the tracking head's regressors in the new ones."""
    terms: list[dict[str, float]] = [{"last": 1}, {"two": 0.5, "four": 0.5}]
    terms += [{"window": 1}, {"4 windows": 1}, {"12 windows": 1}]
    for period in layout["periods"]:
        median = {f"recent {period}": 1.0}
        usual = {f"usual {period}": 1.0}
        if period == layout["periods"][0] and 4 <= period < 50:
            median = {"median": 1}  # and the mean of eight seasons, which is now of many more:
            usual = {f"moved {period}": 1, "4 windows": 0.5, "12 windows": 0.5, "window": -1}
        terms += [median, usual, {f"moved {period}": 1}, {f"from last {period}": 1}]
        around = f"around {period}" if f"around {period}" in columns.names else f"moved {period}"
        terms += [{around: 1.0}] * (period >= 50)
    terms += [{}, {"bias": 1}]  # the trend has no like
    terms += [{f"member {number}": 1} for number in range(layout["members"])]
    return terms + [{f"covariate {number}": 0.5} for number in range(layout["covariates"])]


def tracking_shares(tracking: dict) -> np.ndarray:
    age = tracking["progress"].fields["rows"] / tracking["past"].fields["fitted_rows"]
    weights = np.exp(tracking["learnt"].fields["record"] + AGE_BONUS * np.minimum(age, 1)[:, None])
    weights = np.maximum(weights / weights.sum(axis=1, keepdims=True) - 0.1, 0)
    return weights / weights.sum(axis=1, keepdims=True) @ MIXTURES


def last_rows(recent: Record, rows: int) -> np.ndarray:
    """Return (series, rows) of an edge's recent values, with NaN before the first."""
    lengths = recent.fields["lengths"]
    places = lengths.cumsum()[:, None] - np.arange(rows, 0, -1)
    values = recent.fields["values"].fields["y"].take(places, mode="clip")
    return np.where(np.arange(rows, 0, -1) <= lengths[:, None], values, np.nan)


@dataclass(frozen=True)
class OldRun:
    pipeline: dict
    schema: dict

    @property
    def tracking(self) -> dict | None:
        return self.pipeline.get("tracking") and self.pipeline["tracking"].fields

    @property
    def online(self) -> OldOnlineHead | None:
        head = self.pipeline["head"]
        return OldOnlineHead(head.fields["blank"].fields) if head.tag == "learning-head" else None

    @property
    def knots(self) -> int:
        return min(self.schema["horizon"], 3) if self.online else 1

    @property
    def pace(self) -> int:
        return self.tracking["timetable"].fields["pace"] if self.tracking else 1

    @property
    def columns(self) -> Columns:
        error_lags = 2 * (self.pipeline.get("stride", 1) == 1)
        if self.online:
            error_lags = max(self.online.design["order"], 2)
        if not self.tracking:
            period = self.pipeline["cleaning"].fields["period"]
            return Columns((period,) * (period > 1), 0, error_lags)
        layout = self.tracking["layout"].fields
        periods = layout["periods"]
        clock = self.schema["clock"].fields
        has_year = bool(periods) and clock["dated"] and periods[-1] * clock["step"] > 40 * WEEK
        short, year = (periods[:-1], periods[-1]) if has_year else (periods, 0)
        return Columns(tuple(short), year, error_lags, layout["members"], layout["covariates"])

    def mixture_stage(self) -> Record:
        recipe = record(
            "head-recipe",
            regressors=self.columns.as_record(),
            batch_rows=max(self.pace, 2),
            spacing=self.pace,
            knots=self.knots,
            offers_model_alone=True,
        )
        no_coefficients = np.zeros((1, self.knots, len(self.columns.names)))
        panel = record_state("panel", np.zeros((1, PROPOSALS)))
        return record(
            "mixture-stage",
            recipe=recipe,
            clock=self.schema["clock"],
            horizon=self.schema["horizon"],
            share_in_updates=self.tracking.get("share_in_updates", 1.0) if self.tracking else 1.0,
            panel=panel | within(0, ridge_state("panel", no_coefficients)),
        )

    def learning_state(self, stages: dict, edges: dict) -> Record:
        last_times = edges["last"].fields["time"]
        series = len(last_times)
        columns = self.columns
        long = np.zeros((series, self.knots, len(columns.names)))
        short = np.zeros((series, 1, len(columns.names)))
        shares = np.zeros((series, PROPOSALS))
        times = list(last_times[:, None])
        errors = list(np.full((series, 1), np.nan))
        values = ragged_of(list(edges["last"].fields["y"][:, None]))
        ages: State = {}
        if self.online:
            memories = list(stages["head"].fields["memories"])
            for number, memory in enumerate(memories):
                if memory and len(memory.fields["time"]):
                    times[number] = memory.fields["time"]
                    errors[number] = memory.fields["errors"]
            values = ragged_of(
                [y if len(y) else np.full(1, np.nan) for y in remembered(memories, "y")]
            )
        if self.tracking:
            tracking = stages["tracking"].fields
            mapping = columns.mapping(tracking_terms(self.tracking["layout"].fields, columns))
            coefficients = tracking["learnt"].fields["coefficients"] @ mapping
            long += coefficients[:, :1]
            short += coefficients[:, 1:]
            shares[:, 1:4] = tracking_shares(tracking)
            values = tracking["past"].fields["values"]
            fitted_rows = tracking["past"].fields["fitted_rows"]
            ages["age"] = tracking["progress"].fields["rows"] / fitted_rows
            ages["ageing"] = max(self.pace, 2) / fitted_rows
            lengths = values.fields["lengths"]
            times = [own[-rows:] for own, rows in zip(times, lengths, strict=True)]
            errors = [own[-rows:] for own, rows in zip(errors, lengths, strict=True)]
        if self.online:
            learnt = OldOnlineHead(stages["head"].fields["shared"].fields)
            carried = learnt.coefficients(columns, self.schema["horizon"], self.knots)
            if carried.any():  # it takes the share that the others leave
                free = 1 - shares[:, 2:].sum(axis=1)
                long = (shares[:, 1, None, None] * long + carried) / free.clip(0.5)[:, None, None]
                shares[:, 1] = free
        state = mixture_state(shares, values) | regressions_state(0, long, short, values) | ages
        return record("learning-state", backlog=backlog_of(times, errors, values), learnt=state)

    def similar_series(self, state: dict) -> Record | None:
        """Young series borrowed from older ones' forecasts, and now from their last two seasons."""
        cleaning = self.pipeline["cleaning"].fields
        longest = 14 * self.schema["horizon"]
        period = max((rows for rows in cleaning.get("seasons", ()) if rows <= longest), default=1)
        edges = state["edges"].fields
        seasons = last_rows(edges["recent"], 2 * period).reshape(-1, 2, period)
        ages = state["stages"].fields["cleaning"].fields["extents"].fields["rows"]
        old = np.flatnonzero(
            (ages >= 2 * period) & (np.fmax(seasons[:, 0], seasons[:, 1]) > 0).all(axis=1)
        )
        if not self.pipeline.get("lends") or period == 1 or len(old) < 2:
            return None
        old = old[:MOST_CANDIDATES]
        scales = [scale for part in self.schema.get("static", ()) for scale in scales_of(part)]
        past = edges["last"].fields["past"][old]
        return record(
            "similar-series",
            clock=self.schema["clock"],
            last_seasons=seasons[old],
            ends=edges["last"].fields["time"][old],
            attributes=past[:, past.shape[1] - len(scales) :],
            scales=np.array(scales),
            effects=np.empty(0),
        )

    def new_pipeline(self, similar: Record | None) -> Record:
        pipeline = {k: v for k, v in self.pipeline.items() if k not in ("tracking", "lends")}
        pipeline["similar"] = similar
        if self.tracking or self.online:
            pipeline["learning"] = self.mixture_stage()
        if self.online:
            pipeline["head"] = record("fixed-stage", fitted=record("fixed-head", order=0, alpha={}))
        if rare_demand := pipeline.get("rare_demand"):
            counting = rare_demand.fields["counting"].fields
            weights = counting["weights"].copy()
            weights[1:] /= max(weights[1:].sum(), 1)
            counting = Record("counting", counting | {"weights": weights})
            pipeline["rare_demand"] = record("rare-demand", counting=counting, moves_forecast=True)
        return Record("pipeline", pipeline)

    def new_state(self, state: dict, has_similar: bool) -> Record:
        old = state["stages"].fields
        edges = state["edges"].fields
        series = len(edges["ids"])
        stages = {name: value for name, value in old.items() if name != "tracking"}
        if self.tracking or self.online:
            stages["learning"] = self.learning_state(old, edges)
        if self.online:
            alpha = np.zeros((series, self.schema["horizon"], 0))
            stages["head"] = record("fixed-state", alpha=alpha, errors=np.zeros((series, 0)))
        if sales := stages.get("sales"):
            stages["sales"] = record("sales", **sales.fields, launched_rows=sales.fields["rows"])
        if has_similar:
            latest = last_rows(edges["recent"], COMPARED_ROWS)
            stages["similar"] = record("latest-values", values=latest)
        return Record("panel-state", state | {"stages": Record("pipeline-state", stages)})


def scales_of(encoding: Record) -> list[float]:
    own = encoding.fields
    columns = (own["mean"] is not None) + len(own["categories"]) + 2 * own.get("compass", False)
    return [np.sqrt(0.5) if own["mean"] is None or own["categories"] else 1.0] * columns


def state_in(shard: dict) -> dict:
    content = shard["content"]
    return (
        Packed(**content.fields).unpacked(Record) if content.tag == "packed" else content
    ).fields


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if "predictor" not in content:
        return content | {"state": migrated_corrector(content["state"])}
    predictor = content["predictor"].fields
    old = OldRun(predictor["pipeline"].fields, predictor["schema"].fields)
    similar = old.similar_series(state_in(content["shards"][0].fields))

    def renewed(tag: str, fields: dict[str, Any]) -> Record:
        if tag != "shard":
            return Record(tag, fields)
        state = old.new_state(state_in(fields), has_similar=similar is not None)
        return record(
            "shard", ends=fields["ends"], content=Record("packed", vars(Packed.of(state)))
        )

    with_shards = {name: content[name] for name in ("shards", "journal") if name in content}
    predictor = Record("predictor", predictor | {"pipeline": old.new_pipeline(similar)})
    return content | remade(with_shards, renewed) | {"predictor": predictor}
