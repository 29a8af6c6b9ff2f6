"""Forecast a series with no history from its stand-ins, each of which is run under its plan."""

from collections.abc import Sequence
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
from tsl.uncertainty.paths import GRID, MASSES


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


def mixed_quantiles(quantiles: Array, weights: Array, probabilities: Array) -> Array:
    """Take (new series, CHOSEN, horizon, GRID) to (new series, horizon, probabilities)."""
    values = quantiles.swapaxes(1, 2).reshape(len(weights), quantiles.shape[2], -1)
    masses = (weights[..., None] * MASSES).reshape(len(weights), 1, -1)
    order = values.argsort(axis=-1)
    below = np.take_along_axis(np.broadcast_to(masses, values.shape), order, -1).cumsum(axis=-1)
    ranks = np.count_nonzero(below[..., None, :-1] < probabilities[:, None], axis=-1)
    return np.take_along_axis(values, np.take_along_axis(order, ranks, -1), -1)


def with_new_series(
    made: Prediction,
    future: Future,
    schema: Schema,
    pipeline: Pipeline,
    levels: Sequence[float],
    probabilities: Sequence[float],
) -> Prediction:
    """The stand-ins' distributions are mixed, so the more they differ, the wider the interval."""
    new = future.new
    if new is None:
        return made
    theirs = stand_ins_future(future, new, schema)
    lent = pipeline.predict(theirs.rows, theirs.state.stages, levels, GRID.tolist())
    limits = pipeline.limits
    extents = future.state.stages.cleaning.extents.take(new.places)
    weights = new.stand_ins.weights
    grid = at_own_level(lent.quantiles, new.stand_ins)

    def mean_of(points: Array) -> Array:
        mean = np.einsum("ikh,ik->ih", at_own_level(points, new.stand_ins), weights)
        return limits.clipped(mean, extents.low[:, None])

    def quantiles_at(wanted: Array) -> Array:
        return limits.quantiles(mixed_quantiles(grid, weights, wanted), extents)

    point = mean_of(lent.point)
    tails = (1 - np.array(levels) / 100) / 2
    below = point[..., None] - quantiles_at(tails)
    above = quantiles_at(1 - tails) - point[..., None]
    bounds = made.bounds.copy()
    bounds[:, new.places] = limits.bounds(point, np.array([below, above]), extents)
    backbone = placed_at(made.backbone.point, new.places, mean_of(lent.backbone.point))
    return Prediction(
        backbone=made.backbone.with_points(backbone),
        point=placed_at(made.point, new.places, point),
        bounds=bounds,
        quantiles=placed_at(made.quantiles, new.places, quantiles_at(np.array(probabilities))),
        counted=made.counted and made.counted.without(new.places),
    )


def placed_at(values: Array, rows: IntArray, new: Array) -> Array:
    result = values.copy()
    result[rows] = new
    return result
