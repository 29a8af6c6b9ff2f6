"""The tracking head as a stage. It starts with no share, and earns one from the errors to come."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.rows import Rows
from tsl.autoregression.tracking import learning
from tsl.autoregression.tracking.regressors import History, Layout, Past, View
from tsl.autoregression.tracking.rounds import Cells, Kept, Progress, Rounds, Timetable, origins_of
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty.forecast import Forecast

RARE_DEMAND = 0.5  # the recent share of zeros from which the mean is forecast, as the models do
BLOCK = 30_000  # forecasts whose regressors are in memory at once, and rows that are taken at once
# Among a kept forecast's parts, these follow the regressors.
RARE = -4
CORRECTIONS = slice(-3, None)


@dataclass(frozen=True)
class Learnt(Stacked):
    moments: Array  # (series, 2, size): of the long and the short regression
    coefficients: Array  # (series, 2, width)
    record: Array  # (series, mixtures): log weights


@dataclass(frozen=True)
class TrackingState(Stacked):
    progress: Progress
    past: Past
    learnt: Learnt
    kept: Ragged[Kept]

    @property
    def share(self) -> Array:
        """How much of its correction each series gets, from 0 to 1."""
        return learning.shares_of(self.learnt.record, self.progress.rows / self.past.fitted_rows).sum(axis=1)


@dataclass(frozen=True)
class Tracking(Stage[TrackingState]):
    layout: Layout
    timetable: Timetable

    def start(self, flow: Flow) -> tuple[Flow, TrackingState]:
        series = len(flow.rows)
        width = self.layout.width
        learnt = Learnt(
            moments=np.zeros((series, 2, learning.moments_size(width)), np.float32),
            coefficients=np.zeros((series, 2, width), np.float32),
            record=np.tile(learning.PRIOR, (series, 1)),
        )
        past = Past.of(flow.rows, self.layout)
        kept = Kept.none(series, self.timetable.horizon, width - RARE)
        return flow, TrackingState(Progress.start(series, self.timetable), past, learnt, kept)

    def advance(self, flow: Flow, state: Stacked) -> tuple[Flow, TrackingState]:
        assert isinstance(state, TrackingState)
        forecast = flow.forecast
        scored = flow.scored_points()
        shifts = np.zeros_like(forecast.point)
        states = []
        hindsight = []
        for series in blocks_of(flow.rows, forecast):
            places = forecast.origins.spans.rows_of(series)
            block = Block(self, flow.rows.take(series), forecast.take(series), state.among(series))
            shifts[places], left, after = block.advanced(scored[places])
            hindsight.append(left)
            states.append(after)
        flow = replace(flow, hindsight=np.concatenate(hindsight))
        if shifts.any():
            flow = replace(flow, forecast=forecast.plus(shifts))
        return flow, TrackingState.concat(states)


def blocks_of(rows: Rows, forecast: Forecast) -> list[IntArray]:
    sizes = rows.lengths + rows.horizon * forecast.origins.lengths
    block = np.cumsum(sizes) // BLOCK
    return np.split(np.arange(len(rows)), np.flatnonzero(np.diff(block)) + 1)


@dataclass(frozen=True)
class Block:
    """Some series' way through their new rows."""

    stage: Tracking
    rows: Rows
    forecast: Forecast
    before: TrackingState

    @cached_property
    def rounds(self) -> Rounds:
        return Rounds(self.stage.timetable, self.before.progress, self.rows.values)

    @cached_property
    def history(self) -> History:
        return History(self.stage.layout, self.before.past, self.rows)

    def advanced(self, scored_points: Array) -> tuple[Array, TrackingState]:
        """Return what to add to the forecasts, and the state after the rows."""
        rounds = self.rounds
        kept = self.before.kept.then(self.newly_kept(scored_points))
        cells = rounds.due(origins_of(kept), kept.values.point)
        learnt = self.regressed(kept.values, cells)
        self.note_corrections(kept, learnt)
        learnt = replace(learnt, record=self.recorded(kept.values, cells))
        past = self.before.past.after(self.rows, self.stage.layout)
        latest = learnt.among(rounds.stands.stops - 1)
        after = TrackingState(rounds.after, past, latest, rounds.still_open(kept))
        age = self.rounds.rows_at_stands() / self.rounds.stands.each(self.before.past.fitted_rows)
        shares = learning.shares_of(learnt.record, age)
        used = np.einsum("ij,ijk->ik", shares, self.proposals(learnt.coefficients))
        regressors = kept.values.parts_of(cells)[:, :RARE]
        left = kept.values.errors(cells) - np.einsum("ij,ij->i", regressors, used[cells.stand - 1])
        return self.shifts(learnt), left * kept.values.unit[cells.forecast], after

    def view(self, places: IntArray) -> tuple[View, Array]:
        """Return the view from these of the forecast's origins, and its regressors."""
        forecast = self.forecast
        view = View(self.history, forecast.series[places], forecast.origins.values[places])
        members = None if forecast.members is None else forecast.members[:, places]
        return view, view.regressors(forecast.point[places], members)

    def in_parts(self, places: IntArray) -> list[IntArray]:
        count = -(-len(places) * self.rows.horizon // BLOCK)
        return np.array_split(places, count) if count else []

    def newly_kept(self, scored_points: Array) -> Ragged[Kept]:
        wanted = self.rounds.to_keep(self.forecast.origins)
        new = [self.before.kept.values.take(np.empty(0, int))]
        for places in self.in_parts(np.flatnonzero(wanted)):
            view, regressors = self.view(places)
            parts = np.zeros((len(places), *new[0].parts.shape[1:]), np.float16)
            parts[..., :RARE] = regressors
            parts[..., RARE] = view.zero_share > RARE_DEMAND
            new.append(Kept(view.new, scored_points[places], view.unit[:, 0], parts))
        return Ragged(self.forecast.origins.spans.counts(wanted), Kept.concat(new))

    def regressed(self, kept: Kept, cells: Cells) -> Learnt:
        """Return both regressions at every stand, with the record as it was before the rows."""
        rounds = self.rounds
        timetable = self.stage.timetable
        learnt = (
            self.before.learnt.among(rounds.stands.owner)
            if rounds.stands.total == len(self.rows)
            else self.before.learnt.take(rounds.stands.owner)
        )
        if not len(cells):
            return learnt
        parts = kept.parts_of(cells)
        regressors = parts[:, :RARE]
        errors = kept.errors(cells)
        weights = learning.row_weights(regressors, errors, parts[:, RARE] > 0)
        news = learning.moments_of(regressors, errors, weights, rounds.by_stand(cells))
        discounts = timetable.discounts

        def added(moments: Array, more: Array) -> Array:
            return discounts * moments + timetable.weight * more[:, None]

        moments = rounds.course(self.before.learnt.moments, cells, news, added)
        later = rounds.stands.place > 0
        learnt.coefficients[later] = learning.coefficients_of(moments[later], regressors.shape[1])
        return replace(learnt, moments=moments)

    def proposals(self, coefficients: Array) -> Array:
        """Return (..., 3, width): the two regressions' coefficients, and then the follower's."""
        follower = np.zeros_like(coefficients[:, :1])
        follower[..., self.stage.layout.follower] = 1
        return np.concatenate([coefficients, follower], axis=1)

    def note_corrections(self, kept: Ragged[Kept], learnt: Learnt) -> None:
        """Write into the new kept forecasts what each regression would have added to them."""
        new = np.flatnonzero(kept.values.origin >= 0)
        stands = self.rounds.stand_at(kept.spans.owner[new], kept.values.origin[new])
        regressors = kept.values.parts[new, :, :RARE].astype(np.float32)
        corrections = regressors @ self.proposals(learnt.coefficients[stands]).swapaxes(1, 2)
        kept.values.parts[new, :, CORRECTIONS] = corrections.clip(-1e4, 1e4)

    def recorded(self, kept: Kept, cells: Cells) -> Array:
        """Return the record at every stand."""
        parts = kept.parts[..., RARE:][cells.forecast, cells.step].astype(float)
        losses = learning.losses_of(kept.errors(cells), parts[:, CORRECTIONS], parts[:, RARE] > 0, self.rounds.by_stand(cells))
        news = self.stage.timetable.evidence * losses
        return self.rounds.course(self.before.learnt.record, cells, news, learning.record_after)

    def shifts(self, learnt: Learnt) -> Array:
        forecast = self.forecast
        age = self.rounds.rows_at_stands() / self.rounds.stands.each(self.before.past.fitted_rows)
        shares = learning.shares_of(learnt.record, age)
        stands = self.rounds.stand_at(forecast.series, forecast.origins.values)
        shifts = np.zeros_like(forecast.point)
        for places in self.in_parts(np.flatnonzero(shares.any(axis=1)[stands])):
            view, regressors = self.view(places)
            own = stands[places]
            coefficients = np.einsum("ij,ijk->ik", shares[own], self.proposals(learnt.coefficients[own]))
            shifts[places] = np.einsum("ijk,ik->ij", regressors, coefficients) * view.unit
        return shifts
