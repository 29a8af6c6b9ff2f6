"""Forecast a series with no history from its stand-ins, each of which is run under its plan."""

from dataclasses import replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged, places_of
from datamodules.series.schema import Schema
from tsl.pipeline.pipeline import Pipeline, Prediction
from tsl.pipeline.serving.arrivals import Plan
from tsl.pipeline.serving.plans import Future, NewSeries, next_steps, planned_steps
from tsl.pipeline.serving.stand_ins import StandIns, attributes_in, stand_ins_for
from tsl.pipeline.serving.state import PanelState
from tsl.pipeline.stages.similar_series import CHOSEN
from tsl.uncertainty.barriers import Barriers
from tsl.uncertainty.distribution import BorrowedQuantiles
from tsl.uncertainty.shape import GRID, MASSES

MIDDLE = np.array([0.4, 0.5, 0.6])  # their mean is a median that does not jump between stand-ins


def planned_with_new(schema: Schema, state: PanelState, plan: Plan) -> Future:
    """A series that the run lacks takes the state of its nearest stand-in, but not its plan."""
    delivery = plan.delivery
    new = np.flatnonzero(places_of(delivery.ids, state.edges.ids) < 0)
    if not len(new):
        return planned_steps(schema, state, plan)
    rows = delivery.rows.take(new)
    attributes = attributes_in(rows.spans.maxima(rows.values.past), schema)
    stand_ins = stand_ins_for(attributes, state, schema)
    nearest = state.take(stand_ins.series[:, 0])
    pending = Ragged.empty(len(new), state.edges.last)
    edges = replace(nearest.edges, ids=delivery.ids[new], pending=pending)
    future = planned_steps(schema, PanelState.concat([state, replace(nearest, edges=edges)]), plan)
    return replace(future, new=NewSeries(new, stand_ins, state.take(stand_ins.series.ravel())))


def stand_ins_future(future: Future, new: NewSeries, schema: Schema) -> Future:
    places = new.places.repeat(CHOSEN)
    theirs = next_steps(schema, new.states, future.rows.lengths[places])
    theirs = theirs.with_covariates(future.planned[places])
    return replace(theirs, rows=replace(theirs.rows, heeds_holidays=future.rows.heeds_holidays))


def at_own_level(theirs: Array, stand_ins: StandIns) -> Array:
    """Take a row for each stand-in to (new series, CHOSEN, ...)."""
    by_series = theirs.reshape(-1, CHOSEN, *theirs.shape[1:])
    return np.einsum("ik...,ik->ik...", by_series, stand_ins.ratios)


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Take (new series, horizon, values) to (new series, horizon, probabilities)."""
    order = values.argsort(axis=-1)
    masses = np.take_along_axis(np.broadcast_to(weights[:, None], values.shape), order, -1)
    below = masses.cumsum(axis=-1)
    ranks = np.count_nonzero(below[..., None, :-1] < probabilities[:, None], axis=-1)
    return np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)


def with_new_series(
    made: Prediction, future: Future, schema: Schema, pipeline: Pipeline
) -> Prediction:
    """The stand-ins' distributions are mixed, so the more they differ, the wider the interval.

    The point is the median of theirs, which no one bestseller moves.
    """
    new = future.new
    if new is None:
        return made
    theirs = stand_ins_future(future, new, schema)
    lent = pipeline.predict(theirs.rows, theirs.state.stages)
    weights = new.stand_ins.weights
    grids = at_own_level(lent.distribution.quantiles(GRID), new.stand_ins).swapaxes(1, 2)
    masses = (weights[..., None] * MASSES).reshape(len(weights), -1)
    mixed = weighted_quantiles(grids.reshape(*grids.shape[:2], -1), masses, GRID)

    def with_medians(own: Array, points: Array) -> Array:
        by_step = at_own_level(points, new.stand_ins).swapaxes(1, 2)
        medians = weighted_quantiles(by_step, weights, MIDDLE).mean(axis=-1)
        return placed_at(own, new.places, medians)

    own = made.distribution
    is_new = placed_at(np.zeros(len(own.point)), new.places, np.ones(1)) > 0
    # What its nearest stand-in has shown does not bind it.
    extents = future.state.stages.cleaning.extents.take(new.places)
    support = pipeline.limits.support(extents, Barriers.none(len(extents)), schema.horizon)
    distribution = replace(
        own,
        point_if_open=with_medians(own.point_if_open, lent.distribution.point),
        support=own.support.put(new.places, support),
        closed=own.closed.without(is_new),
        counted=own.counted and own.counted.without(new.places),
        borrowed=BorrowedQuantiles(new.places, mixed),
    )
    backbone = with_medians(made.backbone.point, lent.backbone.point)
    return Prediction(made.backbone.with_points(backbone), distribution)


def placed_at(values: Array, rows: IntArray, new: Array) -> Array:
    result = values.copy()
    result[rows] = new
    return result
