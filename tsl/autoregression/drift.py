"""An alarm for errors whose level, spread or correlation has changed (Page 1954).

The errors since the last alarm give an AR model. Its standardised innovations feed two-sided
cumulative sums. The threshold was set by simulation: fewer than 5% of unchanged series ring within
1,000 steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, lag_matrix, zero_filled
from datamodules.series.events import Event

KINDS = ("level", "spread", "correlation")
ORDER = 3
FIRST_FIT = 60  # errors before the first reference is fitted
RECENT = 40  # errors that are kept, to tell what changed
THRESHOLD = 12.0
ALLOWANCE = 0.5  # a drift in a score of less than this is not added up
WILD = 5  # deviations at which an error is cut short: one wild value is no change
# A normal shock's size, cut at 2.5, has about this mean and deviation.
USUAL_SIZE = 0.75
SIZE_DEVIATION = 0.65
CLEAR_CORRELATION_CHANGE = 0.7
LEVEL_PREFERENCE = 1.5  # a new level also swells the shocks, which must not be read as spread


@dataclass(frozen=True)
class Reference:
    """How the errors have behaved."""

    coefficients: Array  # of 1, then of the lags from the oldest on
    noise: float  # the innovations' deviation
    mean: float
    deviation: float

    @classmethod
    def fit(cls, products: Array) -> "Reference | None":
        """Fit from the sums of products of (1, lags, error). Constant errors have no reference."""
        moments = products / products[0, 0]
        mean = moments[0, -1]
        sizes = np.sqrt(moments.diagonal()) + 1e-300
        scaled = moments / sizes / sizes[:, None]
        solution = np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1], rcond=1e-10)[0]
        coefficients = solution * sizes[-1] / sizes[:-1]
        noise = np.sqrt(max(moments[-1, -1] - coefficients @ moments[:-1, -1], 0))
        deviation = np.sqrt(max(moments[-1, -1] - mean**2, 0))
        if not min(noise, deviation) > 1e-5 * sizes[-1]:
            return None
        return cls(coefficients, float(noise), float(mean), float(deviation))

    def scores(self, regressors: Array, errors: Array) -> Array:
        shocks = (errors - regressors @ self.coefficients) / self.noise
        return change_scores(shocks, (regressors[:, -1] - self.mean) / self.deviation)


def change_scores(shocks: Array, previous_errors: Array) -> Array:
    """Return (rows, kinds), each of mean 0 and about unit size while nothing changes."""
    level = shocks.clip(-2, 2)
    spread = (np.minimum(np.abs(shocks), 2.5) - USUAL_SIZE) / SIZE_DEVIATION
    return np.column_stack([level, spread, level * previous_errors.clip(-1, 1)])


def threshold_for(next_fit: IntArray | int) -> Array | float:
    """A reference from few errors is rough, so it needs more evidence."""
    return THRESHOLD * (1 + FIRST_FIT / next_fit)


@dataclass(frozen=True)
class DriftDetector:
    recent: Array  # the latest errors
    products: Array  # sums of products of (1, lags, error), since the last alarm
    reference: Reference | None
    cusums: Array  # (2, kinds): upwards and downwards
    next_fit: int = FIRST_FIT

    @classmethod
    def start(cls, recent: Array | None = None) -> "DriftDetector":
        recent = np.full(RECENT, np.nan) if recent is None else recent
        return cls(recent, np.zeros((ORDER + 2, ORDER + 2)), None, np.zeros((2, len(KINDS))))

    @property
    def count(self) -> int:
        return round(self.products[0, 0])

    def advance(self, times: IntArray, errors: Array) -> tuple["DriftDetector", list[Event]]:
        """Return the detector after these errors, and the alarms that rang."""
        rows = np.flatnonzero(~np.isnan(errors))
        detector = self
        alarms = []
        while len(rows):
            until_refit = rows[: detector.next_fit - detector.count]
            detector, taken, kind = detector.until_alarm(errors[until_refit])
            if kind:
                alarms.append(Event(int(times[rows[taken - 1]]), kind))
            rows = rows[taken:]
        return detector, alarms

    def until_alarm(self, errors: Array) -> tuple["DriftDetector", int, str | None]:
        """Take errors under one reference. Return how many, and the alarm that ended them."""
        reference = self.reference
        if reference:
            reach = WILD * reference.deviation
            errors = errors.clip(reference.mean - reach, reference.mean + reach)
        kept = len(self.recent)
        history = np.concatenate([self.recent, errors])
        oldest_first = np.arange(len(self.products) - 2, 0, -1)
        lags = lag_matrix(zero_filled(history), oldest_first, np.arange(kept, len(history)))
        regressors = np.column_stack([np.ones(len(errors)), lags])
        table = np.column_stack([regressors, errors])
        cusums = self.cusums
        if reference:
            sums = cumulative_sums(reference.scores(regressors, errors), cusums)
            rung = sums.max(axis=(1, 2)) > threshold_for(self.next_fit)
            if rung.any():
                taken = int(rung.argmax()) + 1
                recent = history[taken : taken + kept].copy()
                products = self.products + table[: taken - 1].T @ table[: taken - 1]
                kind = what_changed(reference, products, recent, sums[taken - 1])
                return DriftDetector.start(recent), taken, kind
            cusums = sums[-1].copy()
        products = self.products + table.T @ table
        after = replace(self, recent=history[-kept:].copy(), products=products, cusums=cusums)
        if after.count == self.next_fit:
            after = replace(after, reference=Reference.fit(products), next_fit=after.count * 3 // 2)
        return after, len(errors), None


def what_changed(reference: Reference, products: Array, recent: Array, cusums: Array) -> str:
    """A change of correlation also makes the innovations large, so it is looked for first."""
    lag_product = products[-2, -1] / products[0, 0]
    usual = (lag_product - reference.mean**2) / reference.deviation**2
    latest = recent[-12:] - recent[-12:].mean()
    current = latest[1:] @ latest[:-1] / (latest @ latest + 1e-300)
    level, spread, correlation = cusums.max(axis=0)
    moved = abs(current - usual) > CLEAR_CORRELATION_CHANGE
    if moved and correlation > 0.5 * max(level, spread):
        return "correlation"
    return KINDS[int(np.argmax([LEVEL_PREFERENCE * level, spread, correlation]))]


def cumulative_sums(scores: Array, start: Array) -> Array:
    """Return (rows, 2, kinds): S_t = max(0, S_{t-1} ± score_t - allowance), without a loop."""
    walks = (np.stack([scores, -scores], axis=1) - ALLOWANCE).cumsum(axis=0)
    return walks - np.minimum(np.minimum.accumulate(walks), -start)
