"""The one procedure: rows in, pipeline out.

The model is fitted on the training rows. Its errors on the rest choose the head and calibrate the
intervals. Then it catches up, and learns from those rows too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.series.events import Event
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.autoregression.drift import DriftDetector
from tsl.autoregression.head import refit_head
from tsl.models.interface import (
    FitContext,
    Model,
    ModelState,
    Output,
    Request,
    run_from_start,
    stride_for,
)
from tsl.models.per_series import PerSeries
from tsl.models.registry import Chosen
from tsl.pipeline.cleaning import Cleaning
from tsl.pipeline.heads import (
    Heads,
    Trial,
    choose_heads,
    fixed_head,
    learnt_online,
    no_head,
    with_memories_of,
)
from tsl.pipeline.pipeline import Pipeline
from tsl.pipeline.reconciling import level_shares
from tsl.pipeline.stages import Prepared, SeriesState, offsets_of, one_step_errors, points_from
from tsl.settings import Settings
from tsl.uncertainty.calibration import HeldOut, calibrate
from tsl.uncertainty.conformal import Calibration, ConformalState
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.limits import Limits
from tsl.uncertainty.quantiles import Offsets
from tsl.uncertainty.stretch import COMBINED, PRETRAINED, TRAINED

WATCHED_ROWS = 2_000  # that the drift detector starts from
ONLINE_ROWS = 500  # that the online head looks back


@dataclass(frozen=True)
class Validated:
    """A model, and its forecasts from the last origins of each series, in the series' own units."""

    model: Model[ModelState]
    points: Mapping[str, Array]
    held_out_from: Mapping[str, int]  # it had not been trained on the rows from here on
    offsets: Mapping[str, Offsets] = field(default_factory=dict)
    stride: int = 1  # of its origins


@dataclass(frozen=True)
class FittedSeries:
    state: SeriesState
    errors: Array  # one step ahead, on the rows that the fit was given
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Fitted:
    pipeline: Pipeline
    series: dict[str, FittedSeries]
    validated: Validated
    validation_mse: float | None  # over all steps


@dataclass(frozen=True)
class Fit:
    """One fit of the chosen model to a panel that has no test rows."""

    given: Panel
    split: Split
    chosen: Chosen
    settings: Settings
    context: FitContext
    cleaning: Cleaning
    final: bool = True  # or its pipeline only serves the backtest

    def run(self, validated: Validated | None = None) -> Fitted:
        """An earlier fit's `validated` model takes the place of the first step."""
        cleaning = self.cleaning
        prepared = [cleaning.applied(series) for series in self.given.series]
        panel = self.given.with_series(rows.series for rows in prepared)

        validated = validated or self.validate(panel, prepared)
        trials = [self.trial_of(rows, validated) for rows in prepared]
        heads = self.choose_heads(panel, validated, trials)
        calibration, conformal = self.calibrate(panel, heads, trials)
        held_out = heads.corrected

        model = validated.model
        worth_it = self.final or validated.stride == 1  # a costly model is spared one fit
        catching_up = self.settings.catch_up and bool(panel.series) and worth_it
        if catching_up:
            model = self.chosen.estimator.refit(model, panel, self.context)
            calibration = calibration.beside(model.pretrained_share())
        outputs = self.run_to_the_present(model, panel, heads)
        if catching_up:
            heads = self.heads_for_refitted(model, panel, heads, trials, outputs)

        limits = Limits(self.settings.floor, self.settings.ceiling)
        pipeline = Pipeline(
            cleaning=cleaning,
            model=model,
            head=heads.fixed,
            online=heads.online,
            calibration=calibration,
            limits=limits,
            stride=validated.stride,
        )
        if self.final:
            shares = self.level_shares(validated)
            pipeline = replace(
                pipeline, dependence=Dependence.of(held_out, panel.horizon), level_shares=shares
            )
        series = {
            rows.series.id: self.series_after(rows, trials[i], outputs[i], heads, i, conformal[i])
            for i, rows in enumerate(prepared)
        }
        return Fitted(
            pipeline, series | self.set_aside(pipeline), validated, mean_squared_error(held_out)
        )

    @property
    def memorises(self) -> bool:
        return self.chosen.supports.memorises

    def validate(self, panel: Panel, prepared: Sequence[Prepared]) -> Validated:
        if not panel.series:
            return Validated(PerSeries({}), {}, {})
        model = self.chosen.estimator.fit(panel, self.split, self.context)
        stride = self.stride(panel)
        first = dict(self.split.validation_start)
        if not self.memorises or model.trained_head():  # its training errors are wanted too
            first = dict.fromkeys(first, 0)
        outputs = run_from_start(
            model, panel.series, Request.starting_at(panel.series, first, stride)
        )
        points = {}
        offsets = {}
        for rows, (forecast, _) in zip(prepared, outputs, strict=True):
            series = rows.series
            points[series.id] = rows.clean.restored(points_from(first[series.id], series, forecast))
            if offered := offsets_of(series, forecast):
                offsets[series.id] = rows.restored_offsets(offered)
        return Validated(model, points, self.split.validation_start, offsets, stride)

    def stride(self, panel: Panel) -> int:
        """A head that is asked for needs every origin, and so does the papers' protocol."""
        settings = self.settings
        head_asked = settings.head != "auto" or settings.order not in ("auto", 0)
        if head_asked or not (settings.catch_up or self.chosen.supports.pretrained):
            return 1
        most = self.chosen.estimator.most_origins(panel)
        return stride_for(panel.series, self.split, most, panel.seasons)

    def trial_of(self, rows: Prepared, validated: Validated) -> Trial:
        series = rows.series
        offsets = validated.offsets.get(series.id)
        return Trial(
            series,
            points=rows.clean.as_seen(validated.points[series.id]),
            held_out_from=validated.held_out_from[series.id],
            unit=self.split.usual_move(series),
            offsets=rows.offsets_as_seen(offsets) if offsets else None,
        )

    def choose_heads(self, panel: Panel, validated: Validated, trials: list[Trial]) -> Heads:
        if not trials or validated.stride > 1:
            return Heads(no_head(panel.series), [trial.held_out(trial.points) for trial in trials])
        trained = validated.model.trained_head()
        fixed = trained or fixed_head(trials, panel, self.settings, self.memorises)
        return choose_heads(trials, fixed, panel, self.settings)

    def calibrate(
        self, panel: Panel, heads: Heads, trials: list[Trial]
    ) -> tuple[Calibration, list[ConformalState]]:
        pairs = zip(heads.corrected, trials, strict=True)
        held_out = [replace(held, offsets=trial.offsets) for held, trial in pairs]
        supports = self.chosen.supports
        prior = PRETRAINED if supports.pretrained else COMBINED if supports.combines else TRAINED
        return calibrate(held_out, panel.period, self.settings.levels, panel.horizon, prior)

    def level_shares(self, validated: Validated) -> dict[str, float]:
        panel = self.given
        held_out = [
            validated.points[series.id][validated.held_out_from[series.id] - len(series) - 1 :]
            for series in panel.series
        ]
        return level_shares(panel.series, held_out, panel.schema.layout, panel.period)

    def run_to_the_present(
        self, model: Model[ModelState], panel: Panel, heads: Heads
    ) -> list[Output[ModelState]]:
        if not self.memorises:
            return run_from_start(model, panel.series, Request())
        # It forecasts only from the rows that the head will read.
        rows = ONLINE_ROWS if heads.online else heads.fixed.order
        request = Request.latest(panel.series, rows) if rows else Request.nothing(panel.series)
        return run_from_start(model, panel.series, request)

    def heads_for_refitted(
        self,
        model: Model[ModelState],
        panel: Panel,
        heads: Heads,
        trials: Sequence[Trial],
        outputs: Sequence[Output[ModelState]],
    ) -> Heads:
        """Bring the head up to date: the errors that it learnt from may be mended by now.

        It learns afresh from the refitted model's, unless that can hide its errors on these rows.
        """
        refitted = [
            replace(trial, points=output.forecast.point)
            for trial, output in zip(trials, outputs, strict=True)
        ]
        if heads.online:
            latest = [trial.held_out(trial.points) for trial in refitted]
            if self.memorises:
                return with_memories_of(heads, latest)
            return learnt_online(latest, panel, self.settings)
        if not heads.fixed.order:
            return heads
        if trained := model.trained_head():
            return replace(heads, fixed=trained)
        errors = [
            replace(trial, unit=trial.series.usual_move()).errors(len(trial.series))
            for trial in (trials if self.memorises else refitted)
        ]
        return replace(heads, fixed=refit_head(heads.fixed, errors, self.settings))

    def series_after(
        self,
        rows: Prepared,
        trial: Trial,
        output: Output[ModelState],
        heads: Heads,
        index: int,
        conformal: ConformalState,
    ) -> FittedSeries:
        series = rows.series
        validated_errors = one_step_errors(series, trial.points)
        final_errors = one_step_errors(series, output.forecast.point)
        watched = slice(max(trial.held_out_from, len(series) - WATCHED_ROWS), len(series))
        drift, alarms = DriftDetector.start().advance(
            series.time[watched], validated_errors[watched]
        )
        state = SeriesState(
            outlier_filter=rows.clean.outlier_filter,
            extent=rows.extents.latest(),
            model=output.state,
            errors=heads.fixed.carried(final_errors),
            memory=heads.memories[index] if heads.online else None,
            conformal=conformal,
            drift=drift,
            closures=rows.clean.closures,
        )
        errors = validated_errors if self.memorises else final_errors
        factors = rows.clean.factors_at(np.arange(len(series)))[:, 0]
        return FittedSeries(state, errors * factors, (*rows.clean.events, *alarms))

    def set_aside(self, pipeline: Pipeline) -> dict[str, FittedSeries]:
        """Start the series that no model can learn from, which get the naive forecast."""
        others = self.given.set_aside
        states = pipeline.start([Cleaning().applied(series) for series in others])
        return {
            series.id: FittedSeries(state, np.diff(series.y, prepend=np.nan))
            for series, state in zip(others, states, strict=True)
        }


def mean_squared_error(forecasts: Sequence[HeldOut]) -> float | None:
    total = 0.0
    count = 0
    for held in forecasts:
        errors = held.errors()
        total += float(np.nansum(errors**2))
        count += int(np.count_nonzero(~np.isnan(errors)))
    return total / count if count else None
