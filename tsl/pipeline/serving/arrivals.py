"""Read an update, and put its rows on the clock: those of known series, and those of new ones."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import IntArray, Objects
from datamodules.numerics.by_series import matching_rows
from datamodules.numerics.stacked import Ragged
from datamodules.options import DataOptions
from datamodules.reading.files import Source, name_of
from datamodules.reading.layout import Attributes, covariate_key
from datamodules.reading.order import in_time_order
from datamodules.reading.zones import localised
from datamodules.series.edges import (
    Delivery,
    Edges,
    Given,
    Histories,
    Observations,
    differs,
    times_of,
)
from datamodules.series.frequency import check_gaps
from datamodules.series.gathering import gathered
from datamodules.series.panel import launch_rows
from datamodules.series.placing import placed
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema
from datamodules.sources import read_source
from tsl.pipeline.serving.state import Ends

LONGEST_PAUSE = 1_000  # steps, or the length of the history if that is more


@dataclass(frozen=True)
class Update:
    """New rows, or a plan's, in the run's own terms."""

    where: str
    delivery: Delivery
    attributes: Attributes
    absent: tuple[str, ...]  # the future covariates that it has no column for


def read_update(
    source: Source, options: DataOptions, schema: Schema, ends: Ends | None, plan: bool = False
) -> Update:
    """A `plan` has no values. Without `ends`, the rows are of series that the run lacks."""
    where = name_of(source)
    clock = schema.clock
    frame, layout = read_source(source, options, schema.layout)
    if plan:
        frame["y"] = np.nan
    elif not layout.target and not layout.future:
        raise InputError(
            f'{where}: no column "{schema.layout.target[0]}" among '
            f"{some((*layout.time, *layout.id, *layout.unused))}; give the target that name."
        )
    if layout.dated != clock.dated:
        kind = "dates" if clock.dated else "numbered steps"
        raise InputError(f"{where}: the run was fitted on {kind}; give the new rows the same.")
    needed = schema.layout.past + schema.layout.future
    absent = [name for name in needed if covariate_key(name) not in frame]
    if absent and frame.y.notna().any():
        log.warning(
            f"{where}: lacks {some(absent)}, so each counts as the value that was given for that "
            "time before, or else as the last one. Add the columns if that is far off."
        )
    if ends is not None and len(ends) == 1 and not layout.id and not layout.folder:
        frame["unique_id"] = ends.ids[0]
    if clock.zone and frame.ds.dt.tz is None:
        frame = localised(frame, clock.zone, where)
    if ends is not None and not layout.time:
        frame["ds"] += frame.unique_id.astype(object).map(first_row_numbers(frame, ends, schema))
    if options.every != "none":
        last = pd.Series(clock.decode(ends.time), ends.ids) if ends is not None else None
        frame = gathered(frame, options, where, last)
    delivery = schema.encode(in_time_order(frame, options.duplicates, where))
    absent_future = tuple(name for name in absent if name in schema.layout.future)
    return Update(where, delivery, layout.attributes, absent_future)


def first_row_numbers(frame: pd.DataFrame, ends: Ends, schema: Schema) -> dict[str, int]:
    """Without times, rows are new unless they are the history: its last value in its place."""
    lasts = dict(
        zip(ends.ids, zip(schema.clock.decode(ends.time), ends.y, strict=True), strict=True)
    )
    numbers = {}
    for name, y in frame.groupby("unique_id", observed=True).y:
        place, last = lasts.get(name, (-1, np.nan))
        is_history = len(y) > place and y.iloc[int(place)] == last
        numbers[name] = 0 if is_history else int(place) + 1
    return numbers


class Terms(Protocol):
    """What a run asks of new rows."""

    @property
    def schema(self) -> Schema: ...

    @property
    def longest(self) -> int: ...

    @property
    def shown_rows(self) -> int: ...

    @property
    def drops_launch(self) -> bool: ...


@dataclass(frozen=True)
class Arrived:
    rows: Rows  # only the new ones
    edges: Edges  # after them
    skipped: dict[str, int] = field(default_factory=dict)  # steps, by series


def continued(terms: Terms, before: Edges, given: Ragged[Given], where: str) -> Arrived:
    unseen = given.where(given.values.time > given.spans.each(before.last.time))
    rows = before.followed_by(unseen)
    skipped = checked_pace(terms, before.ids, times_of(rows), where)
    on_clock = placed(terms.schema, before.ids, rows)
    new = on_clock.new_rows()
    return Arrived(new, on_clock.edges_after(before, new, terms.shown_rows), skipped)


def from_first_value(delivery: Delivery) -> Delivery:
    """Leave out the rows before each series' first value, and the series that have none."""
    rows = delivery.rows
    begun = rows.spans.accumulated(np.logical_or, ~np.isnan(rows.values.y))
    return delivery.where(begun)


def newcomers(terms: Terms, delivery: Delivery, where: str) -> Arrived:
    skipped = checked_pace(terms, delivery.ids, times_of(delivery.rows), where)
    on_clock = placed(terms.schema, delivery.ids, delivery.rows)
    rows = on_clock.rows
    if terms.drops_launch:
        rows = rows.between(launch_rows(rows.values), rows.lengths)
    return Arrived(rows, on_clock.edges_after(None, rows, terms.shown_rows), skipped)


def checked_pace(terms: Terms, ids: Objects, times: Ragged[IntArray], where: str) -> dict[str, int]:
    """Refuse rows that come too often or after too long a pause. Return the steps skipped."""
    clock = terms.schema.clock
    follows = times.spans.place[1:] > 0
    owner = times.spans.owner[1:]
    if not clock.irregular and not clock.open_slots:
        early = follows & (clock.steps_between(times.values[:-1], times.values[1:]) < 1)
        if early.any():
            raise InputError(
                f'{where}: rows of "{ids[owner[early][0]]}" come more often than the run\'s '
                f"({clock.describe()}); aggregate them."
            )
    gaps = clock.skipped(times.values) * follows
    longest_pause = max(LONGEST_PAUSE, terms.longest)
    for number in np.unique(owner[gaps > longest_pause]):
        check_gaps(clock, times.at(number), np.ones(1, bool), where, longest_pause)
    limits.check_size(len(times.values) + int(gaps.sum()), limits.ROWS, "rows with gaps", where)
    skipped = np.bincount(owner, gaps, len(ids)).astype(int)
    return {ids[number]: int(skipped[number]) for number in np.flatnonzero(skipped)}


def revised_times(given: Ragged[Given], edges: Edges, histories: Histories) -> dict[str, IntArray]:
    """Return the times at which these rows differ from those of the fit, or from the latest."""
    is_old = given.values.time <= given.spans.each(edges.last.time)
    rows = given.with_values(Observations(given.values.time, given.values.y))
    old = rows.where(is_old & ~np.isnan(given.values.y))
    if not old.spans.total:
        return {}
    changed = np.zeros(old.spans.total, bool)
    for known in (histories.of(edges.ids), edges.recent):
        matches = matching_rows(times_of(old), times_of(known))
        found = matches >= 0
        changed[found] |= differs(old.values.y[found], known.values.y[matches[found]])
    times = times_of(old).where(changed)
    return {edges.ids[number]: times.at(number) for number in np.flatnonzero(times.lengths)}
