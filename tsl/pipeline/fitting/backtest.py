"""Run a fitted pipeline over the test rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged
from datamodules.series.events import Events, in_order, merged_events
from datamodules.series.rows import Origins, Rows
from datamodules.series.schema import Schema
from tsl.autoregression.fit import corrections
from tsl.autoregression.weighting import step_weights
from tsl.evaluation.findings import mean_shares
from tsl.evaluation.horizon import HorizonScores, against_seasonal_naive
from tsl.evaluation.outcome import Outcome
from tsl.models.interface import Request
from tsl.pipeline.fitting.fit import Fitted
from tsl.pipeline.pipeline import Pipeline, PipelineState
from tsl.uncertainty.columns import interval_columns
from tsl.uncertainty.forecast import Forecast


@dataclass(frozen=True)
class Tested:
    """Forecasts of the rows from `start` on, whose origins count from there."""

    panel: Rows  # whole
    start: IntArray
    pipeline: Pipeline
    backbone: Forecast
    point: Array  # (origins, horizon)
    bounds: Array  # (2, origins, horizon, levels)
    for_head: Forecast  # the model's, from every origin that the head has read
    state: PipelineState  # after the test rows
    events: Events
    shares: dict[str, float]  # the mean of each thing that moved the forecasts

    @classmethod
    def of(
        cls, panel: Rows, start: IntArray, pipeline: Pipeline, state: PipelineState, stride: int
    ) -> "Tested":
        rows = panel.between(start, panel.lengths)
        flow, state = pipeline.advance(rows, state, Request(rows.origins_from(0, stride)))
        prediction = pipeline.prediction(flow)
        point = prediction.distribution.point
        bounds = prediction.distribution.bounds(pipeline.uncertainty.levels)
        for_head = prediction.backbone
        if flow.every_backbone is not None:
            for_head = flow.as_issued(flow.every_backbone, pipeline.limits)
        shares = mean_shares(flow.shares)
        backbone = prediction.backbone
        return cls(
            panel, start, pipeline, backbone, point, bounds, for_head, state, flow.events, shares
        )

    @property
    def origins(self) -> Origins:
        """Counted from each series' first row."""
        return self.backbone.renumbered(self.start).origins

    def scores(self) -> HorizonScores:
        levels = self.pipeline.uncertainty.levels
        place = levels.index(90) if 90 in levels else 0
        forecasts = np.concatenate([self.point[None], self.bounds[..., place]])
        period = min(self.pipeline.cleaning.seasons, default=1)
        return against_seasonal_naive(
            self.panel, self.start, self.origins, forecasts, period, levels[place]
        )

    def frame(self, schema: Schema) -> pd.DataFrame:
        """Return a row for each cutoff and step whose target was observed."""
        panel = self.panel
        origins = self.origins
        y = panel.targets(origins)
        kept = ~np.isnan(y + self.point)
        counts = np.count_nonzero(kept, axis=1)
        cutoffs = panel.time[origins.spans.each(panel.steps.starts) + origins.values - 1]
        columns = {
            "unique_id": schema.layout.labels(panel.ids).repeat(origins.spans.counts(counts)),
            "ds": schema.clock.decode(panel.ahead(panel.time, origins)[kept]),
            "cutoff": schema.clock.decode(cutoffs.repeat(counts)),
            "y": y[kept],
            "forecast": self.point[kept],
            "backbone": self.backbone.point[kept],
        }
        bounds = interval_columns(self.bounds[:, kept], self.pipeline.uncertainty.levels)
        return pd.DataFrame(columns | bounds, copy=False)


@dataclass(frozen=True)
class Backtest:
    pipeline: Pipeline
    outcomes: list[Outcome]  # one step ahead, with the test split held out
    predictions: pd.DataFrame
    horizon: HorizonScores
    validation_mse: float | None
    in_turns: bool  # the model was trained with a head
    shares: dict[str, float]

    @classmethod
    def of(cls, fitted: Fitted, tested: Tested, schema: Schema) -> "Backtest":
        scores = tested.scores()
        outcomes = outcomes_of(fitted, tested, scores)
        validation_mse = fitted.held_out.mean_squared_error()
        in_turns = tested.pipeline.model.trained_head() is not None
        frame = tested.frame(schema)
        return cls(
            tested.pipeline, outcomes, frame, scores, validation_mse, in_turns, tested.shares
        )


def one_step_errors(fitted: Fitted, tested: Tested, alpha: Array) -> tuple[Array, Array]:
    """Return the errors on all rows, before the head and after it."""
    panel = tested.panel
    in_test = panel.spans.between(tested.start, panel.lengths)
    before = panel.y - panel.by_row(tested.origins, tested.backbone.point[:, 0])
    before[~in_test] = fitted.errors.values
    after = panel.y - panel.by_row(tested.origins, tested.point[:, 0])
    after[~in_test] = fitted.errors.values
    if alpha.size:
        spans = fitted.errors.spans
        padded = spans.after(np.full(alpha.shape, np.nan), fitted.errors.values)
        known = Ragged(spans.lengths + alpha.shape[1], padded)
        origins = fitted.errors.with_values(spans.place)
        after[~in_test] -= corrections(known, alpha[:, None], origins)[:, 0]
    return before, after


def outcomes_of(fitted: Fitted, tested: Tested, scores: HorizonScores) -> list[Outcome]:
    panel = tested.panel
    head = tested.pipeline.head
    alpha = head.one_step_alpha(tested.state.head)
    before, after = one_step_errors(fitted, tested, alpha)
    next_step = tested.bounds[:, :, 0, 0].T
    bounds = panel.by_row(tested.origins, next_step).T.astype(np.float32)
    time = panel.on_rows(panel.time)
    events = merged_events(fitted.events, tested.events)
    outcomes = []
    for number, (name, start) in enumerate(zip(panel.ids, tested.start.tolist(), strict=True)):
        rows = slice(panel.spans.starts[number], panel.spans.stops[number])
        weights = step_weights(before[rows][:start], head.recency) if head.recency else None
        outcome = Outcome(
            id=name,
            y=panel.y[rows],
            errors=before[rows],
            corrected=after[rows],
            alpha=alpha[number],
            start=start,
            weights=weights,
            time=time[rows],
            bounds=bounds[:, rows.start + start : rows.stop],
            events=in_order(events.get(name, ())),
            mase=tuple(scores.by_series[number].tolist()),
        )
        outcomes.append(outcome)
    return outcomes
