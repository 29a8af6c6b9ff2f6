"""A revision is a replay: from an earlier state, through the history's rows as they came."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from datamodules.notes import collected_notes
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import IntArray, Objects
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import places_of
from datamodules.series.clock import Clock
from datamodules.series.edges import Delivery
from datamodules.series.events import Events, merged_events
from datamodules.series.schema import Schema
from tsl.pipeline.correcting.ledger import open_rows
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.state import LATEST, Ends, PanelState
from tsl.runs.history import AWAITED, delivery_of, spans_of
from tsl.runs.shards import Shard
from tsl.runs.tables.keys import are_among

NEVER = LATEST  # as the number of an update


@dataclass(frozen=True)
class Snapshot:
    """The state before an update. A run keeps that of its fit, and the latest two."""

    update: int
    shards: tuple[Shard, ...]

    @cached_property
    def ends(self) -> Ends:
        return Ends.concat([shard.ends for shard in self.shards])

    def packed(self) -> "Snapshot":
        return Snapshot(self.update, tuple(shard.packed() for shard in self.shards))


def with_snapshot(
    snapshots: tuple[Snapshot, ...], present: Snapshot, clock: Clock
) -> tuple[Snapshot, ...]:
    """So a replay of a recent row is short however old the run is."""
    if not snapshots:
        return (present,)
    earlier, latest = (one.ends.time.max(keepdims=True) for one in (snapshots[-1], present))
    is_due = clock.steps_between(earlier, latest)[0] >= open_rows(clock)
    return (snapshots[0], *snapshots[1:][-1:], present) if is_due else snapshots


@dataclass(frozen=True)
class Batches:
    """The rows since a snapshot, and the updates that gave each: first empty, then in full."""

    delivery: Delivery
    planned: IntArray
    valued: IntArray

    @classmethod
    def of(cls, rows: ArrayTable, start: int, schema: Schema) -> "Batches":
        valued = np.where(rows.valued >= start, rows.valued, NEVER)
        is_given = (valued < NEVER) | (rows.valued == AWAITED) | (rows.given >= start)
        planned = np.where(is_given, np.maximum(rows.given, start), NEVER)
        # A late row is to come with the row after it.
        backwards = Spans(spans_of(rows).lengths[::-1])
        with_values = np.where(np.isnan(rows.y), NEVER, valued)
        due = backwards.accumulated(np.minimum, with_values[::-1])[::-1]
        return cls(
            delivery_of(rows, schema),
            planned=np.where(is_given, np.minimum(planned, due), NEVER),
            valued=np.where(valued < NEVER, np.minimum(valued, due), NEVER),
        )

    def updates_between(self, first: int, stop: int) -> list[int]:
        numbers = np.union1d(self.planned, self.valued)
        return numbers[(numbers >= first) & (numbers < stop)].tolist()

    def between(self, first: int, stop: int) -> Delivery:
        """Return what these updates brought, as one."""
        is_valued = (self.valued >= first) & (self.valued < stop)
        is_planned = (self.planned >= first) & (self.planned < stop)
        rows = self.delivery.rows
        given = replace(rows.values, y=np.where(is_valued, rows.values.y, np.nan))
        return Delivery(self.delivery.ids, rows.with_values(given)).where(is_valued | is_planned)


@dataclass(frozen=True)
class Replay:
    """Of some series of one shard."""

    ids: Objects
    rows: ArrayTable  # theirs, after the start
    start: int  # the first update
    stops: Sequence[int]  # the updates before which there are later states
    later: Sequence[Shard]  # those states


@dataclass(frozen=True)
class Replayed:
    shards: list[Shard]  # for each of the later states
    events: Events


def replayed(predictor: Predictor, start: Shard, replay: Replay) -> Replayed:
    state = start.state()
    state = state.among(np.flatnonzero(are_among(state.edges.ids, replay.ids)))
    shards = []
    events: Events = {}
    first = replay.start
    with collected_notes(silent=True):  # they were given when the rows came
        batches = Batches.of(replay.rows, first, predictor.schema)
        for stop, later in zip(replay.stops, replay.later, strict=True):
            for update in batches.updates_between(first, stop):
                is_last = not order_matters(predictor, state, replay.ids)
                delivery = batches.between(update, stop if is_last else update + 1)
                state, receipt = predictor.taken(state, delivery)
                events = merged_events(events, receipt.events)
                if is_last:
                    break
            shards.append(with_series(later, replay.ids, state, predictor.schema.horizon))
            first = stop
    return Replayed(shards, events)


def order_matters(predictor: Predictor, state: PanelState, ids: Objects) -> bool:
    """One batch is quickest. But plans count from when they came, and so do young series."""
    has_young = len(state) < len(ids) or bool(state.young.lengths.any())
    return bool(predictor.schema.future) or has_young


def with_series(shard: Shard, ids: Objects, part: PanelState, horizon: int) -> Shard:
    """Return the shard with `part` in place of these series, of which it may lack or add some."""
    others = shard.state().take(np.flatnonzero(~are_among(shard.ends.ids, ids)))
    state = PanelState.concat([others, part]) if len(others) else part
    places = places_of(state.edges.ids, shard.ends.ids)
    order = np.argsort(np.where(places < 0, len(shard.ends), places), kind="stable")
    after = Shard.of(state.among(order), horizon)
    return after.packed() if shard.is_packed else after
