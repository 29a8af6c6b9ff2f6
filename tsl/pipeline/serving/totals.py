"""Joint sample paths, and totals over series and over time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.options import Names, listed, number_in
from datamodules.reading.cells import folded
from datamodules.reading.layout import Layout
from datamodules.series.clock import DAY, Clock
from datamodules.series.edges import Histories
from datamodules.series.periods import PERIODS, period_of, period_start
from datamodules.series.schema import Schema
from tsl.pipeline.serving.plans import Future
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.reconciling import Reconciliation
from tsl.uncertainty.columns import interval_columns, with_quantiles
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.distribution import ends_of
from tsl.uncertainty.limits import holding
from tsl.uncertainty.paths import Marginals, Sampler

PATHS = 2_000  # behind the bounds of a total
FEWER_PATHS = 500  # of more than
MANY_SERIES = 2_000
NOTED_DIFFERENCE = 0.05  # between a total and the sum of its rows


def probabilities_of(levels: Sequence[float], quantiles: Sequence[float]) -> Array:
    """Return those of the lower bounds, of the upper ones, and then the quantiles'."""
    return np.r_[ends_of(levels), quantiles]


def dependence_of(predictor: Predictor) -> Dependence:
    if predictor.pipeline.dependence is not None:
        return predictor.pipeline.dependence
    log.warning("This run did not learn how its errors go together; refit it for sound totals.")
    return Dependence.assumed(predictor.schema.horizon)


def sample_frame(
    predictor: Predictor, future: Future, count: int, seed: int, chunks: int
) -> pd.DataFrame:
    rows = future.frame(predictor.schema)
    if len(rows) * chunks * count > limits.SAMPLES:
        raise InputError(
            f"{count:,} paths of these forecasts are over the limit of {limits.SAMPLES:,} "
            "rows; draw fewer, give a plan of fewer series, or ask predict for totals."
        )
    sampler = Sampler(dependence_of(predictor), count, seed)
    made = predictor.noted_prediction(future).distribution
    pairs = zip(Marginals.of_each(made, future.rows.ids), future.wanted, strict=True)
    paths = np.concatenate([sampler.paths(forecast)[wanted] for forecast, wanted in pairs])
    frame = rows.loc[rows.index.repeat(count)].reset_index(drop=True)
    frame = frame.assign(sample=np.tile(np.arange(count), len(rows)), y=paths.ravel())
    return predictor.schema.layout.with_id_columns(frame)


def groups_of(ids: Sequence[str], by: Names, layout: Layout) -> pd.DataFrame:
    """Return each series' total as `unique_id`, and then the columns that name that total."""
    known = {name: [labels.get(i, "") for i in ids] for name, labels in layout.attributes.items()}
    if len(layout.id) == 1:
        known.setdefault(layout.id[0], layout.labels(ids).tolist())
    if by is None or by == "unique_id":
        return layout.with_id_columns(pd.DataFrame({"unique_id": layout.labels(ids)}))
    if by == "all" and "all" not in known:
        return pd.DataFrame({"unique_id": ["all"] * len(ids)})
    spelled = {folded(name): name for name in known}
    columns = {}
    for name in (by,) if isinstance(by, str) and folded(by) in spelled else listed(by) or ("",):
        if folded(name) not in spelled:
            raise InputError(
                f'There is no id or static column "{name}" to total by; use '
                f"{some([*known, 'all'])}, or train with --static."
            )
        columns[spelled[folded(name)]] = known[spelled[folded(name)]]
    frame = pd.DataFrame(columns)
    labels = frame.astype(str).agg("/".join, axis=1) if len(columns) > 1 else frame.iloc[:, 0]
    return pd.concat([labels.rename("unique_id"), frame], axis=1)


@dataclass(frozen=True)
class Periods:
    """What is totalled over time: nothing, the first steps, or periods of the calendar."""

    clock: Clock
    over: str | None
    steps: int | None = None  # of the "horizon", if not all

    @classmethod
    def of(cls, over: str | int | None, schema: Schema) -> "Periods":
        steps = number_in(over, whole=True)
        if steps is not None and 1 <= steps <= schema.horizon:
            return cls(schema.clock, "horizon", int(steps))
        if isinstance(over, int) or over not in (None, "horizon", *PERIODS[1:]):
            raise InputError(
                f"--over cannot be {over!r}; use horizon, {some(PERIODS[1:])}, or a number of "
                f"steps up to the run's horizon of {schema.horizon}."
            )
        if over in PERIODS and not schema.clock.dated:
            raise InputError(f"--over {over} needs dates; use --over horizon.")
        return cls(schema.clock, over)

    def among(self, future: Future) -> BoolArray:
        """Return (series, horizon): the wanted steps that count."""
        if self.steps is None:
            return future.wanted
        planned = future.wanted.sum(axis=1)
        for number in np.flatnonzero(planned < self.steps):
            raise InputError(
                f'The plan of "{future.rows.ids[number]}" has {planned[number]} step(s), too few '
                f"for --over {self.steps}; add rows, or lower it."
            )
        return future.wanted & (future.wanted.cumsum(axis=1) <= self.steps)

    def keys(self, times: IntArray, first: int) -> IntArray:
        """Return each row's time in the totals. A row of several days counts by its middle one."""
        if self.over is None:
            return times
        if self.over == "horizon":
            return np.full(len(times), first)
        covered = self.clock.days_covered(times)
        middles = (covered.first + covered.last) // 2 * DAY
        return period_start(period_of(middles, self.over), self.over)

    def decode(self, keys: IntArray) -> pd.Index:
        return self.clock.decode_local(keys) if self.over in PERIODS else self.clock.decode(keys)

    def note_partial(self, times: IntArray) -> None:
        if self.over not in PERIODS:
            return
        ends = np.array([times.min(), times.max()])
        beyond = self.clock.shifted(ends, np.array([-1, 1]))
        cut = self.keys(ends, 0)[self.keys(ends, 0) == self.keys(beyond, 0)]
        if len(cut):
            starts = " and ".join(self.decode(np.unique(cut)).strftime("%Y-%m-%d"))
            log.warning(
                f"The forecast covers only part of the {self.over} from {starts}, and so does its "
                "total."
            )


@dataclass(frozen=True)
class Part:
    """One series of a total."""

    forecast: Marginals
    wanted: BoolArray  # (horizon,)
    times: IntArray  # of the wanted steps
    expected: Array  # (horizon,)
    quantiles: Array  # (horizon, probabilities): those that are asked of the total
    is_reconciled: bool


def parts_of(
    predictor: Predictor,
    future: Future,
    histories: Histories | None,
    series: int | None,
    periods: Periods,
    probabilities: Array,
) -> list[Part]:
    """Totals are reconciled only where the future is that of all `series`, from their edges."""
    made = predictor.noted_prediction(future).distribution
    forecasts = Marginals.of_each(made, future.rows.ids)
    pipeline = predictor.pipeline
    means = expected = np.array(list(map(Marginals.expected, forecasts, made.lift())))
    from_every_edge = len(future.rows) == series and not future.rows.lengths.any()
    if histories and pipeline.level_shares and from_every_edge:
        edges = future.state.edges
        layout = predictor.schema.layout
        reconciliation = Reconciliation(pipeline.level_shares, layout, pipeline.cleaning.period)
        moved = reconciliation.applied(expected, edges.ids, edges.after(histories.of(edges.ids)))
        is_counted = np.array([part.counts is not None for part in forecasts])
        expected = np.where(is_counted[:, None], expected, moved)
    wanted = periods.among(future)
    times = [own[steps] for own, steps in zip(future.times, wanted, strict=True)]
    quantiles = made.quantiles(probabilities)
    is_reconciled = (expected != means).any(axis=1)
    return list(map(Part, forecasts, wanted, times, expected, quantiles, is_reconciled))


@dataclass(frozen=True)
class Total:
    keys: IntArray  # (periods,)
    expected: Array
    of_rows: Array  # the sum of their forecasts
    quantiles: Array  # (periods, probabilities)
    is_whole: bool


def total_of(
    parts: Sequence[Part], periods: Periods, sampler: Sampler, probabilities: Array
) -> Total:
    first = min(int(part.times[0]) for part in parts)
    part_keys = [periods.keys(part.times, first) for part in parts]
    keys = np.unique(np.concatenate(part_keys))
    expected = np.zeros(len(keys))
    of_rows = np.zeros(len(keys))
    unexpected = np.zeros(len(keys))
    paths: Array = np.zeros((len(keys), sampler.shape[1]))
    largest = np.zeros((len(keys), len(probabilities)))  # of any one row
    for part, own_keys in zip(parts, part_keys, strict=True):
        places, starts = np.unique(np.searchsorted(keys, own_keys), return_index=True)
        wanted = part.wanted
        expected[places] += np.add.reduceat(part.expected[wanted], starts)
        of_rows[places] += np.add.reduceat(part.forecast.point[wanted], starts)
        unexpected[places] += np.add.reduceat(part.forecast.unexpected[wanted], starts)
        paths[places] += np.add.reduceat(sampler.paths(part.forecast)[wanted], starts)
        own_largest = np.maximum.reduceat(part.quantiles[wanted], starts)
        largest[places] = np.maximum(largest[places], own_largest)
    is_whole = all(part.forecast.is_whole for part in parts)
    if any(part.forecast.counts is None for part in parts):
        paths = centred(paths, expected + unexpected)
    if is_whole:
        quantiles = np.quantile(np.rint(paths), probabilities, axis=1, method="inverted_cdf").T
    else:
        quantiles = np.quantile(paths, probabilities, axis=1).T
    if all(part.forecast.quantiles.min() >= 0 for part in parts):
        quantiles = np.maximum(quantiles, largest)  # as is certain, whatever the draws
    return Total(keys, expected, of_rows, quantiles, is_whole)


def centred(paths: Array, expected: Array) -> Array:
    """A slight lean in each of many forecasts adds up, so the paths are centred on the total."""
    drawn = paths.mean(axis=1)
    if paths.min() >= 0:
        return paths * (expected / np.where(drawn, drawn, 1))[:, None]
    return paths + (expected - drawn)[:, None]


def note_differences(totals: Sequence[Total], parts: Sequence[Part]) -> None:
    expected = np.concatenate([total.expected for total in totals])
    of_rows = np.concatenate([total.of_rows for total in totals])
    differences = np.abs(expected - of_rows)
    differs = differences > NOTED_DIFFERENCE * np.abs(of_rows)
    if not differs.any():
        return
    largest = (differences * differs).argmax()
    reason = "rows are medians, and totals add means, which rare high values lift"
    if any(part.is_reconciled for part in parts):
        reason += "; totals also lean towards forecasts of the totals themselves"
    log.warning(
        f"{np.count_nonzero(differs):,} total(s) differ from the sum of their rows by over "
        f"{NOTED_DIFFERENCE:.0%}, as {expected[largest]:,.6g} does from {of_rows[largest]:,.6g}: "
        f"{reason}."
    )


def totals_frame(
    predictor: Predictor,
    parts: Sequence[Part],
    by: Names,
    periods: Periods,
    levels: Sequence[float],
    probabilities: Sequence[float],
) -> pd.DataFrame:
    schema = predictor.schema
    groups = groups_of([part.forecast.id for part in parts], by, schema.layout)
    periods.note_partial(np.concatenate([part.times for part in parts]))
    count = PATHS if len(parts) <= MANY_SERIES else FEWER_PATHS
    sampler = Sampler(dependence_of(predictor), count, seed=0)
    wanted = probabilities_of(levels, probabilities)
    places = list(groups.groupby(groups.iloc[:, 0], sort=False).indices.values())
    totals = [total_of([parts[i] for i in group], periods, sampler, wanted) for group in places]

    firsts = np.repeat([group[0] for group in places], [len(total.keys) for total in totals])
    names = groups.iloc[firsts].reset_index(drop=True)
    expected = np.concatenate([total.expected for total in totals])
    quantiles = np.concatenate([total.quantiles for total in totals])
    low, high, asked = np.split(quantiles, [len(levels), 2 * len(levels)], axis=1)
    times = periods.decode(np.concatenate([total.keys for total in totals]))
    frame = pd.DataFrame({"unique_id": names.iloc[:, 0], "ds": times, "forecast": expected})
    whole = np.repeat([total.is_whole for total in totals], [len(total.keys) for total in totals])
    bounds = holding(np.array([low, high]), expected[:, None], whole[:, None])
    note_differences(totals, parts)
    frame = with_quantiles(frame.assign(**interval_columns(bounds, levels)), asked, probabilities)
    return frame.join(names.drop(columns=frame.columns, errors="ignore"))
