"""Read an update, and put its rows on the clock: those of known series, and those of new ones."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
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
)
from datamodules.series.gathering import gathered
from datamodules.series.panel import launch_rows
from datamodules.series.placing import placed
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema
from datamodules.sources import read_source
from tsl.pipeline.serving.state import Ends

LONGEST_PAUSE = 1_000  # steps, or the length of the history if that is more


@dataclass(frozen=True)
class Sent:
    """A table as the reader's long frame. It is sorted, unless its rows are events."""

    where: str
    frame: pd.DataFrame
    attributes: Attributes
    has_target: bool


@dataclass(frozen=True)
class Plan:
    """The rows to forecast, in the run's own terms."""

    where: str
    delivery: Delivery
    attributes: Attributes
    absent: tuple[str, ...]  # the future covariates that it has no column for


def read_plan(source: Source, options: DataOptions, schema: Schema, ends: Ends) -> Plan:
    sent = read_rows(source, options, schema, ends, plan=True)
    absent = tuple(name for name in schema.layout.future if covariate_key(name) not in sent.frame)
    return Plan(sent.where, schema.encode(by_period(sent, options)), sent.attributes, absent)


def by_period(sent: Sent, options: DataOptions) -> pd.DataFrame:
    """Return the sorted rows of a table that has all of its events."""
    if options.every == "none":
        return sent.frame
    return in_time_order(gathered(sent.frame, options, sent.where), options.duplicates, sent.where)


def read_rows(
    source: Source,
    options: DataOptions,
    schema: Schema,
    ends: Ends | None,
    plan: bool = False,
    from_start: bool = False,
) -> Sent:
    """A `plan` has no values. Without `ends`, the rows are of series that the run lacks.

    Rows without times are taken to be the first ones if `from_start`.
    """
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
    if ends is not None and not (layout.time or from_start):
        frame["ds"] += frame.unique_id.astype(object).map(first_row_numbers(frame, ends, schema))
    if options.every == "none":
        frame = in_time_order(frame, options.duplicates, where)
    return Sent(where, frame, layout.attributes, bool(layout.target))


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
    def shown_rows(self) -> int: ...

    @property
    def drops_launch(self) -> bool: ...


@dataclass(frozen=True)
class Arrived:
    rows: Rows  # only the new ones
    edges: Edges  # after them


def continued(terms: Terms, before: Edges, given: Ragged[Given]) -> Arrived:
    unseen = given.where(given.values.time > given.spans.each(before.last.time))
    on_clock = placed(terms.schema, before.ids, before.followed_by(unseen))
    new = on_clock.new_rows()
    return Arrived(new, on_clock.edges_after(before, new, terms.shown_rows))


def from_first_value(delivery: Delivery) -> Delivery:
    """Leave out the rows before each series' first value, and the series that have none."""
    rows = delivery.rows
    begun = rows.spans.accumulated(np.logical_or, ~np.isnan(rows.values.y))
    return delivery.where(begun)


def newcomers(terms: Terms, delivery: Delivery) -> Arrived:
    on_clock = placed(terms.schema, delivery.ids, delivery.rows)
    rows = on_clock.rows
    if terms.drops_launch:
        rows = rows.between(launch_rows(rows.values), rows.lengths)
    return Arrived(rows, on_clock.edges_after(None, rows, terms.shown_rows))
