"""How far the features look back, and which seasons and calendar fields they know."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.by_series import first_nonzero, mean_changes, rms_moves
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.clock import DAY, MONTH, WEEK, YEAR, Clock
from datamodules.series.panel import Panel
from datamodules.series.series import Column
from datamodules.series.split import Split
from tsl.models.logarithms import LARGEST_EXPONENT
from tsl.uncertainty.quantiles import MEDIAN

LONGEST_REACH = 2_200  # rows: six years of days, or three months of hours
FEWEST_CYCLES = 1.1  # that the rows must span, for the calendar to have that cycle
SEASONS_BACK = 8
SHORTEST_WINDOW = 8
LONGEST_WINDOW = 336
MOST_COMPARED = 12  # covariates that are also compared with their own past
# In a flat stretch, means differ from the values by rounding alone, and trees would split on that.
NEGLIGIBLE = 1e-9
MOST_NAMED = 24  # series that are told apart by a feature of their own
KNEE = 0.3  # of a series' mean size; lower, and the noise of its small values rules the loss
# A series with over this share of negative values does not grow by factors. Its knee lies so far
# out that its scale is a straight line.
SIGNED = 0.01
STRAIGHT = 100.0


def cycles_of(clock: Clock) -> list[int]:
    """Return the rows in a day, a week and a year, where those are more than one."""
    if not clock.dated or clock.irregular:
        return []
    if clock.month_days:
        return [len(clock.month_days), 12 * len(clock.month_days)]
    if clock.step >= MONTH:
        return [round(YEAR / clock.step)]
    week = len(clock.open_slots) or WEEK / clock.step
    days = len({slot * clock.step // DAY for slot in clock.open_slots}) or 7
    return [round(week / days), round(week), round(52 * week)]


def dated_cycles_of(clock: Clock, rows: int) -> tuple[int, ...]:
    """Return the calendar's cycles, in ticks, that so many rows can show."""
    longest = rows * clock.step / FEWEST_CYCLES
    cycles = (DAY, WEEK, MONTH, YEAR) if clock.dated else ()
    return tuple(cycle for cycle in cycles if 2 * clock.step <= cycle < longest)


def phases_of(clock: Clock, cycles: Sequence[int], times: IntArray) -> Array:
    """Return (times, cycles): how far each time is through the day, the week and so on."""
    local = clock.local(times) if cycles else times
    phases = np.empty((len(times), len(cycles)), np.float32)
    for column, cycle in enumerate(cycles):
        if cycle in (MONTH, YEAR):
            unit = "datetime64[M]" if cycle == MONTH else "datetime64[Y]"
            began = local.astype("datetime64[us]").astype(unit).astype("datetime64[us]")
            phases[:, column] = (local - began.astype(np.int64)) / cycle
        else:
            phases[:, column] = (local + 3 * DAY) % cycle / cycle  # weeks start on Monday
    return phases


def numeric(columns: Sequence[Column]) -> tuple[int, ...]:
    places = [place for place, column in enumerate(columns) if column.kind == "number"]
    return tuple(places[:MOST_COMPARED])


@dataclass(frozen=True)
class Scales(Stacked):
    """What each series is measured in, so that one model serves series of any size."""

    mean: Array
    unit: Array  # its mean seasonal change, as in MASE
    number: IntArray  # its place among the series that were learnt from, or -1
    # If given, all is measured on asinh(y / knee): a logarithm that also takes zeros and signs.
    knee: Array | None = None
    top: Array | None = None  # the largest size that it has had, on that scale

    @classmethod
    def of(cls, y: Ragged[Array], design: "Design", moves: Array, numbers: IntArray) -> "Scales":
        knee = top = None
        if design.by_factors:
            size = first_nonzero(y.spans.means(np.abs(y.values)), 1.0)
            signed = y.spans.means(1.0 * (y.values < 0)) > SIGNED
            knee = np.where(signed, STRAIGHT, KNEE) * size
            y = y.with_values(np.arcsinh(y.values / y.spans.each(knee)))
            top = y.spans.reduced(np.fmax, np.abs(y.values), 0.0)
            moves = first_nonzero(rms_moves(y), moves / np.maximum(size, knee))
        period = min(design.periods, default=1)
        lags = np.where(y.lengths > 1.5 * period, period, 1)
        units = np.maximum(np.minimum(mean_changes(y, lags), mean_changes(y, 1) * 4), moves / 4)
        return cls(y.spans.means(y.values), units, numbers, knee, top)

    def measured(self, y: Array, spans: Spans) -> Array:
        if self.knee is not None:
            y = np.arcsinh(y / spans.each(self.knee))
        return (y - spans.each(self.mean)) / spans.each(self.unit)

    def restored(self, quantiles: Array, series: IntArray) -> Array:
        """The inverse of `measured`, for (rows, probabilities).

        Past both the median and all that the series has shown, it goes on in a straight line. Or
        a wide interval of logarithms would reach a thousand times an epidemic's peak.
        """
        y = self.mean[series, None] + self.unit[series, None] * quantiles
        if self.knee is None or self.top is None:
            return y
        bend = np.maximum(self.top[series], np.abs(y[:, MEDIAN]))[:, None].clip(0, LARGEST_EXPONENT)
        curved = y.clip(-bend, bend)
        return self.knee[series, None] * (np.sinh(curved) + np.cosh(bend) * (y - curved))


@dataclass(frozen=True)
class Design:
    clock: Clock
    horizon: int
    periods: tuple[int, ...]  # shortest first
    window: int  # rows that give the level and the spread
    reach: int  # rows that are remembered
    dated_cycles: tuple[int, ...]  # the calendar's, in ticks
    compared_past: tuple[int, ...]
    compared_future: tuple[int, ...]
    named_series: int
    # The share of the spread that is the series' own unit: a window of zeros has no spread.
    steadiness: float
    negligible: float = 0.0  # a feature nearer to zero is zero
    with_trends: bool = False  # has slopes, the usual profile and the covariates' recent means
    by_factors: bool = False  # see `Scales.knee`

    @classmethod
    def of(
        cls, panel: Panel, split: Split, calendar: bool, steadiness: float, by_factors: bool = False
    ) -> "Design":
        clock = panel.schema.clock
        rows = int(split.validation_starts(panel.series).max())
        periods = sorted({*cycles_of(clock), *panel.seasons})
        periods = [period for period in periods if 1 < period < min(rows, LONGEST_REACH // 2)]
        short = min(periods, default=1)
        window = int(np.clip(panel.horizon, SHORTEST_WINDOW, LONGEST_WINDOW))
        if short <= 3 * window:  # whole seasons, so that the level does not swing with them
            window = -(-window // short) * short
        wanted = max(12 * window, SEASONS_BACK * max(periods, default=0) + 2 * window)
        return cls(
            clock=clock,
            horizon=panel.horizon,
            periods=tuple(periods),
            window=window,
            reach=min(wanted, LONGEST_REACH),
            dated_cycles=dated_cycles_of(clock, rows) if calendar else (),
            compared_past=numeric(panel.series.past_columns),
            compared_future=numeric(panel.series.future_columns),
            named_series=len(panel.series) if 1 < len(panel.series) <= MOST_NAMED else 0,
            steadiness=steadiness,
            negligible=NEGLIGIBLE,
            with_trends=True,
            by_factors=by_factors,
        )
