"""What is to be forecast: the steps after each series' edge, or the rows of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array, BoolArray, IntArray, any_in_row
from datamodules.numerics.by_series import matching_rows
from datamodules.numerics.stacked import Ragged, places_of
from datamodules.reading.layout import covariate_key
from datamodules.series.edges import Edges, Given, completed_by, times_of
from datamodules.series.placing import placed
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema, places_on
from datamodules.series.usual import blocks_of
from tsl.pipeline.serving.arrivals import LONGEST_PAUSE, Plan
from tsl.pipeline.serving.stand_ins import StandIns
from tsl.pipeline.serving.state import PanelState
from tsl.pipeline.stages.similar_series import CHOSEN

UNTRIED = 0.05  # of a covariate's known range, beyond it


@dataclass(frozen=True)
class NewSeries:
    """The series of a `Future` that have no history."""

    places: IntArray
    stand_ins: StandIns
    states: PanelState  # of each one's stand-ins in turn


@dataclass(frozen=True)
class Future:
    rows: Rows  # the missing rows up to each origin, if any, and the horizon after them
    state: PanelState  # of the same series
    wanted: BoolArray  # (series, horizon)
    blanks: IntArray  # each series' wanted steps that lack some future covariate
    new: NewSeries | None = None

    @property
    def rows_as_known(self) -> Rows:
        """A model may look a series up, so a new one goes by the id of its nearest stand-in."""
        if self.new is None:
            return self.rows
        ids = self.rows.ids.copy()
        ids[self.new.places] = self.new.states.edges.ids[::CHOSEN]
        return replace(self.rows, ids=ids)

    @property
    def planned(self) -> Array:
        """Return the covariates, (series, horizon, columns)."""
        ahead = self.rows.future[~self.rows.is_row]
        return ahead.reshape(*self.wanted.shape, ahead.shape[1])

    def with_covariates(self, values: Array) -> "Future":
        """`values` is (series, 1 or horizon, columns)."""
        rows = self.rows
        covariates = rows.future.copy()
        ahead = np.broadcast_to(values, (len(rows), rows.horizon, covariates.shape[1]))
        covariates[~rows.is_row] = np.concatenate(ahead)
        return replace(self, rows=replace(rows, future=covariates))

    @property
    def times(self) -> IntArray:
        """Return (series, horizon)."""
        return horizon_times(self.rows).values.reshape(self.wanted.shape)

    def frame(self, schema: Schema) -> pd.DataFrame:
        """Return `unique_id` and `ds` of the wanted steps."""
        ids = schema.layout.labels(self.rows.ids).repeat(self.wanted.sum(axis=1))
        return pd.DataFrame({"unique_id": ids, "ds": schema.clock.decode(self.times[self.wanted])})

    def blanks_by_id(self) -> dict[str, int]:
        some_blank = self.blanks > 0
        return dict(zip(self.rows.ids[some_blank], self.blanks[some_blank].tolist(), strict=True))


def horizon_times(rows: Rows) -> Ragged[IntArray]:
    return Ragged(np.full(len(rows), rows.horizon), rows.time[~rows.is_row])


def next_steps(schema: Schema, state: PanelState, missing: IntArray | int = 0) -> Future:
    edges = state.edges
    given = Ragged.singles(edges.last).then(edges.pending)
    rows = placed(schema, edges.ids, given, missing).new_rows()
    blanks: IntArray = np.zeros(len(rows), int)
    if schema.future:
        complete = times_of(edges.pending).where(~has_blank(edges.pending))
        times = horizon_times(rows)
        blanks = times.spans.counts(matching_rows(times, complete) < 0)
    return Future(rows, state, np.ones((len(rows), schema.horizon), bool), blanks)


def has_blank(rows: Ragged[Given]) -> BoolArray:
    return any_in_row(np.isnan(rows.values.future))


def planned_steps(schema: Schema, state: PanelState, plan: Plan) -> Future:
    """The origin is the edge or, if the horizon does not reach from there, just late enough."""
    state = state.among(places_of(plan.delivery.ids, state.edges.ids))
    edges = state.edges
    given = plan.delivery.rows
    check_reach(plan, edges, schema)
    rows = edges.followed_by(given)
    steps = places_on(schema.clock, times_of(rows)).values
    steps = steps[matching_rows(times_of(given), times_of(rows))]
    last_steps = steps[given.spans.stops - 1]
    spanned = last_steps - steps[given.spans.starts] + 1
    for number in np.flatnonzero(spanned > schema.horizon).tolist():
        raise InputError(
            f"{plan_of(plan, number)} spans {spanned[number]:,} steps, and the run's horizon is "
            f"{schema.horizon}; shorten it, or train with a longer --horizon."
        )
    missing = np.maximum(last_steps - schema.horizon, 0)
    wanted = np.zeros((len(edges), schema.horizon), bool)
    wanted[given.spans.owner, steps - given.spans.each(missing) - 1] = True
    blanks = given.spans.counts(has_blank(completed_by(given, edges.pending)))
    return Future(placed(schema, edges.ids, rows, missing).new_rows(), state, wanted, blanks)


def plan_of(plan: Plan, number: int) -> str:
    return f'{plan.where}: the plan of "{plan.delivery.ids[number]}"'


def check_reach(plan: Plan, edges: Edges, schema: Schema) -> None:
    clock = schema.clock
    times = times_of(plan.delivery.rows)
    if plan.absent and (matching_rows(times, times_of(edges.pending)) < 0).any():
        raise InputError(
            f"{plan.where}: lacks the future covariates {some(plan.absent)}; add the columns."
        )
    first = times.values[times.spans.starts]
    for number in np.flatnonzero(first <= edges.last.time).tolist():
        raise InputError(
            f"{plan_of(plan, number)} starts at {clock.label(first[number])}, and the series is "
            f"known up to {clock.label(edges.last.time[number])}; leave out the rows up to then."
        )
    reach = clock.steps_between(edges.last.time, times.values[times.spans.stops - 1])
    for number in np.flatnonzero(reach > LONGEST_PAUSE + schema.horizon).tolist():
        raise InputError(
            f"{plan_of(plan, number)} ends over {LONGEST_PAUSE:,} steps after its data; check the "
            "dates."
        )


def steps_as_saved(schema: Schema, state: PanelState) -> pd.DataFrame:
    """Return the next steps, with the future covariates that were given for them already."""
    future = next_steps(schema, state)
    pending = state.edges.pending
    matches = matching_rows(horizon_times(future.rows), times_of(pending))
    unknown = np.full((1, pending.values.future.shape[1]), np.nan, np.float32)
    saved = np.vstack([pending.values.future, unknown])[matches]  # -1 takes the last row
    columns = {
        covariate_key(encoding.name): encoding.decode(saved[:, block])
        for encoding, block in blocks_of(schema.future)
    }
    return future.frame(schema).assign(**columns)


def blank_plan(schema: Schema, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the steps of `steps_as_saved` under the user's own column names."""
    layout = schema.layout
    ids = [name for name in layout.id if name in layout.attributes]
    if ids:
        columns = {name: rows.unique_id.map(layout.attributes[name]) for name in ids}
    elif layout.id or layout.folder:
        columns = {layout.id[0] if len(layout.id) == 1 else "unique_id": rows.unique_id}
    else:
        columns = {}
    columns[layout.time[0] if len(layout.time) == 1 else "ds"] = rows.ds
    covariates = {name: rows[covariate_key(name)] for name in layout.future}
    plan = pd.DataFrame(columns | covariates)
    if len(layout.target) > 1:  # which share their rows
        return plan.drop_duplicates(list(columns), ignore_index=True)
    return plan


def untried_in(future: Future, schema: Schema) -> set[str]:
    """Return the covariates that are planned clearly outside the values that were learnt from."""
    planned = future.planned[future.wanted]
    names = set()
    for encoding, columns in blocks_of(schema.future):
        if encoding.mean is not None and encoding.low < encoding.high:
            low, high = encoding.known_range
            numbers = encoding.number_of(planned[:, columns.start])
            if (np.abs(numbers - numbers.clip(low, high)) > UNTRIED * (high - low)).any():
                names.add(f"{encoding.name} ({low:g} to {high:g})")
    return names


def note_untried(names: set[str]) -> None:
    if names:
        log.warning(
            f"The plan goes outside the values that were learnt from: {some(sorted(names), 5)}. "
            "The effect there is a guess, and the intervals are wider for it."
        )


def note_blanks(blanks: Mapping[str, int]) -> None:
    if blanks:
        log.warning(
            f"{sum(blanks.values()):,} step(s) of {some(sorted(blanks), 5)} have a blank among "
            "their future covariates; it counts as the last value given."
        )
