"""What passes from stage to stage, and what a stage is.

    clean → model → guard → fixed head → rare demand → similar series → online head → guard
    → the spread, or counts

The drift detectors run beside. Between the stages, forecasts are in the units that the model sees.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Ragged, Stacked
from datamodules.series.calendar.shapes import CalendarEffect
from datamodules.series.closures import Closed, Expectations
from datamodules.series.events import Events, merged_events
from datamodules.series.rows import Origins, Rows
from tsl.models.interface import Request
from tsl.uncertainty.barriers import Barriers
from tsl.uncertainty.counting import Sales
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.limits import Extents, Limits, Support
from tsl.uncertainty.spread import Spread

State = TypeVar("State", bound=Stacked)


@dataclass(frozen=True)
class Conversion:
    """From the model's units to the series' own. Both are (origins, 1 or horizon)."""

    factor: Array
    offset: Array

    def restored(self, forecast: Forecast) -> Forecast:
        return forecast.times(self.factor).plus(self.offset)

    def as_seen(self, forecast: Forecast) -> Forecast:
        return forecast.plus(-self.offset).times(1 / self.factor)


@dataclass(frozen=True)
class Removed:
    """What cleaning took out of some rows, and has to be put back into their forecasts."""

    given: Rows  # in their own units and with all covariates, but without the values kept back
    plain: Array  # (rows,): without closures and effects, but with wild values and shifts
    offset: Array  # (origins,): the model sees (y - offset) / factor
    factor: Array
    extents: Extents  # at every origin, without the values that were kept from the model
    calendar: CalendarEffect | None = None  # was taken out first, and is put back last
    closures: Expectations | None = None


@dataclass(frozen=True)
class Flow:
    rows: Rows  # as given, and after cleaning as the model sees them
    request: Request
    backbone: Forecast  # the model's own
    forecast: Forecast  # after the head
    modelled: BoolArray  # (series,): false for one that gets the naive forecast
    actuals: Array  # (rows,): the values as they were given
    removed: Removed | None = None
    spread: Spread | None = None  # of the forecast's errors, in the model's units
    barriers: Barriers | None = None  # at every origin; None for whole histories
    events: Events = field(default_factory=dict)
    unsafe: frozenset[str] = frozenset()  # the series whose forecasts the guard replaced
    # (series,): the steps past the rows whose future covariates were given; all, if None
    steps_known: IntArray | None = None
    # (origins,) for each thing that has moved the forecast: how much of its correction was made
    shares: dict[str, Array] = field(default_factory=dict)
    sales: Sales | None = None  # at the forecast's origins, if the panel has rare demand
    every_backbone: Forecast | None = None  # from all origins, if the head read more than are left

    @classmethod
    def of(cls, rows: Rows, request: Request | None = None) -> "Flow":
        nothing = Forecast.nothing(rows)
        request = request or Request(rows.no_origins())
        return cls(rows, request, nothing, nothing, np.ones(len(rows), bool), rows.y)

    @classmethod
    def after_model(cls, rows: Rows, forecast: Forecast) -> "Flow":
        return replace(
            cls.of(rows, Request(forecast.origins)), backbone=forecast, forecast=forecast
        )

    @property
    def planned_rows(self) -> Rows:
        """The rows with all their covariates."""
        if self.removed is None or self.removed.given.future is self.rows.future:
            return self.rows
        return replace(self.rows, future=self.removed.given.future)

    def one_step_errors(self) -> Array:
        """Return (rows,): the backbone's, NaN where its origin was skipped."""
        return self.rows.y - self.backbone.one_step(self.rows)

    def with_wild_values(self) -> Ragged[Array]:
        """Return the rows as the model would see them, had no wild value been set aside."""
        assert self.removed is not None
        removed = self.removed
        y = self.rows.y.copy()
        rows = np.flatnonzero(np.isnan(y))
        at = self.rows.spans.origin_before[rows]
        y[rows] = (removed.plain[rows] - removed.offset[at]) / removed.factor[at]
        return self.rows.values.with_values(y)

    def open_actuals(self) -> Ragged[Array]:
        """Return the values as they were given, but for the zeros of closures."""
        is_closure = np.isnan(self.rows.y) & (self.actuals == 0)
        return self.rows.values.with_values(np.where(is_closure, np.nan, self.actuals))

    def scored(self) -> BoolArray:
        """Mark the forecast's steps that count: not those that had to assume a covariate."""
        is_made = ~np.isnan(self.forecast.point)
        if self.steps_known is None:
            return is_made
        origins = self.forecast.origins
        known = origins.spans.each(self.rows.lengths + self.steps_known) - origins.values
        return is_made & (np.arange(self.rows.horizon) < known[:, None])

    def at(self, origins: Origins) -> "Flow":
        """Keep only the forecasts from these origins."""
        kept = self.forecast.is_among(origins)
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        forecast = self.forecast.where(kept)
        return replace(
            self,
            request=replace(self.request, origins=forecast.origins),
            backbone=self.backbone.at(origins),
            forecast=forecast,
            shares={name: own[places] for name, own in self.shares.items()},
            sales=None if self.sales is None else self.sales.take(places),
            every_backbone=self.backbone,
        )

    def with_events(self, *found: Events) -> "Flow":
        return replace(self, events=merged_events(self.events, *found))

    def conversion(self, origins: Origins) -> Conversion:
        assert self.removed is not None
        at = self.rows.origin_numbers(origins)[:, None]
        factor = self.removed.factor[at]
        offset = self.removed.offset[at]
        calendar = self.removed.calendar
        if calendar is None:
            return Conversion(factor, offset)
        factors = self.rows.ahead(calendar.factor, origins)
        offsets = self.rows.ahead(calendar.offset, origins)
        return Conversion(factor * factors, offset * factors + offsets)

    def with_barriers(self, before: Barriers) -> "Flow":
        return replace(self, barriers=before.along(self.open_actuals()))

    def barriers_at(self, origin_numbers: IntArray) -> Barriers:
        if self.barriers is None:
            return Barriers.none(len(self.rows)).along(self.open_actuals()).take(origin_numbers)
        return self.barriers.take(origin_numbers)

    def support(self, origins: Origins, limits: Limits) -> Support:
        barriers = self.barriers_at(self.rows.origin_numbers(origins))
        return limits.support(self.extents(origins), barriers, self.rows.horizon)

    def as_issued(self, forecast: Forecast, limits: Limits) -> Forecast:
        """Return it in the series' own units, within its limits, and zero where it is closed."""
        origins = forecast.origins
        restored = self.conversion(origins).restored(forecast)
        point = self.support(origins, limits).clipped(restored.point)
        return restored.with_points(self.closed(origins).points(point))

    def with_correction(self, name: str, forecast: Forecast, shares: Array | float = 1.0) -> "Flow":
        """Return it with the forecast as `name` has corrected it, by a share at each origin."""
        of_all = self.shares | {name: np.broadcast_to(shares, len(forecast.point))}
        return replace(self, forecast=forecast, shares=of_all)

    def extents(self, origins: Origins) -> Extents:
        assert self.removed is not None
        return self.removed.extents.take(self.rows.origin_numbers(origins))

    def closed(self, origins: Origins) -> Closed:
        assert self.removed is not None
        if self.removed.closures is None:
            never = np.zeros((origins.spans.total, 1))
            return Closed(never, never)
        return self.removed.closures.closed(self.rows, origins)


class Stage(Protocol[State]):
    """A causal filter over all series at once. Its state has a leading axis of series."""

    def start(self, flow: Flow) -> tuple[Flow, State]:
        """Take whole histories, which may be judged with hindsight."""

    def advance(self, flow: Flow, state: State) -> tuple[Flow, State]:
        """Take the rows that follow the state's, each from those before it alone."""
