"""A learner on the table, as a `Model` and its `Estimator`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import ById, Stacked, Subset
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.compute.threads import in_threads
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.models.tabular.baseline import Baseline
from tsl.models.tabular.design import Design, Scales
from tsl.models.tabular.features import LARGEST, Features, Table
from tsl.models.tabular.history import TabularState
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.quantiles import PROBABILITIES, point_of

BLOCK = 16_000  # most rows of the table at once, which keeps its columns in the cache
MOST_HISTORY = 1_000_000  # rows of series at once
MOST_FORECASTS = 150_000  # that are scored in a backtest
HALF_LIFE = 1.5  # of a series' length: a row that much older is drawn half as often
FEWEST_ROWS = 4  # before an origin that is learnt from
IMPORTANCE = (0.2, 3.0)  # bounds a row's weight, so that no wild stretch rules the loss


@dataclass(frozen=True)
class Inputs:
    """What a learner sees: the table, and where the baseline stands in it."""

    columns: Array
    phases: Array

    @classmethod
    def of(cls, table: Table, line: Array) -> "Inputs":
        line = line.clip(-LARGEST, LARGEST).astype(np.float32)[:, None]
        return cls(np.hstack([line, table.levels - line, table.context]), table.phases)


@dataclass(frozen=True)
class Examples:
    inputs: Inputs
    residuals: Array  # of the baseline, in its usual errors
    weights: Array
    copies: float  # how many rows share each target, and so count as one
    deadline: float = inf  # by `time.time()`


class Learner(ABC):
    @abstractmethod
    def quantiles(self, inputs: Inputs) -> Array:
        """Return (rows, probabilities) of the baseline's residual."""

    @abstractmethod
    def describe(self) -> str: ...


@dataclass(frozen=True)
class Tabular(Model):
    design: Design
    scales: ById[Scales]
    baseline: Baseline
    learner: Learner

    def start(self, panel: Rows) -> TabularState:
        return TabularState.start(self.scales.of(panel.ids), self.design)

    def admit(self, panel: Rows) -> Subset:
        scales = Scales.of(panel.values, self.design, panel.usual_moves(), np.full(len(panel), -1))
        return Subset.of_all(TabularState.start(scales, self.design))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, TabularState)
        origins = request.origins
        point = np.empty((origins.spans.total, panel.horizon))
        forecast = Forecast(origins, point, np.empty((*point.shape, len(PROBABILITIES))))
        asked = np.flatnonzero(origins.lengths)
        for part in in_parts(asked, (panel.lengths + state.rows.lengths)[asked]):
            features = Features(self.design, panel.take(part), state.among(part))
            places = origins.spans.rows_of(part)
            blocks = blocks_of(places[0], places[-1] + 1, max(1, BLOCK // panel.horizon))
            in_threads(partial(self.fill, forecast, features, part), blocks)
        return Output(forecast, state.after(panel, self.design))

    def fill(self, forecast: Forecast, features: Features, part: IntArray, block: IntArray) -> None:
        """Work out a block of the forecast's origins. `part` has the series of the features."""
        assert forecast.offsets is not None
        series = part.searchsorted(forecast.series[block])
        steps = np.arange(self.design.horizon)[None]
        table = features.table(series, forecast.origins.values[block], steps)
        line = self.baseline.line(table)
        residuals = self.learner.quantiles(Inputs.of(table, line))
        relative = line[:, None] + self.baseline.error(table)[:, None] * residuals
        measured = table.centre[:, None] + table.spread[:, None] * relative
        quantiles = features.scales.restored(measured, series.repeat(steps.size))
        point = point_of(quantiles, table.zeros)
        forecast.point[block] = point.reshape(len(block), -1)
        forecast.offsets[block] = (quantiles - point[:, None]).reshape(len(block), steps.size, -1)

    def describe(self) -> str:
        return self.learner.describe()


def blocks_of(first: int, stop: int, most: int) -> list[IntArray]:
    """Cut these rows into blocks of one size, so that threads end together."""
    count = -(-(stop - first) // most)
    return np.array_split(np.arange(first, stop), count) if count else []


def in_parts(series: IntArray, sizes: IntArray) -> list[IntArray]:
    """Return runs of these series whose rows together are not too many."""
    part = np.cumsum(sizes) // MOST_HISTORY
    return np.split(series, np.flatnonzero(np.diff(part)) + 1) if len(series) else []


@dataclass(frozen=True)
class Draw:
    """Rows of the table to learn from."""

    series: IntArray
    origins: IntArray
    steps: IntArray
    weights: Array

    @classmethod
    def of(cls, panel: Rows, horizon: int, most: int, seed: int) -> "Draw":
        """Draw observed targets, recent ones more often, each with one or several steps."""
        random = np.random.default_rng(seed)
        spans = panel.spans
        observed = ~np.isnan(panel.y)
        first = np.clip(spans.last_marked(observed) // 2, 1, FEWEST_ROWS)
        targets = observed & (spans.place >= spans.each(first))
        series = spans.owner[targets]
        rows = spans.place[targets]
        lengths = panel.lengths
        recency = 0.5 ** ((lengths[series] - rows) / (HALF_LIFE * lengths.max()))
        choices = np.clip(rows - FEWEST_ROWS + 1, 1, horizon)  # steps that can reach each target
        wanted = np.minimum(most * recency / recency.sum(), choices)
        counts = (wanted + random.random(len(rows))).astype(int)
        drawn = np.repeat(np.arange(len(rows)), counts)
        rank = np.arange(len(drawn)) - np.repeat(counts.cumsum() - counts, counts)
        # A target's steps are evenly spaced, so that none comes twice.
        places = (rank + random.random(len(rows))[drawn]) / counts[drawn]
        steps = (places * choices[drawn]).astype(int)
        weights = (recency * choices / wanted)[drawn]
        return cls(series[drawn], rows[drawn] - steps, steps, weights)

    @property
    def copies(self) -> float:
        targets = np.unique(self.series * 2**32 + self.origins + self.steps)
        return len(self.steps) / len(targets)


@dataclass(frozen=True)
class TabularEstimator(Estimator):
    learn: Callable[[Examples], Learner]
    rows: int  # of the table, to learn from
    steadiness: float  # see `Design`
    calendar: bool
    seed: int
    by_factors: bool = False

    def most_origins(self, panel: Panel) -> int:
        return MOST_FORECASTS // panel.horizon

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Tabular:
        design = Design.of(panel, split, self.calendar, self.steadiness, self.by_factors)
        training = split.training_part(panel.series)
        moves = split.usual_moves(panel.series)
        scales = Scales.of(training.values, design, moves, np.arange(len(training)))
        draw = Draw.of(training, design.horizon, self.rows, self.seed)
        if not len(draw.steps):
            raise InputError("The training rows hold no value to learn from; add rows.")
        table = table_of(design, scales, training, draw)
        weights = draw.weights * table.spread.clip(*IMPORTANCE)
        baseline = Baseline.fit(table, weights, design.horizon, draw.copies)
        line = baseline.line(table)
        errors = baseline.error(table)
        weights = weights * np.sqrt(errors)
        residuals = (table.target - line) / errors
        examples = Examples(
            Inputs.of(table, line),
            residuals,
            weights / weights.mean(),
            draw.copies,
            context.deadline,
        )
        return Tabular(design, ById(training.ids, scales), baseline, self.learn(examples))


def table_of(design: Design, scales: Scales, panel: Rows, draw: Draw) -> Table:
    tables = []
    for part in in_parts(np.arange(len(panel)), panel.lengths):
        state = TabularState.start(scales.take(part), design)
        features = Features(design, panel.take(part), state)
        first, stop = np.searchsorted(draw.series, [part[0], part[-1] + 1])
        of_block = partial(drawn_table, features, draw, part[0])
        tables += in_threads(of_block, blocks_of(first, stop, BLOCK))
    return Table.joined(tables)


def drawn_table(features: Features, draw: Draw, first_series: int, rows: IntArray) -> Table:
    series = draw.series[rows] - first_series
    return features.table(series, draw.origins[rows], draw.steps[rows, None])
