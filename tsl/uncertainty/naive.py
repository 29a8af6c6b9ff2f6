"""What a series' own values say of the errors to come, whatever forecasts it.

The naive forecast is the value a season back, with the recent drift. Its errors are known on the
whole history, and show which phases are noisy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, known_mean, zero_filled
from datamodules.numerics.by_series import first_nonzero, last_values
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged, Stacked
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.growth import FIRST_POWER, LAGS, growth_powers, log_growth
from tsl.uncertainty.running import DiscountedMean

# The latest rows of a history that are read, or so many seasons if that is more.
HISTORY_ROWS = 400
HISTORY_SEASONS = 40
# Likewise, the memory of the running means.
MEMORY_ROWS = 33
MEMORY_SEASONS = 2
LATEST_ROWS = 3
PHASE_MEMORY = 40  # seasons
FEW_SEASONS = 6  # with which a phase is half believed at most
PHASE_VARIANCE = 0.02  # of the log sizes of the phases, in a series without quiet ones
ERROR_VARIANCE = 0.7  # of an absolute error, over its squared mean
QUIETEST_PHASE = 0.02  # of the mean one
LEVELS = (0.3, 3.0)  # how far a forecast is followed below and above the series' usual size
LEVEL_POWER = 0.5  # of the level, that errors are expected to follow; it is exact for counts
DEPARTURE = 1.5  # naive errors, by which a forecast may leave the naive one and be about as sure
ONE_SIGN = 0.98  # of the mean size: with a lower mean, a series has no level to follow
NO_MOVES = 0.1  # of its size: the error that is expected of a series that has never moved
FEWEST_ERRORS = 1.5  # of the seasonal forecast, in weights; until then the last value stands in


@dataclass(frozen=True)
class NaiveRecord(Stacked):
    growth: Array  # (series, LAGS)
    season: Array  # (series, period): the latest rows
    last: Array  # the latest value
    gap: IntArray  # the missing rows since
    level: DiscountedMean
    size: DiscountedMean  # of absolute values
    move: DiscountedMean  # of absolute changes from row to row
    drift: DiscountedMean  # of changes over a season
    error: DiscountedMean  # of the naive forecast's absolute errors
    latest_error: DiscountedMean  # the same with a short memory, and with wild values
    phases: DiscountedMean  # (series, period): of those, against what the level explains
    all_phases: DiscountedMean  # the same, whatever the phase

    @classmethod
    def none(cls, series: int, period: int) -> "NaiveRecord":
        nothing = DiscountedMean.none(series)
        return cls(
            growth=np.full((series, len(LAGS)), FIRST_POWER),
            season=np.full((series, period), np.nan),
            last=np.full(series, np.nan),
            gap=np.zeros(series, int),
            level=nothing,
            size=nothing,
            move=nothing,
            drift=nothing,
            error=nothing,
            latest_error=nothing,
            phases=DiscountedMean.none(series, period),
            all_phases=nothing,
        )

    @classmethod
    def after(cls, history: Ragged[Array], start: IntArray, period: int) -> "NaiveRecord":
        """Return it before the rows from `start` on. The growth is judged with those too."""
        rows = max(HISTORY_ROWS, HISTORY_SEASONS * period)
        blank = cls.none(len(history), period)
        blank = replace(blank, growth=growth_powers(history.last(rows), period))
        latest = history.between(np.maximum(start - rows, 0), start)
        return blank.along(latest, latest.values).at_the_end()

    def along(self, y: Ragged[Array], actuals: Array) -> "NaiveCourse":
        """The `actuals` are the values with the wild ones."""
        spans = y.spans
        period = self.season.shape[1]
        memory = max(MEMORY_ROWS, MEMORY_SEASONS * period)
        before_row = spans.origin_before
        after_row = before_row + 1
        seasons = spans.after(self.season, y.values)
        lasts = last_values(y, self.last)
        season_before = seasons[np.arange(spans.total) + period * spans.owner]
        changes = y.values - season_before
        drift = self.drift.along(spans, changes, memory)
        errors = np.abs(changes - drift.mean[before_row])
        error = self.error.along(spans, errors, memory)
        with_wild = np.abs(actuals - season_before - drift.mean[before_row])
        latest_error = self.latest_error.along(spans, with_wild, LATEST_ROWS)
        level = self.level.along(spans, y.values, memory)
        size = self.size.along(spans, np.abs(y.values), memory)
        phases = all_phases = DiscountedMean.none(len(lasts))
        if period > 1:
            halfway = (y.values - changes / 2)[:, None]
            levels = log_levels(halfway, level.mean[after_row], size.mean[after_row])[:, 0]
            expected = error.mean[after_row] * np.exp(LEVEL_POWER * levels)
            relative = errors / np.where(expected > 0, expected, np.nan)
            phases = self.phases.along(spans, relative, PHASE_MEMORY)
            all_phases = self.all_phases.along(spans, relative, PHASE_MEMORY * period)
        move = self.move.along(spans, np.abs(y.values - lasts[before_row]), memory)
        gaps = gaps_along(y, self.gap)
        every = NaiveRecord(
            self.growth,
            seasons,
            lasts,
            gaps,
            level,
            size,
            move,
            drift,
            error,
            latest_error,
            phases,
            all_phases,
        )
        return NaiveCourse(spans, period, every)


@dataclass(frozen=True)
class NaiveCourse:
    """A record through some rows."""

    rows: Spans
    period: int
    # At every origin. Its season and its phases are flat: each series' earlier ones, then its rows.
    every: NaiveRecord

    def at(self, series: IntArray, origins: IntArray, steps: int) -> NaiveRecord:
        """Return it with the phases of so many steps alone."""
        every = self.every
        first_rows = self.rows.starts[series] + origins
        at = first_rows + series
        season = (first_rows + self.period * series)[:, None] + np.arange(min(steps, self.period))
        return NaiveRecord(
            growth=every.growth[series],
            season=every.season[season],
            last=every.last[at],
            gap=every.gap[at],
            level=every.level.take(at),
            size=every.size.take(at),
            move=every.move.take(at),
            drift=every.drift.take(at),
            error=every.error.take(at),
            latest_error=every.latest_error.take(at),
            phases=every.phases.take(season),
            all_phases=every.all_phases.take(at),
        )

    def at_the_end(self) -> NaiveRecord:
        return self.at(np.arange(len(self.rows)), self.rows.lengths, self.period)


@dataclass(frozen=True)
class StepsAhead:
    """How the steps of some forecasts differ. Each property is (origins, 1 or horizon)."""

    record: NaiveRecord  # at their origins
    point: Array
    period: int

    @classmethod
    def of(cls, course: NaiveCourse, forecast: Forecast) -> "StepsAhead":
        record = course.at(forecast.series, forecast.origins.values, forecast.point.shape[1])
        return cls(record, forecast.point, course.period)

    @property
    def steps(self) -> IntArray:
        return np.arange(self.point.shape[1])

    @cached_property
    def leads(self) -> IntArray:
        """They count from the last value, however many rows are missing after it."""
        return self.record.gap[:, None] + self.steps + 1

    def log_growth(self, longest: float) -> Array:
        """Return how the series wanders up to each step, and no further than a `longest` lead."""
        record = self.record
        growth = log_growth(record.growth, np.minimum(self.steps + 1, longest))
        late = np.flatnonzero(record.gap)
        if len(late):
            growth[late] = log_growth(record.growth[late], np.minimum(self.leads[late], longest))
        return growth

    @cached_property
    def whole_growth(self) -> Array:
        return self.log_growth(np.inf)

    @cached_property
    def log_growth_within(self) -> Array:
        """That up to the horizon's length, however late a step is."""
        return self.log_growth(len(self.steps)) if self.record.gap.any() else self.whole_growth

    @cached_property
    def log_lateness(self) -> Array:
        """What the missing rows add to the growth."""
        return self.whole_growth - log_growth(self.record.growth, self.steps + 1)

    @cached_property
    def seasonal_growth(self) -> Array:
        return log_growth(self.record.growth, np.array([self.period]))

    @cached_property
    def naive_error(self) -> Array:
        """The mean absolute one, a step ahead."""
        record = self.record
        seasonal = record.error.mean / np.exp(self.seasonal_growth[:, 0])
        seasonal *= record.error.count > FEWEST_ERRORS
        return first_nonzero(seasonal, record.move.mean, NO_MOVES * record.size.mean, 1.0)[:, None]

    @cached_property
    def log_level(self) -> Array:
        return log_levels(self.point, self.record.level.mean, self.record.size.mean)

    @cached_property
    def log_phase(self) -> Array:
        phases = self.record.phases
        overall = self.record.all_phases.mean[:, None]
        ratios = np.divide(phases.mean, overall, out=np.ones(phases.count.shape), where=overall > 0)
        logs = np.log(np.maximum(ratios, QUIETEST_PHASE))
        # A phase is believed as far as it stands out from the noise of a mean of its errors.
        signal = (logs**2 + PHASE_VARIANCE) * phases.count
        trust = (
            signal
            / (signal + ERROR_VARIANCE)
            * phases.count**2
            / (phases.count**2 + FEW_SEASONS**2)
        )
        return (trust * logs)[:, self.steps % self.period]

    @cached_property
    def log_departure(self) -> Array:
        """A forecast that is far from the naive one is unsure in proportion."""
        record = self.record
        seasons_ahead, phases = np.divmod(self.steps, self.period)
        naive = record.season[:, phases] + record.drift.mean[:, None] * (seasons_ahead + 1)
        usual = self.naive_error * np.exp(np.maximum(self.whole_growth, self.seasonal_growth))
        usual = np.maximum(usual, record.latest_error.mean[:, None])
        squares = np.square(zero_filled(self.point - naive) / (DEPARTURE * usual))
        return np.log1p(np.square(squares)) / 4  # flat within that, and the logarithm far outside

    @cached_property
    def rise(self) -> Array:
        """How far the forecast lies above the recent level, on average."""
        level = self.record.level
        rise = zero_filled(known_mean(self.point) - level.mean)
        return (rise * (level.count > 0))[:, None]


def gaps_along(y: Ragged[Array], before: IntArray) -> IntArray:
    """Return the missing rows since the last value, at every origin."""
    origins = y.spans.widened(1)
    is_value = y.spans.after(np.zeros((len(y), 1), bool), ~np.isnan(y.values))
    places = np.where(is_value, origins.place, -origins.each(before))
    return origins.place - origins.accumulated(np.maximum, places)


def log_levels(values: Array, level: Array, size: Array) -> Array:
    """Return how large the values are for their series, or 0 where it has both signs."""
    is_positive = level > ONE_SIGN * size
    ratios = values / np.where(is_positive, size, 1.0)[:, None]
    return is_positive[:, None] * np.log(zero_filled(ratios).clip(*LEVELS))
