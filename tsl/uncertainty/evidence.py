"""All that is known at an origin of the errors to come, as terms for the regressions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, zero_filled
from datamodules.numerics.stacked import Ragged, Stacked, by_column
from tsl.uncertainty.naive import LEVEL_POWER, NaiveRecord, StepsAhead
from tsl.uncertainty.quantiles import MASSES
from tsl.uncertainty.recent import (
    Arrivals,
    Misses,
    OpenForecasts,
    RecentErrors,
    size_of,
    step_weights,
    still_open,
)

GROWTH_SHARE = 0.9  # of the series' wandering that a forecaster's errors are expected to have
LATE_GROWTH = 1.12  # and past its horizon, where that rests on few changes, and trends run on
PRIOR_ROWS = 8  # that the naive forecast's errors count as, beside the forecaster's
SMALLEST_ERROR = 1e-3  # of the naive forecast's, so that a flat stretch cannot close an interval
FLAT = 0.01  # of the naive forecast's usual errors
FORGOTTEN = 0.01  # a mean with less weight left says nothing
# The log ratios that chance can explain. Lower ones follow a lasting change sooner, but cost more
# than they gain on real series, whose bursts mostly pass.
FAST_BY_CHANCE = 0.7  # of that mean of errors to the long one
MIDDLE_BY_CHANCE = 0.45
CALM_BY_CHANCE = 0.6  # of either downwards, where a false alarm costs misses
BURST_BY_CHANCE = 0.06  # of the slow mean to the long one, above which it may hold a past burst
SLOW_BY_CHANCE = 0.5
OWN_BY_CHANCE = 0.5  # of what the model promises to the slow mean
ABOVE_THE_LAST = 1.5  # times the largest of the last few errors, that their mean size is at most
SURGE_STEPS = 10  # ahead, by which half of a surge is expected to be over
LATE = 0.15  # the log growth over missing rows, from which a model's own quantiles are left out
# Log ratios are cut off here, so that a coefficient is not used far from where it was learnt.
USUAL_RATIOS = 1.0
OWN_RATIOS = 3.0
LUCK = 0.2  # below zero: a few near hits say less than a few wide misses


@dataclass(frozen=True)
class OwnQuantiles(Stacked):
    """Those that a model gives itself."""

    offsets: Array  # (origins, horizon, PROBABILITIES)
    promised: Array  # (origins, horizon): the mean absolute error that they promise
    scale: Array  # the same, but never next to nothing, and NaN where they are of no use
    news: Array  # the log factor by which the errors have clearly left them behind


@dataclass(frozen=True)
class ErrorEvidence(Stacked):
    """Each array is (origins, 1 or horizon)."""

    first_scale: Array  # the mean absolute error that is expected before any regression
    lead: Array
    terms: dict[str, Array]  # logarithms, by the names in `regression.SCALE_PRIORS`
    rise: Array  # see `StepsAhead`
    sign: Array  # the mean one of the recent errors
    own: OwnQuantiles | None = None

    def cells(self, origins: IntArray, steps: IntArray) -> "ErrorEvidence":
        """Return some steps, each as a forecast of its own."""

        def picked(values: Array) -> Array:
            return values[origins, np.minimum(steps, values.shape[1] - 1)][:, None]

        return ErrorEvidence(
            first_scale=picked(self.first_scale),
            lead=picked(self.lead),
            terms={name: picked(values) for name, values in self.terms.items()},
            rise=picked(self.rise),
            sign=picked(self.sign),
            own=None if self.own is None else by_column(picked, self.own),
        )


@dataclass(frozen=True)
class ErrorRecord(Stacked):
    """What each series has shown. It has no fitted parameters, so it can start from nothing."""

    naive: NaiveRecord
    recent: RecentErrors
    open: Ragged[OpenForecasts]  # whose sizes are their `pattern`

    @classmethod
    def of(cls, naive: NaiveRecord, horizon: int) -> "ErrorRecord":
        return cls(naive, RecentErrors.none(len(naive)), OpenForecasts.none(len(naive), horizon))

    def with_horizon(self, horizon: int) -> "ErrorRecord":
        own = self.open.values
        more = ((0, 0), (0, horizon - own.point.shape[1]))
        point, size = (np.pad(part, more, constant_values=np.nan) for part in (own.point, own.size))
        return replace(self, open=self.open.with_values(OpenForecasts(own.origin, point, size)))

    def along(self, arrivals: Arrivals) -> "Followed":
        rows = arrivals.values.spans
        forecast = arrivals.forecast
        origins = forecast.origins
        course = self.naive.along(arrivals.values, arrivals.actuals.values)
        outlook = StepsAhead.of(course, forecast)
        pattern = pattern_of(outlook)
        new = OpenForecasts(origins.values, arrivals.scored_points, pattern)
        forecasts = self.open.then(origins.with_values(new))
        misses = Misses.of(forecasts, arrivals.actuals)

        first_rows = origins.spans.each(rows.starts) + origins.values
        promised = np.full(rows.total, np.nan)
        own_size = own_scale = None
        if forecast.offsets is not None:
            own_size = np.abs(forecast.offsets) @ MASSES
            smallest = SMALLEST_ERROR * outlook.naive_error
            own_scale = np.log(np.maximum(own_size / pattern, smallest))
            if outlook.record.gap.any():
                own_scale[outlook.log_lateness > LATE] = np.nan
            has_row = origins.values < origins.spans.each(rows.lengths)
            weights = step_weights(pattern.shape[1])
            promised[first_rows[has_row]] = own_scale[has_row] @ weights / weights.sum()
        recent = self.recent.along(rows, misses, promised, np.isnan(arrivals.values.values))

        latest = recent.take(rows.widened(1).stops - 1)
        after = ErrorRecord(course.at_the_end(), latest, still_open(forecasts, rows))
        at_origins = recent.take(first_rows + forecast.series)
        return Followed(after, outlook, pattern, at_origins, forecast.offsets, own_size, own_scale)


def pattern_of(outlook: StepsAhead) -> Array:
    """Return (origins, horizon): each step's error against that of a usual one, a row ahead."""
    within = outlook.log_growth_within
    logs = GROWTH_SHARE * within + LATE_GROWTH * (outlook.whole_growth - within)
    logs += LEVEL_POWER * outlook.log_level + outlook.log_phase + outlook.log_departure
    return np.exp(logs.clip(-50, 50)).astype(np.float32)


@dataclass(frozen=True)
class Followed:
    """A record after some rows, and what it held at the origins among them."""

    after: ErrorRecord
    outlook: StepsAhead
    pattern: Array
    recent: RecentErrors
    offsets: Array | None  # a model's own quantiles
    own_size: Array | None  # the mean absolute error that they promise
    own_scale: Array | None  # its logarithm, over the pattern

    def logged(self, sizes: Array) -> Array:
        return np.log(np.maximum(sizes[:, None], SMALLEST_ERROR * self.outlook.naive_error))

    @cached_property
    def slow(self) -> Array:
        return self.logged(size_of(self.recent.slow))

    @cached_property
    def long(self) -> Array:
        return self.logged(size_of(self.recent.long))

    def against_slow(self, sizes: Array, count: Array) -> Array:
        return (count[:, None] > FORGOTTEN) * (self.logged(sizes) - self.slow)

    def change(self, log_ratio: Array, by_chance: float) -> Array:
        """Return how far a short mean has left the slow one, if the long one shows it no chance."""
        return log_ratio * belief_in(log_ratio + self.slow - self.long, by_chance)

    def surge(self, latest: Array, middle: Array) -> Array:
        sudden = self.change(latest, FAST_BY_CHANCE)
        sustained = self.change(middle, MIDDLE_BY_CHANCE)
        at_most = self.logged(ABOVE_THE_LAST * self.recent.last_few.max(axis=1)) - self.slow
        surge = np.fmin(np.maximum(sudden, sustained), at_most)
        return np.maximum(surge, 0) * SURGE_STEPS / (SURGE_STEPS + self.outlook.steps)

    def calm(self, latest: Array, middle: Array) -> Array:
        """A few small errors may be luck, so they count only where they end a burst."""
        after_burst = belief_in(np.maximum(self.slow - self.long, 0), BURST_BY_CHANCE)
        drop = np.minimum(latest, middle)
        sudden = after_burst * drop * belief_in(drop, CALM_BY_CHANCE)
        return np.minimum(np.minimum(self.change(middle, CALM_BY_CHANCE), sudden), 0)

    @property
    def is_flat(self) -> BoolArray:
        """Marks the origins in a stretch without noise, which teaches nothing of other errors."""
        latest = self.outlook.record.latest_error
        return (latest.count > 1) & (latest.mean < FLAT * self.outlook.naive_error[:, 0])

    def evidence(self) -> ErrorEvidence:
        outlook = self.outlook
        recent = self.recent
        rows = recent.long.count[:, None]
        trust = rows / (rows + PRIOR_ROWS)
        usual = trust * self.slow + (1 - trust) * np.log(outlook.naive_error)
        latest = self.against_slow(recent.fast.mean, recent.fast.count)
        middle = self.against_slow(size_of(recent.middle), recent.middle.count)
        older = self.long - self.slow
        terms = {
            "growth": outlook.log_growth_within,
            "level": outlook.log_level,
            "phase": outlook.log_phase,
            "departure": outlook.log_departure,
            "few errors": 1 - trust,
            "naive errors": (np.log(outlook.naive_error) - usual).clip(-USUAL_RATIOS, USUAL_RATIOS),
            "latest errors": latest.clip(-LUCK, USUAL_RATIOS),
            "older errors": trust * older * (1 - belief_in(older, SLOW_BY_CHANCE)),
            "surge": self.surge(latest, middle),
            "calm": self.calm(latest, middle),
        }
        evidence = ErrorEvidence(
            first_scale=np.exp(usual) * self.pattern,
            lead=np.minimum(outlook.leads, len(outlook.steps)).astype(float),
            terms=terms,
            rise=outlook.rise,
            sign=recent.sign.sums[:, :1] / (recent.sign.count[:, None] + PRIOR_ROWS),
        )
        if self.own_scale is None:
            return evidence
        return self.with_own_quantiles(evidence, self.own_scale, usual, trust)

    def with_own_quantiles(
        self, evidence: ErrorEvidence, own_scale: Array, usual: Array, trust: Array
    ) -> ErrorEvidence:
        """Split what the model promises into its usual level, and how this step differs."""
        assert self.offsets is not None
        assert self.own_size is not None
        promised = self.recent.promised
        level = trust * (promised.count[:, None] > 0) * (promised.mean[:, None] - usual)
        outdated = level * belief_in(level, OWN_BY_CHANCE)
        step = own_scale - usual - level
        change = evidence.terms["surge"] + evidence.terms["calm"]
        # What the model has already made of a change is not counted twice.
        shared = np.clip(step, np.minimum(change, 0), np.maximum(change, 0))
        terms = evidence.terms | {
            "own step": zero_filled(step - shared).clip(-OWN_RATIOS, OWN_RATIOS),
            "own level": ~np.isnan(step) * (level - outdated),
        }
        scale = self.pattern * np.exp(own_scale)
        own = OwnQuantiles(self.offsets, self.own_size, scale, change - shared - outdated)
        return replace(evidence, terms=terms, own=own)


def belief_in(log_ratios: Array, by_chance: float) -> Array:
    """Return 0 within what chance explains, and nearly 1 far outside it.

    >>> belief_in(np.array([0.5, -2.0]), 1.0)
    array([0.    , 0.9375])
    """
    return 1 - (by_chance / np.maximum(np.abs(log_ratios), by_chance)) ** 4
