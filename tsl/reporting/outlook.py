"""What the report tells a planner beside the forecast: its totals, its parts, and what moves it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from datamodules.notes import collected_notes
from datamodules.numerics.arrays import BoolArray, at_most
from datamodules.reading.cells import folded
from datamodules.reading.target_columns import AMOUNTS
from datamodules.series.edges import Histories
from tsl.evaluation.findings import number
from tsl.pipeline.serving.explaining import effects, explanation
from tsl.pipeline.serving.plans import Future
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.roster import Roster
from tsl.pipeline.serving.state import PanelState
from tsl.pipeline.serving.totals import Periods, parts_of, probabilities_of, totals_frame
from tsl.reporting.charts import axis_of
from tsl.reporting.results import Results

MOST_SERIES = 300  # that are totalled and explained; every save would pay for more
EFFECT_SERIES = 50
MOST_GROUPS = 20  # of one column, in the table of totals

Rows = list[list[str]]


@dataclass(frozen=True)
class Outlook:
    headline: str = ""
    totals: Rows | None = None
    parts: dict[str, Any] | None = None  # summed over the series, at each time
    effects: Rows | None = None
    lack: str = ""  # why there is no forecast
    stragglers: str = ""  # the series that the totals carry forward or leave out

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        state: PanelState,
        active: BoolArray,
        results: Results,
        costly: bool,
    ) -> "Outlook":
        """A `costly` model is not asked again for each covariate, and a sample has no totals."""
        schema = predictor.schema
        ends = state.ends(schema.horizon)
        with collected_notes(silent=True):  # the forecast itself has given them
            roster = Roster.in_step(ends, active, schema)
            ready = np.flatnonzero(roster.wanted)
            moves = None if costly else effect_rows(predictor, state)
            if "all_chunks" in results.metrics or not 0 < len(ready) <= MOST_SERIES:
                return cls(effects=moves)
            future = roster.future(schema, state)
            totals = None
            if is_an_amount(predictor, state):
                totals = total_rows(predictor, future, results.histories, len(state))
            parts = None if costly else summed_parts(predictor, future)
        headline = headline_of(predictor, future, totals)
        return cls(
            headline,
            totals if len(ready) > 1 else None,
            parts,
            moves,
            stragglers=roster.stragglers(ends, schema),
        )


def is_an_amount(predictor: Predictor, state: PanelState) -> bool:
    """Sales add up; temperatures and prices do not."""
    target, *others = predictor.schema.layout.target
    extents = state.stages.cleaning.extents
    counted = bool((extents.whole & (extents.low >= 0)).all())
    return not others and (counted or bool(AMOUNTS & set(folded(target).split())))


def figure_columns(level: float) -> list[str]:
    return ["forecast", f"lo-{level:g}", f"hi-{level:g}"]


def headline_of(predictor: Predictor, future: Future, totals: Rows | None) -> str:
    level = predictor.pipeline.uncertainty.levels[0]
    last = predictor.schema.clock.label(future.times.max())
    if totals:
        _, value, low, high = totals[1]
        among = f", over {len(future.rows):,} series," if len(future.rows) > 1 else ""
        what = f"The total up to {last}{among}"
    elif len(future.rows) == 1:
        forecast = predictor.forecast(future, [level], ())
        value, low, high = map(number, forecast[figure_columns(level)].iloc[-1])
        what = f"The value at {last}"
    else:
        return ""
    return f"{what} is forecast at {value} ({level:g}% interval: {low} to {high})."


def total_rows(predictor: Predictor, future: Future, histories: Histories, series: int) -> Rows:
    level = predictor.pipeline.uncertainty.levels[0]
    horizon = Periods.of("horizon", predictor.schema)
    parts = parts_of(predictor, future, histories, series, horizon, probabilities_of([level], ()))
    attributes = predictor.schema.layout.attributes
    few = [
        name for name, labels in attributes.items() if 1 < len(set(labels.values())) <= MOST_GROUPS
    ]
    rows = [["over the horizon", *figure_columns(level)]]
    for by in ("all", *few[:2]):
        totals = totals_frame(predictor, parts, by, horizon, [level], ())
        for name, *figures in totals[["unique_id", *figure_columns(level)]].itertuples(index=False):
            rows.append(["all series" if by == "all" else f"{by} {name}", *map(number, figures)])
    return rows


def summed_parts(predictor: Predictor, future: Future) -> dict[str, Any] | None:
    if not predictor.schema.future_columns:
        return None
    frame = explanation(predictor, future)
    sums: pd.DataFrame = frame.loc[:, "baseline":"correction"].groupby(frame.ds).sum()
    clock = predictor.schema.clock
    times = axis_of(clock, clock.encode(sums.index.to_series()))
    parts = [[name, values.tolist()] for name, values in sums.items() if values.any()]
    return {"times": times.tolist(), "parts": parts}


def effect_rows(predictor: Predictor, state: PanelState) -> Rows | None:
    if not predictor.schema.future:
        return None
    found = effects(predictor, state.among(np.array(at_most(range(len(state)), EFFECT_SERIES))))
    rows = [[f"{effect.covariate} {effect.change}", f"{effect.share:+.1%}"] for effect in found]
    return [["if, throughout the horizon", "the forecast changes by"], *rows] if rows else None
