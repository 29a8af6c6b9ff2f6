"""Bring a further chunk of a large panel under the pipelines that were fitted on its sample."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.options import DataOptions
from datamodules.series.boundaries import Boundaries
from datamodules.series.edges import Delivery
from datamodules.series.rows import Rows
from tsl.pipeline.fitting.backtest import Tested
from tsl.pipeline.pipeline import PipelineState
from tsl.pipeline.serving.arrivals import newcomers
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.state import EARLIEST, PanelState

TESTED_ORIGINS = 2  # of each series; there are series enough


@dataclass(frozen=True)
class ChunkScores:
    predictions: pd.DataFrame
    mase: pd.DataFrame  # by series: the model's, and seasonal Naive's


@dataclass(frozen=True)
class Joining:
    predictor: Predictor
    no_series: PipelineState  # it still has what the series have learnt together
    skips_origins: bool = False
    learnt_until: int = EARLIEST  # no test may begin before this time

    def started(self, history: Rows) -> PipelineState:
        _, state = self.predictor.pipeline.start(history)
        return PipelineState.concat([self.no_series, state])

    def joined(self, delivery: Delivery) -> PanelState:
        """Return the state after the chunk's rows, which are no update but its part of the fit."""
        arrived = newcomers(self.predictor, delivery)
        edges = replace(arrived.edges, since_fit=np.zeros(len(arrived.rows), int))
        return PanelState.of(edges, self.started(arrived.rows), arrived.rows, self.predictor.schema)

    def scores(self, delivery: Delivery, options: DataOptions) -> ChunkScores | None:
        """Backtest the chunk, if the pipeline is the one from before the sample's test."""
        panel = newcomers(self.predictor, delivery).rows
        learnt = panel.spans.counts(panel.on_rows(panel.time) <= self.learnt_until)
        starts = np.maximum(Boundaries.by_length(panel.lengths, options).test, learnt)
        series = np.flatnonzero(starts < panel.lengths)
        if not len(series):
            return None
        panel = panel.take(series)
        starts = starts[series]
        pipeline = self.predictor.pipeline
        stride = -(-int((panel.lengths - starts).max()) // TESTED_ORIGINS)
        asked = stride if self.skips_origins else 1  # a head needs every origin
        tested = Tested.of(panel, starts, pipeline, self.started(panel.between(0, starts)), asked)
        tested.point[tested.backbone.origins.values % stride > 0] = np.nan
        mase = pd.DataFrame(tested.scores().by_series)
        return ChunkScores(tested.frame(self.predictor.schema), mase)
