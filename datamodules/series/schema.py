"""The schema has the clock and encodes the rows, at fitting and ever after."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.arrays import IntArray
from datamodules.numerics.stacked import Ragged, objects
from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.reading.order import same_as_next
from datamodules.series.boundaries import Boundaries
from datamodules.series.clock import Clock
from datamodules.series.covariates import Encoding, calendar_cycles, encoded
from datamodules.series.edges import Delivery, Given
from datamodules.series.holidays import Holidays
from datamodules.series.series import Column


@dataclass(frozen=True)
class Schema:
    layout: Layout
    clock: Clock
    past: tuple[Encoding, ...]
    future: tuple[Encoding, ...]
    cycles: tuple[tuple[int, int], ...]
    horizon: int
    holidays: Holidays | None = None
    static: tuple[Encoding, ...] = ()  # in `Given`, their columns follow the past ones

    @property
    def form(self) -> tuple[object, ...]:
        """Return what a model depends on, apart from the covariates' scales."""
        columns = [
            (e.categories, e.compass, e.low == e.high)
            for e in self.past + self.future + self.static
        ]
        return columns, self.cycles, self.holidays

    @cached_property
    def past_columns(self) -> tuple[Column, ...]:
        return tuple(column for encoding in self.past for column in encoding.columns)

    @cached_property
    def future_columns(self) -> tuple[Column, ...]:
        columns = tuple(column for encoding in self.future for column in encoding.columns)
        return columns + self.holidays.columns if self.holidays else columns

    def encode(self, frame: pd.DataFrame) -> Delivery:
        """Return the rows of a sorted frame."""
        lengths = lengths_in(frame)
        names = frame.unique_id.iloc[lengths.cumsum() - 1]
        given = Given(
            time=self.clock.encode(frame.ds),
            y=frame.y.to_numpy(float, copy=True),  # the user's frame may change later
            past=encoded(self.past + self.static, frame),
            future=encoded(self.future, frame),
        )
        return Delivery(objects(map(str, names.tolist())), Ragged(lengths, given))


def lengths_in(frame: pd.DataFrame) -> IntArray:
    return np.diff(np.flatnonzero(np.r_[True, ~same_as_next(frame.unique_id), True]))


def places_on(clock: Clock, times: Ragged[IntArray]) -> Ragged[IntArray]:
    """Return each time's row in its series, once the gaps are filled in."""
    spans = times.spans
    skipped = np.zeros(spans.total, int)
    skipped[1:] = clock.skipped(times.values)
    skipped[spans.starts] = 0
    if not skipped.any():
        return times.with_values(spans.place)
    return times.with_values(spans.place + spans.accumulated(np.add, skipped))


def fit_schema(
    frame: pd.DataFrame,
    layout: Layout,
    clock: Clock,
    options: DataOptions,
    places: Ragged[IntArray],
    boundaries: Boundaries,
) -> Schema:
    """Return the schema of a sorted frame. Test rows and late series have no say in it."""
    times, observed = clock.encode(frame.ds), frame.y.notna().to_numpy()
    spans = places.spans
    is_early = spans.each(~boundaries.is_late)
    training = is_early & (places.values < spans.each(boundaries.validation))
    known = is_early & (places.values < spans.each(boundaries.test))
    last_given = spans.starts + spans.last_marked(training | ~is_early)
    gaps_after = boundaries.validation - 1 - places.values[last_given]
    last_given_times = times[last_given]
    last_times = np.where(gaps_after, clock.shifted(last_given_times, gaps_after), last_given_times)
    span = int((last_times - times[spans.starts])[~boundaries.is_late].max())

    def encodings(names: tuple[str, ...]) -> tuple[Encoding, ...]:
        columns = {name: frame[covariate_key(name)] for name in names}
        return tuple(
            Encoding.fit(name, c[known & observed], c[training & observed])
            for name, c in columns.items()
        )

    check_static(frame, layout.static)
    cycles = calendar_cycles(clock, span) if options.calendar else ()
    holidays = Holidays.fit(options.holidays, clock, times[known]) if options.holidays else None
    return Schema(
        layout,
        clock,
        encodings(layout.past),
        encodings(layout.future),
        cycles,
        options.horizon,
        holidays,
        encodings(layout.static),
    )


def check_static(frame: pd.DataFrame, names: tuple[str, ...]) -> None:
    for name in names:
        values = frame[covariate_key(name)].groupby(frame.unique_id, observed=True).nunique()
        if values.max() > 1:
            raise InputError(
                f'"{name}" changes within the series "{values.idxmax()}", so it is not static; '
                "name it with --past or --future."
            )
