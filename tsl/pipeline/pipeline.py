"""The fitted stages, wired together. The backtest and `update` are the same call, `advance`."""

from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import IntArray
from datamodules.numerics.stacked import Stacked
from datamodules.series.rows import Rows
from tsl.autoregression.detectors import DriftDetectors
from tsl.models.interface import Model, Occasion, Request
from tsl.pipeline.stages.backbone import Backbone, BackboneState, guarded
from tsl.pipeline.stages.cleaning import Cleaning, CleaningState
from tsl.pipeline.stages.flow import Flow
from tsl.pipeline.stages.heads import HeadStage
from tsl.pipeline.stages.learning import Learning, LearningState
from tsl.pipeline.stages.mixture import MixtureStage
from tsl.pipeline.stages.own_head import OwnHeadStage
from tsl.pipeline.stages.rare_demand import RareDemand
from tsl.pipeline.stages.similar_series import LatestValues, SimilarSeries
from tsl.pipeline.stages.uncertainty import Uncertainty, UncertaintyState
from tsl.pipeline.stages.watching import DriftWatch
from tsl.uncertainty.counting import Sales
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.distribution import Distribution
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.limits import Limits


@dataclass(frozen=True)
class PipelineState(Stacked):
    """All that is carried from one row of a series to the next: a part for each stage."""

    cleaning: CleaningState
    backbone: BackboneState
    head: Stacked
    uncertainty: UncertaintyState
    drift: DriftDetectors
    learning: LearningState | None = None
    sales: Sales | None = None
    similar: LatestValues | None = None


@dataclass(frozen=True)
class Prediction:
    """Forecasts as the user gets them: in the series' own units, and within its limits."""

    backbone: Forecast  # the model's own
    distribution: Distribution


@dataclass(frozen=True)
class Pipeline:
    """It is fixed by the fit. All that changes afterwards is in a `PipelineState`."""

    cleaning: Cleaning
    model: Model
    head: HeadStage
    uncertainty: Uncertainty
    limits: Limits
    stride: int = 1  # of the origins in an update
    dependence: Dependence | None = None
    level_shares: dict[str, float] = field(default_factory=dict)  # see `reconciling`
    learning: Learning | None = None
    rare_demand: RareDemand | None = None
    similar: SimilarSeries | None = None
    fills_in_origins: bool = False  # the heads read those too that the other stages skip

    @property
    def head_name(self) -> str:
        """As `--head` would ask for just what it has."""
        if isinstance(self.learning, OwnHeadStage):
            return self.learning.name
        if self.learning:
            return "auto" if self.head.lookback else "online"
        return self.head.name if self.head.lookback else "none"

    @property
    def pools_series(self) -> bool:
        """Whether a head learns from all series together, so that they go through updates so."""
        return self.head.pools_series or bool(self.learning and self.learning.pools_series)

    def start(self, history: Rows) -> tuple[Flow, PipelineState]:
        """Take the whole histories of series that the fit did not have."""
        return self.start_cleaned(*self.cleaning.start(Flow.of(history)))

    def start_naive(self, history: Rows) -> tuple[Flow, PipelineState]:
        """As `start`, for series that no model can learn from."""
        flow = replace(Flow.of(history), modelled=np.zeros(len(history), bool))
        return self.start_cleaned(*self.cleaning.start_untouched(flow))

    def start_cleaned(self, flow: Flow, cleaning: CleaningState) -> tuple[Flow, PipelineState]:
        if lookback := self.head.lookback:
            flow = replace(flow, request=Request(flow.rows.latest_origins(lookback)))
        flow, backbone = Backbone(self.model).start(flow)
        flow, head = self.head.start(flow)
        flow, uncertainty = self.uncertainty.start(flow)
        flow, drift = DriftWatch().start(flow)
        learning = self.learning.start(flow)[1] if self.learning else None
        sales = self.rare_demand.start(flow)[1] if self.rare_demand else None
        similar = self.similar.start(flow)[1] if self.similar else None
        return flow, PipelineState(
            cleaning, backbone, head, uncertainty, drift, learning, sales, similar
        )

    def advance(
        self,
        rows: Rows,
        state: PipelineState,
        request: Request,
        steps_known: IntArray | None = None,
    ) -> tuple[Flow, PipelineState]:
        """Forecast new rows from those before them, and learn from the errors."""
        flow = replace(Flow.of(rows, request), steps_known=steps_known)
        if self.fills_in_origins:
            every = replace(request, origins=rows.origins_from(0))
            flow, state = self.through_the_heads(replace(flow, request=every), state)
            flow = flow.at(request.origins)
        else:
            flow, state = self.through_the_heads(flow, state)
        flow, uncertainty = self.uncertainty.advance(flow, state.uncertainty)
        flow, drift = DriftWatch().advance(flow, state.drift)
        return flow, replace(state, uncertainty=uncertainty, drift=drift)

    def through_the_heads(self, flow: Flow, state: PipelineState) -> tuple[Flow, PipelineState]:
        if isinstance(self.learning, MixtureStage):
            flow = replace(flow, request=replace(flow.request, with_members=True))
        flow, cleaning = self.cleaning.advance(flow, state.cleaning)
        flow = flow.with_barriers(state.uncertainty.barriers)
        flow, backbone = Backbone(self.model).advance(flow, state.backbone)
        flow, head = self.head.advance(flow, state.head)
        sales = state.sales
        if self.rare_demand and sales is not None:
            flow, sales = self.rare_demand.advance(flow, sales)
        similar = state.similar
        if self.similar and similar is not None:
            flow, similar = self.similar.advance(flow, similar)
        learning = state.learning
        if self.learning and learning is not None:
            flow, learning = self.learning.advance(flow, learning)
        if flow.forecast is not flow.backbone:
            flow = guarded(flow)
        if flow.unsafe:
            log.warning(
                f"Forecasts of {some(sorted(flow.unsafe), 5)} were not finite or far outside "
                "their history, and were replaced by the last value."
            )
        return flow, PipelineState(
            cleaning, backbone, head, state.uncertainty, state.drift, learning, sales, similar
        )

    def predict(self, rows: Rows, state: PipelineState) -> Prediction:
        """Forecast from the end of the rows, which are none or missing, and change nothing."""
        request = Request(rows.latest_origins(0), Occasion.FORECAST)
        flow, _ = self.through_the_heads(Flow.of(rows, request), state)
        flow, _ = self.uncertainty.advance(flow, state.uncertainty)
        return self.prediction(flow)

    def prediction(self, flow: Flow) -> Prediction:
        assert flow.spread is not None
        origins = flow.forecast.origins
        conversion = flow.conversion(origins)
        support = flow.support(origins, self.limits)
        point = conversion.restored(Forecast(origins, flow.forecast.point)).point
        counted = None
        if self.rare_demand:
            counted = self.rare_demand.counted(flow, support.clipped(point))
            point[counted.origins] = counted.counts.mean
            support.is_whole[counted.origins] = True
        spread = flow.spread.times(conversion.factor)
        distribution = Distribution(point, spread, support, flow.closed(origins), counted)
        return Prediction(flow.as_issued(flow.backbone, self.limits), distribution)
