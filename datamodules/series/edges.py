"""Rows as they were given, and where each series stands after them."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, Objects
from datamodules.numerics.by_series import matching_rows
from datamodules.numerics.stacked import Ragged, Stacked, Values, objects, places_of
from datamodules.series.rows import Rows
from datamodules.series.series import Series


@dataclass(frozen=True)
class Given(Stacked):
    """Encoded rows that are not on the clock yet: with gaps, and NaN where unknown."""

    time: IntArray
    y: Array
    past: Array  # the static columns follow the past ones
    future: Array


@dataclass(frozen=True)
class Delivery(Stacked):
    """The rows of a table, by series."""

    ids: Objects
    rows: Ragged[Given]

    def where(self, kept: BoolArray) -> "Delivery":
        """Return these rows, of the series that have any."""
        rows = self.rows.where(kept)
        return Delivery(self.ids, rows).among(np.flatnonzero(rows.lengths))


def rows_by_id(rows: Ragged[Values], known: Objects, wanted: Objects) -> Ragged[Values]:
    """A series that is not known gets no rows."""
    return Ragged(np.append(rows.lengths, 0), rows.values).take(places_of(wanted, known))


def differs(y: Array, before: Array) -> BoolArray:
    """Mark the values that were changed, and not just written with other digits."""
    return ~np.isclose(before, y, 1e-6, 0, equal_nan=True)


def times_of(rows: "Ragged[Given] | Ragged[Observations]") -> Ragged[IntArray]:
    return rows.with_values(rows.values.time)


def completed_by(rows: Ragged[Given], earlier: Ragged[Given]) -> Ragged[Given]:
    """Fill blank future covariates with those that were given for the same times."""
    if not earlier.spans.total:
        return rows
    matches = matching_rows(times_of(rows), times_of(earlier))
    future = rows.values.future
    filled = np.isnan(future) & (matches >= 0)[:, None]
    future = np.where(filled, earlier.values.future[matches], future)
    return rows.with_values(replace(rows.values, future=future))


def laid_over(rows: Ragged[Given], earlier: Ragged[Given]) -> Ragged[Given]:
    """Return these rows and the earlier ones in time order; a time given again is replaced."""
    kept = earlier.where(matching_rows(times_of(earlier), times_of(rows)) < 0)
    both = kept.then(rows)
    if not (kept.spans.total and rows.spans.total):
        return both
    return both.with_values(both.values.take(np.lexsort([both.values.time, both.spans.owner])))


@dataclass(frozen=True)
class Observations(Stacked):
    """Times of a series in order, and its values at them."""

    time: IntArray
    y: Array

    @classmethod
    def of(cls, series: Series) -> "Observations":
        return cls(series.time[: len(series)], series.y)

    @classmethod
    def by_series(cls, rows: Rows) -> "Ragged[Observations]":
        return Ragged(rows.lengths, cls(rows.on_rows(rows.time), rows.y))

    def then(self, later: "Observations") -> "Observations":
        """Return both together. From their first time on, the later ones count."""
        kept = np.searchsorted(self.time, later.time[0]) if len(later.time) else len(self.time)
        time = np.concatenate([self.time[:kept], later.time])
        return Observations(time, np.concatenate([self.y[:kept], later.y]))

    def latest(self, rows: int) -> "Observations":
        return Observations(self.time[-rows:].copy(), self.y[-rows:].copy())

    def at(self, times: IntArray) -> Array:
        """Return the values at these times, NaN where there is no such row."""
        places = np.minimum(np.searchsorted(self.time, times), len(self.time) - 1)
        return np.where(self.time[places] == times, self.y[places], np.nan)


@dataclass(frozen=True)
class Edges(Stacked):
    """Where each series stands: its last observed row, and the rows given for times after it."""

    ids: Objects
    last: Given
    pending: Ragged[Given]
    steps_known: IntArray  # how many steps ahead have been given future covariates
    recent: Ragged[Observations]  # the latest rows, to notice revisions and for the report
    since_fit: IntArray  # how many of those came with updates

    def followed_by(self, rows: Ragged[Given]) -> Ragged[Given]:
        """Return each series' last row, and then its new rows among those that were pending."""
        new = laid_over(completed_by(rows, self.pending), self.pending)
        return Ragged.singles(self.last).then(new)

    def after(self, history: Ragged[Observations]) -> Ragged[Observations]:
        """Return each series' rows at the fit, and then its recent ones."""
        first_recent = self.recent.values.time[self.recent.spans.starts]
        earlier = history.where(history.values.time < history.spans.each(first_recent))
        return earlier.then(self.recent)

    def updates(self) -> dict[str, Observations]:
        rows = self.recent.last(self.since_fit)
        return {self.ids[number]: rows.at(number) for number in np.flatnonzero(rows.lengths)}


@dataclass(frozen=True)
class Histories:
    """The rows that a fit was given."""

    ids: Objects
    rows: Ragged[Observations]

    @classmethod
    def none(cls) -> "Histories":
        return cls(objects([]), Ragged.empty(0, Observations(np.empty(0, int), np.empty(0))))

    def of(self, ids: Objects) -> Ragged[Observations]:
        return rows_by_id(self.rows, self.ids, ids)
