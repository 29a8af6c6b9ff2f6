"""The one procedure: rows in, pipeline out.

The model is fitted on the training rows. Its errors on the rest choose the head and calibrate the
intervals. Then it catches up, and learns from those rows too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.errors import InputError
from datamodules.limits import FORECASTS
from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged, Stacked, Subset
from datamodules.series.events import Events
from datamodules.series.panel import Panel
from datamodules.series.rows import Origins, Rows
from datamodules.series.split import Split
from tsl.autoregression.head import ErrorHead, fit_head
from tsl.heads.default import pace_of
from tsl.models.interface import Estimator, FitContext, Model, run_from_start, stride_for
from tsl.models.per_series import PerSeries
from tsl.pipeline.fitting.head_choice import Choice, FixedChoice, Record
from tsl.pipeline.fitting.warm_start import Warm, WarmStart
from tsl.pipeline.pipeline import Pipeline, PipelineState
from tsl.pipeline.serving.reconciling import level_shares
from tsl.pipeline.stage_plan import StagePlan
from tsl.pipeline.stages.backbone import BackboneState
from tsl.pipeline.stages.cleaning import Cleaning, CleaningState
from tsl.pipeline.stages.flow import Flow
from tsl.pipeline.stages.heads import FixedHead
from tsl.pipeline.stages.uncertainty import Uncertainty, UncertaintyState
from tsl.pipeline.stages.watching import DriftWatch
from tsl.uncertainty.calibration import COMBINED, PRETRAINED, TRAINED
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.forecast import Forecast, HeldOut

WATCHED_ROWS = 2_000  # that the drift detector starts from
# With more held-out forecasts than the first, which take gigabytes, any model makes do with the
# second.
MOST_HELD_OUT = 30_000_000
SPARSE_HELD_OUT = 2_000_000


@dataclass(frozen=True)
class Validated:
    """A model, and its forecasts from the last origins of each series, in the series' own units."""

    model: Model
    forecast: Forecast
    start: IntArray  # it had not been trained on the rows from here on
    stride: int = 1  # of its origins
    every: Forecast | None = None  # from all origins, for a head that reads those that are skipped

    @property
    def for_head(self) -> Forecast:
        return self.every or self.forecast

    @property
    def head_stride(self) -> int:
        return 1 if self.every else self.stride


@dataclass(frozen=True)
class Tuned:
    """What a model's held-out errors decided."""

    model: Model
    record: Record  # of the model that was validated, from the origins that the head reads
    choice: Choice
    warm: Warm
    uncertainty: Uncertainty
    uncertainty_state: UncertaintyState


@dataclass(frozen=True)
class Fitted:
    """Its series are in the order of `Panel.every_series`."""

    pipeline: Pipeline
    state: PipelineState
    errors: Ragged[Array]  # one step ahead, on the rows that the fit was given
    events: Events
    validated: Validated
    held_out: HeldOut  # after the head

    def joined_by(self, others: Rows, state: PipelineState) -> "Fitted":
        """Add series that were not learnt from. Their errors so far are the naive forecast's."""
        moves = others.values.with_values(others.y - others.spans.lagged(others.y, 1))
        errors = Ragged.concat([self.errors, moves])
        return replace(self, state=PipelineState.concat([self.state, state]), errors=errors)


@dataclass(frozen=True)
class Fit:
    """One fit of the chosen model to a panel that has no test rows."""

    given: Panel
    split: Split
    estimator: Estimator
    plan: StagePlan
    context: FitContext
    cleaning: Cleaning

    @cached_property
    def cleaned(self) -> tuple[Flow, CleaningState]:
        return self.cleaning.start(Flow.of(self.given.series))

    @cached_property
    def panel(self) -> Panel:
        """The series as the model sees them."""
        return self.given.with_series(self.cleaned[0].rows)

    def validated(self) -> Validated:
        rows = self.panel.series
        start = self.split.validation_starts(rows)
        if not rows:
            return Validated(PerSeries({}), Forecast.nothing(rows), start)
        stride = scoring_stride(self.given, self.split, self.estimator, self.plan)
        fills_in = stride > 1 and self.plan.head.is_named
        if stride == 1 or fills_in:
            check_every_origin(self.panel)
        model = self.estimator.fit(self.panel, self.split, self.context)
        memorises = self.plan.supports.memorises
        scored = rows.origins_from(start if memorises or stride > 1 else 0, stride)
        origins = rows.origins_from(start if memorises else 0) if fills_in else scored
        forecast = run_from_start(model, rows, origins).forecast
        restored = self.cleaned[0].conversion(origins).restored(forecast)
        return Validated(model, restored.at(scored), start, stride, restored if fills_in else None)

    def update_stride(self, validated: Validated) -> int:
        """The fit's stride grows with the panel, and a series must go on learning in any."""
        supports = self.plan.supports
        if supports.pretrained and not supports.combines:
            return validated.stride
        return min(validated.stride, self.pace)

    @property
    def pace(self) -> int:
        """In an update that skips origins, a horizon of rows costs only a few forecasts."""
        return pace_of(self.panel.horizon, self.panel.seasons)

    def tuned(self, validated: Validated) -> Tuned:
        rows = self.panel.series
        supports = self.plan.supports
        history = self.cleaned[0]
        seen = history.conversion(validated.for_head.origins).as_seen(validated.for_head)
        record = Record(rows, seen, validated.start, supports.memorises)
        choice: Choice = FixedChoice.of(FixedHead.none(), record)
        if rows and validated.head_stride == 1:
            choice = self.head_for(validated.model, record)
        flow = replace(
            history, backbone=record.held_out().forecast, forecast=choice.corrected.forecast
        )
        start = WarmStart(self.panel, self.plan, validated.model, validated.head_stride)
        scored = validated.forecast.origins
        warm = start.on(flow, validated.start, scored, has_fixed_head=choice.lookback > 0)
        source = PRETRAINED if supports.pretrained else COMBINED if supports.combines else TRAINED
        held_out = HeldOut(history.planned_rows, warm.forecast, validated.start)
        calibrated = Uncertainty.fitted(
            history, held_out, self.panel.period, self.plan.levels, source
        )
        return Tuned(validated.model, record, choice, warm, *calibrated)

    def head_for(self, model: Model, record: Record) -> Choice:
        head = self.plan.head
        trained = model.trained_head()
        if head.other:
            from tsl.pipeline.fitting.other_choice import OtherChoice, other_head  # needs torch

            return OtherChoice.of(other_head(record, trained, head.other), record)
        if isinstance(trained, ErrorHead):
            return FixedChoice.of(FixedHead(trained), record)
        if head.autoregression is None or (record.memorises and not head.is_named):
            return FixedChoice.of(FixedHead.none(), record)
        errors = record.errors(self.split.usual_moves(record.rows), record.judged_from)
        solved = fit_head(errors, head.autoregression, self.panel.seasons)
        return FixedChoice.of(FixedHead(solved), record)

    def as_validated(self, validated: Validated) -> Fitted:
        """Return the pipeline around the model as it is."""
        tuned = self.tuned(validated)
        return self.assembled(
            validated, tuned, *self.run_to_the_present(tuned, validated.head_stride)
        )

    def caught_up(self, validated: Validated) -> Fitted:
        """Return the pipeline once the model and its head have learnt from all rows."""
        if not self.panel.series:
            return self.as_validated(validated)
        tuned = self.tuned(validated)
        model = self.estimator.refit(validated.model, self.panel, self.context)
        tuned = replace(tuned, model=model)
        final, state = self.run_to_the_present(tuned, validated.head_stride)
        choice = tuned.choice
        if options := self.plan.head.fixed:
            choice = choice.caught_up(tuned.record, final, model.trained_head(), options)
        rows = self.panel.series
        latest = final.forecast.since(rows.lengths + 1 - max(tuned.warm.error_lookback, 1))
        flow = choice.applied(replace(self.cleaned[0], backbone=latest, forecast=latest))
        tuned = replace(tuned, choice=choice, warm=tuned.warm.behind_new_model(flow))
        return self.assembled(validated, tuned, final, state)

    def run_to_the_present(self, tuned: Tuned, stride: int) -> tuple[Record, Stacked]:
        rows = self.panel.series
        origins: Origins = rows.origins_from(0)
        if tuned.record.memorises or stride > 1:  # only from the rows that the head will read
            lookback = max(tuned.choice.lookback, tuned.warm.error_lookback)
            origins = rows.latest_origins(lookback) if lookback else rows.no_origins()
        forecast, state = run_from_start(tuned.model, rows, origins)
        return replace(tuned.record, forecast=forecast), state

    def assembled(
        self, validated: Validated, tuned: Tuned, final: Record, model_state: Stacked
    ) -> Fitted:
        flow, cleaning = self.cleaned
        rows = flow.rows
        head, head_state = tuned.choice.state(final)
        stride = self.update_stride(validated)
        held_out = replace(tuned.choice.corrected, forecast=tuned.warm.forecast)
        rare_demand = tuned.warm.rare_demand
        similar = tuned.warm.similar
        pipeline = Pipeline(
            self.cleaning,
            tuned.model,
            head,
            tuned.uncertainty,
            self.plan.limits,
            stride,
            learning=tuned.warm.learning,
            rare_demand=rare_demand,
            similar=similar,
            fills_in_origins=validated.every is not None,
        )
        watched_from = np.maximum(validated.start, rows.lengths - WATCHED_ROWS)
        scored = tuned.record.forecast.at(validated.forecast.origins)
        watched = replace(flow, backbone=scored.since(watched_from))
        watched, drift = DriftWatch().advance(*DriftWatch().start(watched))
        backbone = BackboneState.after(rows, Subset.of_all(model_state))
        sales = rare_demand.start(flow)[1] if rare_demand else None
        latest = similar.start(flow)[1] if similar else None
        state = PipelineState(
            cleaning,
            backbone,
            head_state,
            tuned.uncertainty_state,
            drift,
            tuned.warm.state,
            sales,
            latest,
        )

        honest = scored if final.memorises or validated.stride > 1 else final.forecast
        one_step = Forecast(honest.origins, honest.point[:, :1])
        factors = rows.by_row(one_step.origins, flow.conversion(one_step.origins).factor[:, 0])
        errors = rows.values.with_values((rows.y - one_step.one_step(rows)) * factors)
        return self.with_others(
            Fitted(pipeline, state, errors, watched.events, validated, held_out)
        )

    def with_others(self, fitted: Fitted) -> Fitted:
        """Start the series that no model can learn from, which get the naive forecast."""
        others = self.given.set_aside
        if not others:
            return fitted
        return fitted.joined_by(others, fitted.pipeline.start_naive(others)[1])

    def ready_for_totals(self, fitted: Fitted) -> Fitted:
        """Add how the errors go together, which a pipeline that only backtests does not need."""
        validated = fitted.validated
        forecast = validated.forecast.since(validated.start)
        own_units = HeldOut(self.given.series, forecast, validated.start)
        shares = level_shares(own_units, self.given.schema.layout, self.given.period)
        if rare_demand := fitted.pipeline.rare_demand:
            dependence = rare_demand.dependence(self.cleaned[0], fitted.held_out)
        else:
            dependence = Dependence.of(fitted.held_out)
        pipeline = replace(fitted.pipeline, dependence=dependence, level_shares=shares)
        return replace(fitted, pipeline=pipeline)


def scoring_stride(panel: Panel, split: Split, estimator: Estimator, plan: StagePlan) -> int:
    """Return the rows between the held-out origins that are scored. No head changes it."""
    rows = panel.series
    if not (plan.may_skip_origins and rows):
        return 1
    most = estimator.most_origins(panel)
    held_out = int((rows.lengths - split.validation_starts(rows)).sum())
    if most is None and held_out * rows.horizon > MOST_HELD_OUT:
        most = SPARSE_HELD_OUT // rows.horizon
    return stride_for(rows, split, most, panel.seasons)


def check_every_origin(panel: Panel) -> None:
    forecasts = len(panel.series.y) * panel.horizon
    if forecasts > FORECASTS:
        raise InputError(
            f"{panel.name}: forecasting from every origin makes {forecasts:,} forecasts, over the "
            f"limit of {FORECASTS:,}; leave --order, --head, --origins and --catch_up as they "
            "are by default, so that origins may be skipped, or use fewer rows."
        )
