"""Put the rows of all series on the clock at once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray, Objects
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged
from datamodules.series.clock import Clock
from datamodules.series.covariates import calendar_features
from datamodules.series.edges import Edges, Given, Observations, times_of
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema, places_on

RECENT_ROWS = 100


@dataclass(frozen=True)
class Placed:
    rows: Rows  # from each series' first given row on
    last: Given
    pending: Ragged[Given]
    steps_known: IntArray

    def first_edges(self) -> Edges:
        recent = Observations.by_series(self.rows).last(RECENT_ROWS)
        none = np.zeros(len(self.rows), int)
        return Edges(self.rows.ids, self.last, self.pending, self.steps_known, recent, none)

    def new_rows(self) -> Rows:
        """Leave out the first row, where that was the edge which the others follow."""
        return self.rows.between(1, self.rows.lengths)

    def edges_after(self, before: Edges | None, new: Rows, shown: int) -> Edges:
        """Return the edges after an update, which keep up to so many rows for the report."""
        recent = Observations.by_series(new)
        since_fit = new.lengths
        if before is not None:
            recent = before.recent.then(recent)
            since_fit = before.since_fit + since_fit
        since_fit = np.minimum(since_fit, shown)
        recent = recent.last(np.maximum(since_fit, RECENT_ROWS))
        return Edges(new.ids, self.last, self.pending, self.steps_known, recent, since_fit)


def placed(
    schema: Schema, ids: Objects, given: Ragged[Given], missing: IntArray | int = 0
) -> Placed:
    """Each series begins with an observation, and ends so many `missing` rows after its last."""
    places = places_on(schema.clock, times_of(given))
    last_observed = given.spans.last_marked(~np.isnan(given.values.y))
    spans = Spans(places.values[given.spans.starts + last_observed] + 1 + missing)
    steps = spans.widened(schema.horizon)
    time = times_on(steps, places, given.values.time, schema.clock)
    y = spread_over(spans, places, given.values.y)
    past = spans.filled_forward(spread_over(spans, places, given.values.past), 0.0)
    given_future = spread_over(steps, places, given.values.future)
    future = steps.filled_forward(given_future, 0.0)

    width = len(schema.past_columns)
    last_rows = spans.stops - 1
    last_steps = steps.starts + spans.lengths - 1
    calendar_row, described = pd.factorize(described_times(steps, time, schema.clock), sort=True)
    rows = Rows(
        ids=ids,
        lengths=spans.lengths,
        horizon=schema.horizon,
        y=y,
        past=np.ascontiguousarray(past[:, :width]),
        time=time,
        future=with_holidays(future, time, schema),
        calendar=calendar_features(schema.clock, schema.cycles, described),
        calendar_row=calendar_row.astype(np.int32),
        static=past[last_rows, width:],
        past_columns=schema.past_columns,
        future_columns=schema.future_columns,
    )
    rows_ahead = places.values[given.spans.stops - 1] + 1 - spans.lengths
    in_horizon = last_steps[:, None] + np.arange(1, schema.horizon + 1)
    return Placed(
        rows,
        last=Given(time[last_steps], y[last_rows], past[last_rows], future[last_steps]),
        pending=given.between(last_observed + 1, given.lengths),
        steps_known=steps_known(given_future[in_horizon], rows_ahead),
    )


def spread_over(spans: Spans, places: Ragged[IntArray], values: np.ndarray) -> np.ndarray:
    """Return the values at their places, and NaN between them."""
    if (places.lengths == spans.lengths).all() and (places.values == spans.place).all():
        return values
    spread = np.full((spans.total, *values.shape[1:]), np.nan, values.dtype)
    if values.size:
        inside = places.values < places.spans.each(spans.lengths)
        spread[(places.spans.each(spans.starts) + places.values)[inside]] = values[inside]
    return spread


def times_on(steps: Spans, places: Ragged[IntArray], given: IntArray, clock: Clock) -> IntArray:
    """Return each step's time: the given one, or else the clock's after the last that was given."""
    inside = np.flatnonzero(places.values < places.spans.each(steps.lengths))
    given_steps = (places.spans.each(steps.starts) + places.values)[inside]
    until_next = Spans(np.diff(given_steps, append=steps.total))
    time = until_next.each(given[inside])
    filled = np.flatnonzero(until_next.place)
    time[filled] = clock.shifted(time[filled], until_next.place[filled])
    return time


def described_times(steps: Spans, time: IntArray, clock: Clock) -> IntArray:
    """A holiday is not known the day before, so features describe the day expected then."""
    if not (clock.closures or clock.irregular):
        return time
    described = np.roll(clock.shifted(time, np.ones(1, np.int64)), 1)
    described[steps.starts] = time[steps.starts]
    return described


def with_holidays(future: Array, time: IntArray, schema: Schema) -> Array:
    if schema.holidays is None:
        return future
    if not len(time):
        return np.empty((0, len(schema.future_columns)), np.float32)
    rows, distinct = pd.factorize(time, sort=True)
    return np.hstack([future, schema.holidays.features(schema.clock, distinct)[rows]])


def steps_known(covariates: Array, rows_given: IntArray) -> IntArray:
    """Blank cells are borne, but not a horizon (series, steps, columns) that has nothing else."""
    series, horizon, columns = covariates.shape
    if not columns:
        return np.full(series, horizon)
    return np.where(np.isnan(covariates).all(axis=(1, 2)), 0, np.minimum(rows_given, horizon))
