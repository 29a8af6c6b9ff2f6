"""A fitted pipeline with its schema: take new rows into a state, and forecast from one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import some
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.numerics.stacked import Ragged, places_of
from datamodules.series.edges import Delivery, Given, laid_over
from datamodules.series.events import merged_events
from datamodules.series.panel import can_teach
from datamodules.series.rows import Origins, Rows
from datamodules.series.schema import Schema
from tsl.models.interface import Occasion, Request
from tsl.pipeline.pipeline import Pipeline, Prediction
from tsl.pipeline.serving import arrivals
from tsl.pipeline.serving.arrivals import LONGEST_PAUSE
from tsl.pipeline.serving.caveats import note_closures, note_floor
from tsl.pipeline.serving.new_series import with_new_series
from tsl.pipeline.serving.plans import Future
from tsl.pipeline.serving.receipt import Receipt
from tsl.pipeline.serving.state import LATEST, Ends, PanelState
from tsl.uncertainty.columns import interval_columns, with_quantiles

SHOWN_ROWS = 1_000  # of each series' updates, which the report draws
YOUNG_ROWS = 100  # until it has this many, a new series is taken in afresh with each update
NO_FORECAST = "No forecast for"


@dataclass(frozen=True)
class Predictor:
    schema: Schema
    pipeline: Pipeline
    longest: int  # rows of the longest series at fitting
    shown_rows: int = SHOWN_ROWS

    @property
    def drops_launch(self) -> bool:
        return self.pipeline.cleaning.peaks is not None

    def taken(self, state: PanelState, delivery: Delivery) -> tuple[PanelState, Receipt]:
        """Return the state after those of the rows that it has not seen.

        A young series' last fresh start is at the same row, however its rows are sent.
        """
        is_later = self.past_youth(state, delivery)
        if not is_later.any():
            return self.taken_at_once(state, delivery)
        rows = delivery.rows
        as_a_plan = replace(rows.values, y=np.where(is_later, np.nan, rows.values.y))
        state, first = self.taken_at_once(
            state, replace(delivery, rows=rows.with_values(as_a_plan))
        )
        state, second = self.taken_at_once(state, delivery.where(is_later))
        return state, replace(first, events=merged_events(first.events, second.events))

    def past_youth(self, state: PanelState, delivery: Delivery) -> BoolArray:
        """Mark the values after the one with which a young series reaches `YOUNG_ROWS`."""
        rows = delivery.rows
        if not state.young.lengths.any():
            return np.zeros(rows.spans.total, bool)
        young = np.flatnonzero(state.young.lengths)
        first_times = state.young.values.time[state.young.spans.starts[young]]
        due = self.schema.clock.shifted(first_times, np.full(len(young), YOUNG_ROWS - 1))
        due = np.where(state.edges.last.time[young] < due, due, LATEST)
        due = np.append(due, LATEST)[places_of(delivery.ids, state.edges.ids[young])]
        is_due = (rows.values.time >= rows.spans.each(due)) & ~np.isnan(rows.values.y)
        return is_due & (rows.spans.accumulated(np.add, is_due.astype(int)) > 1)

    def taken_at_once(self, state: PanelState, delivery: Delivery) -> tuple[PanelState, Receipt]:
        places = places_of(delivery.ids, state.edges.ids)
        order = np.argsort(np.where(places < 0, len(state), places), kind="stable")
        delivery = delivery.among(order)
        places = places[order]
        grown = np.append(state.young.lengths == 0, False)[places]  # -1 takes the last
        receipts = []
        if grown.any():
            rows = delivery.rows.among(np.flatnonzero(grown))
            state, receipt = self.continued(state, places[grown], rows)
            receipts.append(receipt)
        if not grown.all():
            state, receipt = self.joined(state, delivery.among(np.flatnonzero(~grown)))
            receipts.append(receipt)
        return state, Receipt.total(receipts)

    def continued(
        self, state: PanelState, series: IntArray, given: Ragged[Given]
    ) -> tuple[PanelState, Receipt]:
        before = state.among(series)
        arrived = arrivals.continued(self, before.edges, given)
        self.pipeline.limits.check(arrived.rows, self.schema.clock)
        request = Request(self.origins_among(arrived.rows), Occasion.UPDATE)
        steps_known = arrived.edges.steps_known if self.schema.future else None
        flow, stages = self.pipeline.advance(arrived.rows, before.stages, request, steps_known)
        after = replace(before, edges=arrived.edges, stages=stages)
        shares = {}
        if self.pipeline.learning and stages.learning is not None:
            by_series = self.pipeline.learning.shares(stages.learning)
            shares = {name: float(own.sum()) for name, own in by_series.items()}
        receipt = Receipt(len(series), events=flow.events, shares=shares)
        return state.put(series, after), receipt

    def origins_among(self, rows: Rows) -> Origins:
        """They lie on a grid that is fixed on the clock, so no matter how the rows arrive."""
        on_grid = self.schema.clock.numbers(rows.on_rows(rows.time)) % self.pipeline.stride == 0
        return Ragged(rows.lengths, rows.spans.place).where(on_grid)

    def joined(self, state: PanelState, delivery: Delivery) -> tuple[PanelState, Receipt]:
        """Start new series, and start again those that are young. The young come first."""
        places = places_of(delivery.ids, state.edges.ids)
        young = places[places >= 0]
        none_yet = Ragged.empty(len(places) - len(young), state.young.values)
        earlier = Ragged.concat([state.young.take(young), none_yet])
        whole = Delivery(delivery.ids, laid_over(delivery.rows, earlier))
        whole = arrivals.from_first_value(whole)
        if not len(whole):
            return state, Receipt()
        arrived = arrivals.newcomers(self, whole)
        rows = arrived.rows
        self.pipeline.limits.check(rows, self.schema.clock)
        flow, stages = self.pipeline.start(rows)
        still_young = (rows.lengths < YOUNG_ROWS) | ~can_teach(rows.values)
        started = replace(
            PanelState.of(arrived.edges, stages, rows, self.schema),
            young=whole.rows.last(LONGEST_PAUSE * still_young),
        )
        places = places_of(rows.ids, state.edges.ids)
        order = np.arange(len(state))
        order[places[places >= 0]] = len(state) + np.flatnonzero(places >= 0)
        order = np.r_[order, len(state) + np.flatnonzero(places < 0)]
        receipt = Receipt(
            len(rows),
            joined=tuple(rows.ids[flow.modelled & (places < 0)]),
            waiting=tuple(rows.ids[~flow.modelled]),
            events=flow.events,
        )
        return PanelState.concat([state, started]).among(order), receipt

    def prediction(self, future: Future) -> Prediction:
        made = self.pipeline.predict(future.rows_as_known, future.state.stages)
        return with_new_series(made, future, self.schema, self.pipeline)

    def noted_prediction(self, future: Future) -> Prediction:
        """Tell the user too where it rests on a closure or on the floor."""
        made = self.prediction(future)
        note_closures(made.distribution.closed, future, self.schema.clock)
        if self.pipeline.limits.floor == "auto":
            note_floor(made.distribution, future)
        return made

    def forecast(
        self,
        future: Future,
        levels: Sequence[float],
        probabilities: Sequence[float],
        for_log: bool = False,
    ) -> pd.DataFrame:
        """The log also has each forecast's `cutoff`, and the model's own as `backbone`."""
        made = self.noted_prediction(future)
        distribution = made.distribution
        frame = future.frame(self.schema).assign(forecast=distribution.point[future.wanted])
        bounds = interval_columns(distribution.bounds(levels)[:, future.wanted], levels)
        quantiles = distribution.quantiles(probabilities)[future.wanted]
        frame = with_quantiles(frame.assign(**bounds), quantiles, probabilities)
        if not for_log:
            return self.schema.layout.with_id_columns(frame)
        cutoffs = future.state.edges.last.time.repeat(future.wanted.sum(axis=1))
        frame.insert(2, "cutoff", self.schema.clock.decode(cutoffs))
        return frame.assign(backbone=made.backbone.point[future.wanted])

    def covariate_message(self, ends: Ends) -> str:
        """Return why some series have no forecast, or "" if all have one."""
        if ends.ready.all():
            return ""
        return (
            f"{NO_FORECAST} {some(sorted(ends.ids[~ends.ready]), 3)}: "
            f"{some(self.schema.layout.future)} must be known for the next {self.schema.horizon} "
            "step(s); give them with --plan, or add those rows with the target left empty."
        )
