"""The drift detectors of many series, as arrays. `drift` has the method."""

from dataclasses import dataclass, fields

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, zero_filled
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.events import Event
from tsl.autoregression.drift import (
    ALLOWANCE,
    WILD,
    DriftDetector,
    Reference,
    change_scores,
    threshold_for,
)

SERIES_PER_STEP = 2  # one step of all series costs about as much as so many single detectors


@dataclass(frozen=True)
class DriftDetectors(Stacked):
    """The fields of `DriftDetector` and its `Reference`, with a leading axis of series."""

    recent: Array
    products: Array
    cusums: Array
    next_fit: IntArray
    coefficients: Array
    noise: Array  # NaN where there is no reference, as are the other parts of that
    mean: Array
    deviation: Array

    @classmethod
    def start(cls, series: int) -> "DriftDetectors":
        return cls.of(DriftDetector.start()).take(np.zeros(series, int))

    @classmethod
    def of(cls, detector: DriftDetector) -> "DriftDetectors":
        lacking = Reference(np.full(len(detector.products) - 1, np.nan), np.nan, np.nan, np.nan)
        parts = vars(detector) | vars(detector.reference or lacking)
        return cls(*(np.array([parts[item.name]]) for item in fields(cls)))

    def of_series(self, number: int) -> DriftDetector:
        sizes = (float(part[number]) for part in (self.noise, self.mean, self.deviation))
        reference = Reference(self.coefficients[number], *sizes)
        return DriftDetector(
            self.recent[number],
            self.products[number],
            None if np.isnan(reference.noise) else reference,
            self.cusums[number],
            int(self.next_fit[number]),
        )

    def advance(
        self, times: IntArray, errors: Ragged[Array]
    ) -> tuple["DriftDetectors", dict[int, list[Event]]]:
        """Return the detectors after these errors, and the alarms by the number of their series."""
        known = ~np.isnan(errors.values)
        if not known.any():
            return self, {}
        errors = errors.where(known)
        times = times[known]
        detectors = self.take(np.arange(len(self)))  # a copy, which is changed in place
        taken = np.zeros(len(self), int)
        alarms: dict[int, list[Event]] = {}
        together = np.flatnonzero(errors.lengths)
        while len(together) > SERIES_PER_STEP * (errors.lengths - taken)[together].max(initial=0):
            rows = errors.spans.starts[together] + taken[together]
            quiet = together[detectors.take_quiet(together, errors.values[rows])]
            taken[quiet] += 1
            together = quiet[taken[quiet] < errors.lengths[quiet]]
        for number in np.flatnonzero(taken < errors.lengths).tolist():
            rest = slice(errors.spans.starts[number] + taken[number], errors.spans.stops[number])
            detector, rung = detectors.of_series(number).advance(times[rest], errors.values[rest])
            for name, value in vars(DriftDetectors.of(detector)).items():
                getattr(detectors, name)[number] = value[0]
            if rung:
                alarms[number] = rung
        return detectors, alarms

    def take_quiet(self, series: IntArray, errors: Array) -> BoolArray:
        """Take one error of each series in place, and mark those that took it.

        An error that rings an alarm, or completes a new reference, is left to a single detector.
        """
        own = self.take(series)
        referenced = ~np.isnan(own.noise)
        reach = WILD * own.deviation
        errors = np.where(referenced, errors.clip(own.mean - reach, own.mean + reach), errors)
        lags = zero_filled(own.recent[:, 2 - own.products.shape[1] :])
        table = np.c_[np.ones(len(series)), lags, errors]
        shocks = (errors - np.einsum("ij,ij->i", table[:, :-1], own.coefficients)) / own.noise
        scores = change_scores(shocks, (lags[:, -1] - own.mean) / own.deviation)
        moved = np.maximum(own.cusums + np.stack([scores, -scores], axis=1) - ALLOWANCE, 0)
        cusums = np.where(referenced[:, None, None], moved, own.cusums)
        products = own.products + table[:, :, None] * table[:, None, :]
        rings = referenced & (cusums.max(axis=(1, 2)) > threshold_for(own.next_fit))
        quiet = ~rings & (products[:, 0, 0].round() < own.next_fit)
        self.recent[series[quiet]] = np.c_[own.recent[:, 1:], errors][quiet]
        self.products[series[quiet]] = products[quiet]
        self.cusums[series[quiet]] = cusums[quiet]
        return quiet
