"""A learner on the table, as a `Model` and its `Estimator`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.compute.threads import in_threads
from tsl.models.interface import Estimator, FitContext, Forecast, Model, Output, Request
from tsl.models.tabular.baseline import Baseline
from tsl.models.tabular.design import Design, Scale
from tsl.models.tabular.features import LARGEST, Features, Table
from tsl.models.tabular.history import TabularState, continued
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
class Tabular(Model[TabularState]):
    design: Design
    scales: dict[str, Scale]
    baseline: Baseline
    learner: Learner

    def run(
        self, panel: Sequence[Series], states: Sequence[TabularState | None], request: Request
    ) -> list[Output[TabularState]]:
        outputs: list[Output[TabularState]] = []
        for part in in_parts([len(series) + self.design.reach for series in panel]):
            compared = self.design.compared_future
            rows = [continued(states[index], panel[index], compared) for index in part]
            outputs += self.run_together([panel[index] for index in part], rows, request)
        return outputs

    def run_together(
        self, panel: Sequence[Series], rows: Sequence[TabularState], request: Request
    ) -> Iterator[Output[TabularState]]:
        origins = [request.origins_of(series) for series in panel]
        counts = [len(wanted) for wanted in origins]
        series = np.repeat(np.arange(len(panel)), counts)
        horizon = self.design.horizon
        quantiles = np.empty((len(series), horizon, len(PROBABILITIES)))
        rare = np.empty((len(series), horizon))
        if len(series):
            features = Features(self.design, self.scales, panel, rows)
            every_origin = np.concatenate(origins)

            def fill(block: IntArray) -> None:
                quantiles[block], rare[block] = self.quantiles_at(
                    features, series[block], every_origin[block]
                )

            in_threads(fill, blocks_of(0, len(series), max(1, BLOCK // horizon)))
        points = point_of(quantiles, rare)
        stops = np.cumsum(counts)
        for wanted, stop, history in zip(origins, stops, rows, strict=True):
            part = slice(stop - len(wanted), stop)
            yield Output(Forecast(wanted, points[part], quantiles[part]), self.remembered(history))

    def quantiles_at(
        self, features: Features, series: IntArray, origins: IntArray
    ) -> tuple[Array, Array]:
        """Return (origins, horizon, probabilities), and the recent share of zeros at each."""
        horizon = self.design.horizon
        which, steps = np.divmod(np.arange(len(origins) * horizon), horizon)
        table = features.table(series[which], origins[which], steps)
        line = self.baseline.line(table)
        residuals = self.learner.quantiles(Inputs.of(table, line))
        relative = line[:, None] + self.baseline.error(table)[:, None] * residuals
        quantiles = table.centre[:, None] + table.spread[:, None] * relative
        return quantiles.reshape(-1, horizon, len(PROBABILITIES)), table.zeros.reshape(-1, horizon)

    def remembered(self, rows: TabularState) -> TabularState:
        kept = slice(max(0, len(rows.y) - self.design.reach), len(rows.y))
        future = rows.future[kept][:, self.design.compared_future]
        return TabularState(rows.y[kept].copy(), rows.past[kept].copy(), future)

    def with_series(self, panel: Sequence[Series]) -> "Tabular":
        period = min(self.design.periods, default=1)
        added = {series.id: Scale.of(series, period, series.usual_move()) for series in panel}
        return replace(self, scales=self.scales | added)

    def describe(self) -> str:
        return self.learner.describe()


def blocks_of(first: int, stop: int, most: int) -> list[IntArray]:
    """Cut these rows into blocks of one size, so that threads end together."""
    count = -(-(stop - first) // most)
    return np.array_split(np.arange(first, stop), count) if count else []


def in_parts(sizes: Sequence[int]) -> list[IntArray]:
    """Return runs of series whose rows together are not too many."""
    part = np.cumsum(sizes) // MOST_HISTORY
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(part)) + 1) if len(sizes) else []


@dataclass(frozen=True)
class Draw:
    """Rows of the table to learn from."""

    series: IntArray
    origins: IntArray
    steps: IntArray
    weights: Array

    @classmethod
    def of(cls, panel: Sequence[Series], horizon: int, most: int, seed: int) -> "Draw":
        """Draw observed targets, recent ones more often, each with one or several steps."""
        random = np.random.default_rng(seed)
        targets = [np.flatnonzero(~np.isnan(series.y)) for series in panel]
        targets = [rows[rows >= min(FEWEST_ROWS, max(1, rows[-1] // 2))] for rows in targets]
        series = np.repeat(np.arange(len(panel)), [len(rows) for rows in targets])
        rows = np.concatenate(targets)
        lengths = np.array([len(part) for part in panel])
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
class TabularEstimator(Estimator[TabularState]):
    learn: Callable[[Examples], Learner]
    rows: int  # of the table, to learn from
    steadiness: float  # see `Design`
    calendar: bool
    seed: int

    def most_origins(self, panel: Panel) -> int:
        return MOST_FORECASTS // panel.horizon

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Tabular:
        design = Design.of(panel, split, self.calendar, self.steadiness)
        period = min(design.periods, default=1)
        training = [split.training(series) for series in panel.series]
        scales = {
            series.id: Scale.of(rows, period, split.usual_move(series), number)
            for number, (series, rows) in enumerate(zip(panel.series, training, strict=True))
        }
        draw = Draw.of(training, design.horizon, self.rows, self.seed)
        if not len(draw.steps):
            raise InputError("The training rows hold no value to learn from; add rows.")
        table = table_of(design, scales, training, draw)
        weights = draw.weights * table.importance.clip(*IMPORTANCE)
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
        return Tabular(design, scales, baseline, self.learn(examples))


def table_of(
    design: Design, scales: dict[str, Scale], panel: Sequence[Series], draw: Draw
) -> Table:
    tables = []
    for part in in_parts([len(series) for series in panel]):
        together = [panel[index] for index in part]
        features = Features(design, scales, together, [continued(None, s) for s in together])
        first, stop = np.searchsorted(draw.series, [part[0], part[-1] + 1])
        of_block = partial(drawn_table, features, draw, part[0])
        tables += in_threads(of_block, blocks_of(first, stop, BLOCK))
    return Table.joined(tables)


def drawn_table(features: Features, draw: Draw, first_series: int, rows: IntArray) -> Table:
    return features.table(draw.series[rows] - first_series, draw.origins[rows], draw.steps[rows])
