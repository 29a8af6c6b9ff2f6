"""A corrector's intervals. They have a forecaster's record, regressions and shape.

A corrector is never fitted for good, so it is calibrated again and again, on the latest errors that
were known at a cutoff. That also keeps its coverage, which a forecaster needs a controller for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, BoolArray, IntArray
from tsl.uncertainty.calibration import GIVEN, MOST_CASES, Cases, calibrated
from tsl.uncertainty.distribution import ends_of
from tsl.uncertainty.evidence import GROWTH_SHARE, ErrorEvidence, ErrorRecord
from tsl.uncertainty.growth import FIRST_POWER, RANDOM_WALK
from tsl.uncertainty.naive import NaiveRecord
from tsl.uncertainty.planned import PlanTerms
from tsl.uncertainty.recent import Arrivals

CASES_PER_ROW = 24  # that are drawn from all forecasts of one time, so that they span many times
MOST_TIMES = 1_000
PLAN_COLUMNS = 8  # the first of those that are known in advance
TERM = "term "  # before a term's name, in its column's
KEY = ["series", "ds", "cutoff"]


@dataclass(frozen=True)
class LedgerSpread:
    record: ErrorRecord
    drawn_share: float  # of the forecasts' steps
    # Steps with their `ErrorEvidence` and their `point`, and once it is known, their `error`.
    cases: ArrayTable = field(default_factory=ArrayTable)

    @classmethod
    def of(cls, period: int, series: int, horizon: int) -> "LedgerSpread":
        record = ErrorRecord.of(NaiveRecord.none(0, period), 1)
        return cls(record, min(CASES_PER_ROW / (series * horizon), 1.0))

    def emptied(self) -> "LedgerSpread":
        return LedgerSpread(self.blank_record(0, 1), self.drawn_share)

    def blank_record(self, series: int, horizon: int) -> ErrorRecord:
        period = self.record.naive.season.shape[1]
        return ErrorRecord.of(NaiveRecord.none(series, period), horizon)

    def are_drawn(self, cells: ArrayTable, names: Sequence[str]) -> BoolArray:
        """The draw is a hash, so it does not depend on when a forecast is sent."""
        hashes = pd.util.hash_array(np.array(names, object))[cells.series]
        for column in (cells.ds, cells.cutoff):
            hashes = pd.util.hash_array(hashes + column.astype(np.uint64))
        return hashes <= self.drawn_share * 2.0**64

    def along(self, arrivals: Arrivals, kept: ArrayTable) -> "LedgerSpread":
        """`kept` has the cells to keep, with their `place` and `step` in the forecast."""
        point = arrivals.forecast.point
        horizon = point.shape[1]
        new_series = self.blank_record(len(arrivals.values) - len(self.record), horizon)
        record = ErrorRecord.concat([self.record.with_horizon(horizon), new_series])
        followed = record.along(arrivals)
        future = np.zeros((len(kept), PLAN_COLUMNS), np.float32)
        if "known" in kept:
            known = kept.known[:, :PLAN_COLUMNS]
            future[:, : known.shape[1]] = known
        cases = kept.only(KEY).assign(
            is_drawn=kept.is_drawn & ~followed.is_flat[kept.place],
            **columns_of(followed.evidence().cells(kept.place, kept.step)),
            future=future,
            point=point[kept.place, kept.step],
            error=np.full(len(kept), np.nan),
        )
        return replace(self, record=followed.after, cases=self.cases.then(cases))

    def scored(self, actuals: ArrayTable) -> "LedgerSpread":
        cases = self.cases
        errors = cases.looked_up(actuals, ["series", "ds"], "y") - cases.point
        return replace(self, cases=cases.assign(error=np.fmax(cases.error, errors)))

    def known_at(self, time: int) -> ArrayTable:
        """Return the latest errors up to a time, in an order that is not that of their arrival."""
        cases = self.cases
        known = cases[cases.is_drawn & (cases.ds <= time) & np.isfinite(cases.error)]
        firsts = [*np.sort(known.ds)[-MOST_CASES:][:1], *np.unique(known.ds)[-MOST_TIMES:][:1]]
        return known[known.ds >= max(firsts, default=0)].sorted_by(KEY)

    def settled(self, until: int) -> "LedgerSpread":
        if not len(self.cases):
            return self
        return replace(self, cases=self.known_at(until).then(self.cases[self.cases.ds > until]))

    def widths(self, rows: ArrayTable, calibrated_at: IntArray, levels: Sequence[float]) -> Array:
        """Return (2, rows, levels): how far each interval reaches below and above its forecast.

        Past the longest lead that has been scored, errors are taken to grow as a random walk's.
        """
        quantiles = np.zeros((len(rows), 2 * len(levels)))
        places = rows.places_in(self.cases, KEY) if len(self.cases) else np.full(len(rows), -1)
        for time in np.unique(calibrated_at[places >= 0]).tolist():
            known = self.known_at(time)
            cases = Cases(evidence_of(known), known.error, known.future, known.series, known.ds)
            calibration = calibrated(cases, PlanTerms.of(known.future), GIVEN)
            chosen = np.flatnonzero((calibrated_at == time) & (places >= 0))
            asked = self.cases[places[chosen]]
            spread = calibration.spread(evidence_of(asked), asked.future)
            unscored = np.maximum(asked.lead / known.lead.max(initial=1), 1)
            spread = spread.times(unscored ** (RANDOM_WALK - GROWTH_SHARE * FIRST_POWER))
            quantiles[chosen] = spread.at(ndtri(ends_of(levels)))[:, 0]
        low, high = np.split(quantiles, 2, axis=1)
        return np.maximum([-low, high], 0)


def columns_of(evidence: ErrorEvidence) -> dict[str, Array]:
    arrays = {name: getattr(evidence, name) for name in ("first_scale", "lead", "rise", "sign")}
    return arrays | {TERM + name: values for name, values in evidence.terms.items()}


def evidence_of(cases: ArrayTable) -> ErrorEvidence:
    terms = {name.removeprefix(TERM): own for name, own in cases.items() if name.startswith(TERM)}
    return ErrorEvidence(cases.first_scale, cases.lead, terms, cases.rise, cases.sign)
