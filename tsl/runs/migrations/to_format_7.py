"""Format 7 has one distribution. Its record and its calibration start from the old intervals.

The running spread becomes the recent errors, the table of scores the shape, and the coverage that
was asked the controller's factor. Terms that the old intervals lacked start at zero.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from tsl.runs.codec import Record, remade
from tsl.runs.migrations.to_format_3_models import record
from tsl.runs.migrations.to_format_5 import state_in
from tsl.runs.migrations.to_format_7_records import (
    GROWTH_SHARE,
    error_record,
    migrated_ledger,
    no_open_forecasts,
)
from tsl.runs.packing import Packed

GRID = ndtr(np.linspace(-3.25, 3.25, 27))
SURE_AFTER = 2  # further zeros, after which a shut slot is certain, as it then was at once


def reaches(calibration: dict, coverages: np.ndarray) -> np.ndarray:
    """Return (2, horizon, ...): the old table below and above the forecast."""
    places = np.rint(coverages / calibration["coverage_step"]).astype(int)
    return calibration["table"][..., places].astype(float)


def regression(of_switches: np.ndarray, **coefficients: float) -> Record:
    return record("error-regression", coefficients=coefficients, of_switches=of_switches)


def plan_terms(old: dict | None) -> tuple[Record, float, np.ndarray, np.ndarray]:
    """Return them with the log factor of a plain step, and each switch's own and its tilt."""
    if old is None:
        nothing = np.zeros(0)
        terms = record("plan-terms", lows=nothing, highs=nothing, doubts=nothing, switches=())
        return terms, 0.0, nothing, nothing
    doubts = np.zeros(len(old["lows"]))
    doubts[list(old["numbers"])] = old["doubts"]
    switches = old["switches"]
    terms = record(
        "plan-terms", lows=old["lows"], highs=old["highs"], doubts=doubts, switches=switches
    )
    logs = np.log(old["factors"])
    of_switches = logs[:, 2 ** np.arange(len(switches))] - logs[:, :1]
    below, above = np.pad(of_switches, ((0, 0), (0, int(len(switches) > 1))))
    return terms, float(logs[:, 0].mean()), below, above - below


def uncertainty(pipeline: dict) -> Record:
    old = pipeline["calibration"].fields
    below, above = reaches(old, np.abs(2 * GRID - 1))
    shape = np.select([GRID < 0.49, GRID > 0.51], [-below, above])
    stretch = old["stretch"].fields if old.get("stretch") else None
    share = stretch["share"] if stretch else 0.0
    circumstances = old.get("circumstances")
    plan, constant, of_switches, tilts = plan_terms(circumstances and circumstances.fields)
    calibration = record(
        "calibration",
        plan=plan,
        scale=regression(
            of_switches, constant=constant, level=old["power"] - 0.5, surge=1.0, calm=0.8
        ),
        lean={},
        tilts=tilts,
        shape=(1 - share) * shape,
        own_share=share,
        stretch=stretch["factors"] if stretch else np.ones(len(shape)),
        follows=1.0,
    )
    period = pipeline["cleaning"].fields["period"]
    return record("uncertainty", calibration=calibration, levels=old["levels"], period=period)


def controller(calibration: dict, asked: np.ndarray) -> Record:
    """`asked` is (series, horizon, levels)."""
    series, horizon, levels = asked.shape
    table = calibration["table"].mean(axis=0)
    places = np.rint(asked / calibration["coverage_step"]).astype(int)
    first = reaches(calibration, np.array(calibration["levels"]) / 100).mean(axis=0)
    factors = table[np.arange(horizon)[:, None], places] / first
    waiting = no_open_forecasts(series, horizon, 2, levels)
    return record("controller", log_factors=np.log(factors).mean(axis=1), open=waiting)


def no_barriers(series: int) -> Record:
    nothing = np.full(series, -np.inf)
    zeros = np.zeros(series)
    last = np.full(series, np.nan)
    barrier = record(
        "barrier", last=last, highest=nothing, second=nothing, returns=zeros, falls=zeros
    )
    return record("barriers", above=barrier, below=barrier)


def uncertainty_state(old: dict, pipeline: dict) -> Record:
    spread = old["spread"].fields
    series, horizon, _ = old["asked"].shape
    errors = error_record(
        scale=spread["scale"],
        size=spread["size"],
        growth=spread["growth"] / GROWTH_SHARE,
        period=pipeline["cleaning"].fields["period"],
        horizon=horizon,
    )
    return record(
        "uncertainty-state",
        record=errors,
        controller=controller(pipeline["calibration"].fields, old["asked"]),
        barriers=no_barriers(series),
    )


def without(fields: dict, *names: str) -> dict:
    return {name: value for name, value in fields.items() if name not in names}


def migrated_state(state: dict, pipeline: dict) -> Record:
    def renewed(tag: str, fields: dict[str, Any]) -> Record:
        if tag == "pipeline-state":
            new = uncertainty_state(fields["intervals"].fields, pipeline)
            fields = without(fields, "intervals") | {"uncertainty": new}
        if tag == "learning-state" and isinstance(fields["learnt"], dict):
            fields["learnt"] = without(fields["learnt"], "left_count", "left_roots")
        if tag == "waiting":
            fields["notes"] = without(fields["notes"], "unit", "left_count", "left_deviation")
        if tag == "closures":
            is_shut = fields["streaks"] >= fields["shut_after"][:, None]
            fields["streaks"] = fields["streaks"] + np.int32(SURE_AFTER) * is_shut
        return Record(tag, fields)

    return remade(Record("panel-state", state), renewed)


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if "state" in content:
        corrector = content["state"].fields
        ledgers = {name: migrated_ledger(own) for name, own in corrector["ledgers"].items()}
        return content | {"state": Record("corrector", corrector | {"ledgers": ledgers})}
    predictor = content["predictor"].fields
    old = predictor["pipeline"].fields
    new = without(old, "calibration") | {"uncertainty": uncertainty(old)}
    if dependence := old.get("dependence"):
        new["dependence"] = Record("dependence", without(dependence.fields, "lifts"))

    def renewed(tag: str, fields: dict[str, Any]) -> Record:
        if tag != "shard":
            return Record(tag, fields)
        packed = Packed.of(migrated_state(state_in(fields), old))
        return record("shard", ends=fields["ends"], content=Record("packed", vars(packed)))

    with_shards = {name: content[name] for name in ("shards", "snapshots") if name in content}
    predictor = Record("predictor", predictor | {"pipeline": Record("pipeline", new)})
    return content | remade(with_shards, renewed) | {"predictor": predictor}
