"""The fitted stages, wired together. The backtest and `update` are the same call, `take_in`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.series.events import Event
from datamodules.series.series import Series
from tsl.autoregression.drift import DriftDetector
from tsl.autoregression.head import ErrorHead
from tsl.autoregression.online import OnlineHead
from tsl.models.interface import Model, ModelState, Output, Request
from tsl.models.per_series import NAIVE, PerSeries
from tsl.pipeline.cleaning import Cleaning
from tsl.pipeline.stages import (
    Corrected,
    Guard,
    Prepared,
    SeriesState,
    fixed_correction,
    offsets_of,
    one_step_errors,
    online_correction,
    points_from,
)
from tsl.uncertainty.conformal import Calibration, ConformalState, Issued
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.limits import Limits
from tsl.uncertainty.quantiles import Offsets
from tsl.uncertainty.spread import Spread

UPPER_END = np.array([False, True])[:, None, None, None]  # of bounds


@dataclass(frozen=True)
class Forecasts:
    """From the origins of a series' n new rows, in its own units."""

    backbone: Array  # (n + 1, horizon): the model's own
    point: Array  # (n + 1, horizon)
    bounds: Array  # (2, origins, horizon, levels): from the first n origins
    offsets: Offsets | None  # of the model's own quantiles


@dataclass(frozen=True)
class Prediction:
    """From the present, in the series' own units."""

    backbone: Array  # (horizon,): the model's own
    point: Array  # (horizon,)
    bounds: Array  # (2, horizon, levels)
    quantiles: Array  # (horizon, probabilities)


@dataclass(frozen=True)
class Progress:
    """What came of a series' new rows."""

    forecasts: Forecasts
    events: tuple[Event, ...]  # outliers, shifts and alarms
    state: SeriesState


@dataclass(frozen=True)
class Pass:
    """A series' new rows on their way through the stages, once the head has been applied."""

    rows: Prepared
    before: SeriesState
    model_state: ModelState
    backbone: Array
    offsets: Offsets | None
    corrected: Corrected

    @property
    def issued(self) -> Issued:
        return Issued(
            self.before.conformal, self.corrected.points, self.rows.series.y, self.offsets
        )


@dataclass(frozen=True)
class Pipeline:
    cleaning: Cleaning
    model: Model[ModelState]
    head: ErrorHead  # which also lists the series that the model knows
    online: OnlineHead | None  # if there is one, the fixed head has order 0
    calibration: Calibration
    limits: Limits
    stride: int = 1  # of the origins among new rows; with more than 1 there is no head
    dependence: Dependence | None = None
    level_shares: dict[str, float] = field(default_factory=dict)  # see `reconciling`

    def take_in(
        self, panel: Sequence[Series], states: Sequence[SeriesState]
    ) -> tuple["Pipeline", list[Progress]]:
        """Forecast each new row from those before it, and learn from the error."""
        request = Request.starting_at(panel, {series.id: 0 for series in panel}, self.stride)
        online, passes = self.through_the_head(panel, states, request)
        intervals = self.calibration.follow([passed.issued for passed in passes])
        progress = [
            self.progress_of(passed, widths, conformal)
            for passed, (widths, conformal) in zip(passes, intervals, strict=True)
        ]
        return replace(self, online=online), progress

    def predict(
        self,
        panel: Sequence[Series],
        states: Sequence[SeriesState],
        levels: Sequence[float],
        probabilities: Sequence[float] = (),
    ) -> list[Prediction]:
        """Forecast from the end of the rows, which are empty or missing, and change nothing."""
        request = replace(Request.latest(panel, 0), final=True)
        _, passes = self.through_the_head(panel, states, request)
        return [self.prediction(passed, levels, np.array(probabilities)) for passed in passes]

    def prediction(self, passed: Pass, levels: Sequence[float], probabilities: Array) -> Prediction:
        clean = passed.rows.clean
        last = np.array([-1])
        present = passed.rows.extents.at(last)
        point = self.limits.clipped(clean.restored(passed.corrected.points[-1:]), present.low)
        # A quantile is one end of an interval.
        every_level = [*levels, *(100 * np.abs(2 * probabilities - 1)).round(9)]
        widths = self.calibration.widths(passed.issued, every_level) * clean.factors_at(last).T
        bounds = self.limits.bounds(point, widths[:, None, :, : len(levels)], present)
        below, above = widths[..., len(levels) :]
        quantiles = point[0, :, None] + np.where(probabilities < 0.5, -below, above)
        order = probabilities.argsort()
        quantiles[:, order] = np.sort(quantiles, axis=1)
        quantiles = self.limits.quantiles(quantiles, present)
        backbone = self.limits.clipped(clean.restored(passed.backbone[-1:]), present.low)
        return Prediction(
            clean.points_if_closed(backbone)[0],
            clean.points_if_closed(point)[0],
            clean.quantiles_if_closed(bounds, UPPER_END, last)[:, 0],
            clean.quantiles_if_closed(quantiles[None], probabilities > 0.5, last)[0],
        )

    def through_the_head(
        self, panel: Sequence[Series], states: Sequence[SeriesState], request: Request
    ) -> tuple[OnlineHead | None, list[Pass]]:
        prepared = list(map(self.cleaning.continued, panel, states))
        seen = [rows.series for rows in prepared]
        with np.errstate(over="ignore", invalid="ignore"):  # the guard deals with those
            outputs = self.run_model(seen, [state.model for state in states], request)
        guard = Guard()
        backbones = [
            guard.checked(rows, points_from(0, rows.series, forecast), forecast.origins)
            for rows, (forecast, _) in zip(prepared, outputs, strict=True)
        ]
        online, corrections = self.run_head(seen, backbones, states)
        passes = []
        for index, (rows, corrected) in enumerate(zip(prepared, corrections, strict=True)):
            forecast, model_state = outputs[index]
            safe = replace(
                corrected, points=guard.checked(rows, corrected.points, forecast.origins)
            )
            offsets = offsets_of(rows.series, forecast)
            passes.append(Pass(rows, states[index], model_state, backbones[index], offsets, safe))
        guard.note()
        return online, passes

    def knows(self, series: Series) -> bool:
        return series.id in self.head.alpha

    def run_model(
        self, panel: Sequence[Series], states: Sequence[ModelState | None], request: Request
    ) -> list[Output[ModelState]]:
        """Run the model on the series that it knows, and the naive forecast on the others."""
        naive = PerSeries({series.id: NAIVE for series in panel if not self.knows(series)})
        outputs: dict[int, Output[ModelState]] = {}
        for model, known in ((self.model, True), (naive, False)):
            served = [index for index, series in enumerate(panel) if self.knows(series) == known]
            if served:
                ran = model.run([panel[i] for i in served], [states[i] for i in served], request)
                outputs.update(zip(served, ran, strict=True))
        return [outputs[index] for index in range(len(panel))]

    def run_head(
        self, panel: Sequence[Series], points: Sequence[Array], states: Sequence[SeriesState]
    ) -> tuple[OnlineHead | None, list[Corrected]]:
        if self.online:
            return online_correction(self.online, panel, points, [s.memory for s in states])
        return None, [
            fixed_correction(self.head, series, backbone, state.errors)
            for series, backbone, state in zip(panel, points, states, strict=True)
        ]

    def restored(self, passed: Pass, widths: Array) -> Forecasts:
        """Return the forecasts in the series' own units, within its limits."""
        clean = passed.rows.clean
        extents = passed.rows.extents
        lowest = extents.low[:, None]
        backbone = self.limits.clipped(clean.restored(passed.backbone), lowest)
        point = self.limits.clipped(clean.restored(passed.corrected.points), lowest)
        origins = np.arange(len(passed.rows.series))
        widths = widths * clean.factors_at(origins)[..., None]
        bounds = self.limits.bounds(point[:-1], widths, extents.at(origins))
        return Forecasts(
            backbone=clean.points_if_closed(backbone),
            point=clean.points_if_closed(point),
            bounds=clean.quantiles_if_closed(bounds, UPPER_END, origins),
            offsets=passed.rows.restored_offsets(passed.offsets) if passed.offsets else None,
        )

    def progress_of(self, passed: Pass, widths: Array, conformal: ConformalState) -> Progress:
        rows = passed.rows
        errors = one_step_errors(rows.series, passed.backbone)
        drift, alarms = passed.before.drift.advance(rows.series.time, errors)
        state = SeriesState(
            outlier_filter=rows.clean.outlier_filter,
            extent=rows.extents.latest(),
            model=passed.model_state,
            errors=passed.corrected.errors,
            memory=passed.corrected.memory,
            conformal=conformal,
            drift=drift,
            closures=rows.clean.closures,
        )
        return Progress(self.restored(passed, widths), (*rows.clean.events, *alarms), state)

    def start(self, histories: Sequence[Prepared]) -> list[SeriesState]:
        """Return the states after the whole histories of series that were not calibrated on."""
        panel = [rows.series for rows in histories]
        order = self.head.order
        request = Request.latest(panel, order) if order else Request.nothing(panel)
        outputs = self.run_model(panel, [None] * len(panel), request)
        states = []
        for rows, (forecast, model_state) in zip(histories, outputs, strict=True):
            series = rows.series
            skill = self.calibration.skill if self.knows(series) else 1.0
            spread = Spread.start(series.y, self.cleaning.period, skill, series.horizon)
            states.append(
                SeriesState(
                    outlier_filter=rows.clean.outlier_filter,
                    extent=rows.extents.latest(),
                    model=model_state,
                    errors=self.head.carried(one_step_errors(series, forecast.point)),
                    memory=None,
                    conformal=ConformalState.start(spread, series.horizon, self.calibration.levels),
                    drift=DriftDetector.start(),
                    closures=rows.clean.closures,
                )
            )
        return states
