"""The tracking head as a stage. It starts with no share, and earns one from the errors to come."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from datamodules.series.zeros import RARE_DEMAND
from tsl.autoregression.tracking import learning
from tsl.autoregression.tracking.regressors import History, Layout, Past, View
from tsl.autoregression.tracking.rounds import Kept, Lessons, Progress, Rounds, Timetable
from tsl.models.interface import Occasion
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty import sizing
from tsl.uncertainty.forecast import Forecast

BLOCK = 30_000  # forecasts whose regressors are in memory at once, and rows that are taken at once
LARGEST_CORRECTION = 1e4  # units, which half precision can hold


@dataclass(frozen=True)
class Learnt(Stacked):
    moments: Array  # (series, 2, size): of the long and the short regression
    coefficients: Array  # (series, 2, width)
    record: Array  # (series, mixtures): log weights
    sizes: Array  # (series, knots, terms): of the errors that are left; see `sizing`


@dataclass(frozen=True)
class TrackingState(Stacked):
    progress: Progress
    past: Past
    learnt: Learnt
    kept: Ragged[Kept]

    @property
    def share(self) -> Array:
        """How much of its correction each series gets, from 0 to 1."""
        age = self.progress.rows / self.past.fitted_rows
        return learning.shares_of(self.learnt.record, age).sum(axis=1)


@dataclass(frozen=True)
class Tracking(Stage[TrackingState]):
    layout: Layout
    timetable: Timetable
    # It learns the errors of the members that take part in updates, so it corrects their share.
    share_in_updates: float = 1.0

    def start(self, flow: Flow) -> tuple[Flow, TrackingState]:
        series = len(flow.rows)
        width = self.layout.width
        learnt = Learnt(
            moments=np.zeros((series, 2, learning.moments_size(width)), np.float32),
            coefficients=np.zeros((series, 2, width), np.float32),
            record=np.tile(learning.PRIOR, (series, 1)),
            sizes=np.zeros((series, sizing.KNOTS, sizing.TERMS), np.float32),
        )
        past = Past.of(flow.rows, self.layout)
        kept = Ragged.empty(series, Kept.none(self.timetable.horizon, width, learning.PROPOSALS))
        return flow, TrackingState(Progress.start(series, self.timetable), past, learnt, kept)

    def advance(self, flow: Flow, state: TrackingState) -> tuple[Flow, TrackingState]:
        scored_points = flow.scored_points()
        shifts, recent, states = [], [], []
        for series in blocks_of(flow.rows, flow.forecast):
            block = Block(
                self,
                flow.rows.take(series),
                flow.forecast.take(series),
                scored_points[flow.forecast.origins.spans.rows_of(series)],
                state.among(series),
            )
            shifts.append(block.shifts())
            recent.append(block.recent_errors())
            states.append(block.state_after())
        flow = replace(flow, recent_errors=sizing.RecentErrors.concat(recent))
        if any(shift.any() for shift in shifts):
            share = 1.0 if flow.request.occasion is Occasion.UPDATE else self.share_in_updates
            flow = replace(flow, forecast=flow.forecast.plus(share * np.concatenate(shifts)))
        return flow, TrackingState.concat(states)


def blocks_of(rows: Rows, forecast: Forecast) -> list[IntArray]:
    sizes = rows.lengths + rows.horizon * forecast.origins.lengths
    block = np.cumsum(sizes) // BLOCK
    return np.split(np.arange(len(rows)), np.flatnonzero(np.diff(block)) + 1)


@dataclass(frozen=True)
class Block:
    """Some series' way through their new rows. What is learnt is given at every stand."""

    stage: Tracking
    rows: Rows
    forecast: Forecast
    scored_points: Array
    before: TrackingState

    @cached_property
    def rounds(self) -> Rounds:
        return Rounds(self.stage.timetable, self.before.progress, self.rows.values)

    @cached_property
    def history(self) -> History:
        return History(self.stage.layout, self.before.past, self.rows)

    @cached_property
    def stands(self) -> IntArray:
        """That of each of the forecast's origins."""
        return self.rounds.stand_at(self.forecast.series, self.forecast.origins.values)

    def views(self, places: IntArray) -> Iterator[tuple[IntArray, View, Array]]:
        """Yield these of the forecast's origins in parts, each with its view and regressors."""
        forecast = self.forecast
        size = max(BLOCK // self.rows.horizon, 1)
        for first in range(0, len(places), size):
            part = places[first : first + size]
            view = View(self.history, forecast.series[part], forecast.origins.values[part])
            members = None if forecast.members is None else forecast.members[:, part]
            yield part, view, view.regressors(forecast.point[part], members)

    @cached_property
    def waiting(self) -> Ragged[Kept]:
        """The forecasts to learn from. The new ones have no corrections yet."""
        wanted = self.rounds.to_keep(self.forecast.origins)
        new = [
            Kept(
                origin=view.origin[:, 0],
                point=self.scored_points[places],
                unit=view.unit[:, 0],
                rare=view.zero_share[:, 0] > RARE_DEMAND,
                regressors=regressors.astype(np.float16, order="C"),
                corrections=np.zeros((*regressors.shape[:2], learning.PROPOSALS), np.float16),
            )
            for places, view, regressors in self.views(np.flatnonzero(wanted))
        ]
        if not new:
            return self.before.kept
        counts = self.forecast.origins.spans.counts(wanted)
        return self.before.kept.then(Ragged(counts, Kept.concat(new)))

    @cached_property
    def lessons(self) -> Lessons:
        return self.rounds.lessons(self.waiting)

    @cached_property
    def moments(self) -> Array:
        lessons = self.lessons
        if not len(lessons.errors):
            return self.rounds.stands.each(self.before.learnt.moments)
        weights = learning.row_weights(lessons.regressors, lessons.errors, lessons.rare)
        news = learning.moments_of(lessons.regressors, lessons.errors, weights, lessons.by_stand)
        news *= self.stage.timetable.weight
        discounts = self.stage.timetable.discounts

        def added(moments: Array, more: Array) -> Array:
            return discounts * moments + more[:, None]

        return lessons.course(self.before.learnt.moments, news, added)

    @cached_property
    def coefficients(self) -> Array:
        coefficients = self.rounds.stands.each(self.before.learnt.coefficients)
        later = self.rounds.stands.place > 0
        if later.any():
            width = self.stage.layout.width
            coefficients[later] = learning.coefficients_of(self.moments[later], width)
        return coefficients

    @cached_property
    def proposals(self) -> Array:
        return learning.proposals_of(self.coefficients, self.stage.layout.follower)

    @cached_property
    def kept(self) -> Ragged[Kept]:
        """As `waiting`, with what each proposal would have added to the new ones."""
        kept = self.waiting.values
        new = np.flatnonzero(kept.origin >= 0)
        if not len(new):
            return self.waiting
        stands = self.rounds.stand_at(self.waiting.spans.owner[new], kept.origin[new])
        proposed = kept.regressors[new].astype(np.float32) @ self.proposals[stands].swapaxes(1, 2)
        corrections = kept.corrections.copy()
        corrections[new] = proposed.clip(-LARGEST_CORRECTION, LARGEST_CORRECTION)
        return self.waiting.with_values(replace(kept, corrections=corrections))

    @cached_property
    def record(self) -> Array:
        lessons = self.lessons
        cells = lessons.cells
        corrections = self.kept.values.corrections[cells.forecast, cells.step].astype(float)
        losses = learning.losses_of(lessons.errors, corrections, lessons.rare, lessons.by_stand)
        news = self.stage.timetable.evidence * losses
        return lessons.course(self.before.learnt.record, news, learning.record_after)

    @cached_property
    def shares(self) -> Array:
        fitted_rows = self.rounds.stands.each(self.before.past.fitted_rows)
        return learning.shares_of(self.record, self.rounds.rows_at_stands() / fitted_rows)

    @cached_property
    def mixed(self) -> Array:
        """(stands, width): the coefficients of the correction that is made."""
        return np.einsum("ij,ijk->ik", self.shares, self.proposals)

    @cached_property
    def sizes(self) -> Array:
        """Each round's errors are taken as the correction from just before it would leave them."""
        lessons = self.lessons
        cells = lessons.cells
        corrections = np.einsum("ij,ij->i", lessons.regressors, self.mixed[cells.stand - 1])
        left = lessons.errors - corrections
        terms = sizing.terms_of(left, lessons.rare, cells.step, self.rows.horizon)
        news = lessons.by_stand.sums(terms)
        _, discount = self.stage.timetable.discounts

        def added(sums: Array, more: Array) -> Array:
            return discount * sums + more

        return lessons.course(self.before.learnt.sizes, news, added)

    def shifts(self) -> Array:
        """Return what to add to the forecast."""
        shifts = np.zeros_like(self.forecast.point)
        corrected = np.flatnonzero(self.shares[self.stands].any(axis=1))
        for places, view, regressors in self.views(corrected):
            coefficients = self.mixed[self.stands[places]]
            shifts[places] = np.einsum("ijk,ik->ij", regressors, coefficients) * view.unit
        return shifts

    def recent_errors(self) -> sizing.RecentErrors:
        share = self.shares.sum(axis=1)[self.stands]
        unit: Array = np.zeros((len(share), 1))
        if share.any():
            unit = View(self.history, self.forecast.series, self.forecast.origins.values).unit
        return sizing.RecentErrors.of(self.sizes[self.stands], unit, share, self.stage.timetable)

    def state_after(self) -> TrackingState:
        if not self.rows.spans.total:
            return self.before
        learnt = Learnt(self.moments, self.coefficients, self.record, self.sizes)
        return TrackingState(
            self.rounds.after,
            self.before.past.after(self.rows, self.stage.layout),
            learnt.among(self.rounds.stands.stops - 1),
            self.rounds.still_open(self.kept),
        )
