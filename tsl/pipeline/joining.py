"""Bring a further chunk of a large panel under the pipelines that were fitted on its sample."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.options import DataOptions
from datamodules.series.panel import Panel
from datamodules.series.schema import Schema
from datamodules.series.split import Split
from tsl.evaluation.horizon import against_seasonal_naive
from tsl.pipeline.arrivals import Arrivals, Update
from tsl.pipeline.backtest import backtest_frame
from tsl.pipeline.pipeline import Pipeline
from tsl.pipeline.predictor import Predictor

TESTED_ORIGINS = 2  # of each series; there are series enough


@dataclass(frozen=True)
class ChunkScores:
    predictions: pd.DataFrame
    mase: pd.DataFrame  # by series: the model's, and seasonal Naive's


def without_series(schema: Schema, pipeline: Pipeline, longest: int) -> Predictor:
    layout = replace(schema.layout, attributes={name: {} for name in schema.layout.attributes})
    return Predictor(replace(schema, layout=layout), pipeline, {}, {}, longest)


def joined(update: Update, empty: Predictor) -> Predictor:
    return replace(empty.taken(update, history=lambda name: None), since_fit={})


def tested(update: Update, empty: Predictor, options: DataOptions) -> ChunkScores | None:
    """Backtest the chunk. `empty` has the pipeline that was fitted before the sample's test."""
    schema = empty.schema
    arrivals = Arrivals(update.where, schema, {}, {}, empty.longest)
    arrivals.sort(update.frame, lambda name: None, empty.pipeline.cleaning.peaks is not None)
    starts = {series.id: options.split_points(len(series))[1] for series in arrivals.newcomers}
    panel = [series for series in arrivals.newcomers if starts[series.id] < len(series)]
    if not panel:
        return None
    split = Split(starts, starts)
    predictor, _ = empty.joined_by([split.before_test(series) for series in panel])
    tests = [series.rows(starts[series.id], len(series)) for series in panel]
    stride = -(-max(map(len, tests)) // TESTED_ORIGINS)
    pipeline = predictor.pipeline
    if pipeline.stride > 1:  # otherwise its head needs every origin
        pipeline = replace(pipeline, stride=stride)
    _, progress = pipeline.take_in(tests, [predictor.states[series.id] for series in panel])
    forecasts = [after.forecasts for after in progress]
    for forecast in forecasts:
        forecast.point[np.arange(len(forecast.point)) % stride > 0] = np.nan
    levels = pipeline.calibration.levels
    period = min(pipeline.cleaning.seasons, default=1)
    scored = [(forecast.point, forecast.bounds) for forecast in forecasts]
    scores = against_seasonal_naive(panel, split, scored, period, levels)
    whole = Panel(update.where, schema, tuple(panel), (), {}, ())
    return ChunkScores(backtest_frame(whole, forecasts, levels), pd.DataFrame(scores.by_series))
