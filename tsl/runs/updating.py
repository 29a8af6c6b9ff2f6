"""Take rows into a run: into its history and its log, and through its state."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.reading.files import Source
from datamodules.series.edges import Delivery
from tsl.pipeline.serving.arrivals import read_rows
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.receipt import Receipt
from tsl.pipeline.serving.state import PanelState
from tsl.runs.history import AWAITED, are_awaited, delivery_of
from tsl.runs.intake.admitting import admitted
from tsl.runs.intake.sorting import Revising
from tsl.runs.replaying import Replay, Snapshot, replayed, with_snapshot
from tsl.runs.run import Run
from tsl.runs.shards import Shard, dealt, in_shards, mapped
from tsl.runs.tables.keys import are_among

Taking = Callable[[Shard, Delivery], tuple[Shard, Receipt]]


def updated(run: Run, source: Source, revise: bool, insist: bool) -> Run:
    sent = read_rows(source, run.settings, run.predictor.schema, run.ends)
    rows = admitted(run, sent, Revising.YES if revise else Revising.NO, insist)
    run = replace(run.with_attributes(sent.attributes), history=rows.history)
    note_kept_out(run, rows.kept_out, sent.where)
    run = with_revised(run, rows.revised, sent.where)
    run, receipt = with_new(run, rows.new)
    receipt.tell(run.predictor.schema.clock)
    note_sales_of_retired(run, rows.new)
    has_plan = run.predictor.schema.future and are_awaited(rows.new).any()
    ahead = ", and covariates for the steps ahead" if has_plan else ""
    log.info(f"Read {sent.where}: {np.count_nonzero(~np.isnan(rows.new.y)):,} new rows{ahead}.")
    is_updated = run.is_updated or bool(len(rows.new) or len(rows.revised))
    return replace(run, is_updated=is_updated).with_tally()


def with_rows_left_out(run: Run) -> Run:
    """Bring a fitted run up to those rows of its history that the fit was not given."""
    if run.settings.every == "none" and not run.settings.rows_used:
        return run
    rows = run.history.between(run.predictor.schema, run.ends.time.min() + 1)
    rows = rows[rows.ds > run.ends.time_of(rows.unique_id)]
    if np.isnan(rows.y).all():
        return run
    update = np.full(len(rows), run.history.updates + 1)
    rows = rows.assign(given=update, valued=np.where(are_awaited(rows), AWAITED, update))
    run = replace(run, history=replace(run.history, updates=run.history.updates + 1))
    return with_new(run, rows)[0]


def with_new(run: Run, rows: ArrayTable) -> tuple[Run, Receipt]:
    if not len(rows):
        return run, Receipt()
    schema = run.predictor.schema
    together = run.predictor.pipeline.pools_series and len(run.shards) > 1
    spread = updated_together if together else updated_apart
    shards, receipt = spread(run, partial(taken, run.predictor), delivery_of(rows, schema))
    latest = max(shard.ends.time.max() for shard in shards)
    before = Snapshot(run.history.updates, run.shards)
    after = replace(
        run.with_rows(rows),
        shards=shards,
        snapshots=with_snapshot(run.snapshots, before, schema.clock),
        happenings=run.happenings.with_events(receipt.events, run.ends, schema.clock),
        head_shares=run.head_shares.after(latest, receipt.mean_shares),
    )
    return after, receipt


def with_revised(run: Run, rows: ArrayTable, where: str) -> Run:
    """Return the run as it would be had these rows come so, as far as its snapshots reach."""
    if not len(rows):
        return run
    run = run.with_rows(rows)
    in_reach = rows.ds > run.reach.time_of(rows.unique_id)
    if too_old := rows[~in_reach]:
        way = "are kept, and count at the next refit"
        if not run.history.is_whole:
            way = "count once the whole history is given to a refit"
        log.warning(
            f"{where}: {described(run, too_old)} are too old for the model's state. They {way}."
        )
    if not (changes := rows[in_reach]):
        return run
    log.info(f"{where}: {described(run, changes)} are taken in.")
    start = max(
        place
        for place, snapshot in enumerate(run.snapshots)
        if (changes.ds > snapshot.ends.time_of(changes.unique_id)).all()
    )
    return replayed_from(run, start, changes)


def described(run: Run, rows: ArrayTable, what: str = "late or changed row(s)") -> str:
    first = run.predictor.schema.clock.label(rows.ds.min())
    return f"{len(rows):,} {what} of {some(np.unique(rows.unique_id), 5)}, from {first} on,"


def note_kept_out(run: Run, rows: ArrayTable, where: str) -> None:
    """A history that is not whole cannot tell whether a row that it lacks has changed."""
    is_unheld = rows.given == run.history.updates
    is_unknown = is_unheld & (rows.ds <= run.reach.time_of(rows.unique_id))
    if unknown := rows[is_unknown]:
        log.info(f"{where}: skipped {len(unknown):,} old rows, which the run has no history of.")
    if changed := rows[~is_unknown]:
        log.warning(
            f"{where}: {len(changed):,} known rows of {some(np.unique(changed.unique_id), 5)} have "
            f"changed, from {run.predictor.schema.clock.label(changed.ds.min())} on. An update "
            "keeps the old values, unless it has revise=True (--revise)."
        )


def replayed_from(run: Run, start: int, changes: ArrayTable) -> Run:
    """Replay the changed series, and with them any that they bear on."""
    schema = run.predictor.schema
    pipeline = run.predictor.pipeline
    first, *later = (*run.snapshots[start:], Snapshot(run.history.updates + 1, run.shards))
    changed = np.unique(changes.unique_id)
    ids = {number: changed[places] for number, places in dealt(run.shards, changed).items()}
    if pipeline.pools_series or pipeline.model.reads_other_series():
        ids = {number: run.shards[number].ends.ids for number in ids}
    every_id = np.concatenate(list(ids.values()))
    rows = run.history.between(schema, first.ends.time_of(every_id).min() + 1, ids=every_id)
    rows = rows[rows.ds > first.ends.time_of(rows.unique_id)]
    stops = [snapshot.update for snapshot in later]
    tasks = []
    for number, own in ids.items():
        states = [snapshot.shards[number] for snapshot in later]
        replay = Replay(own, rows[are_among(rows.unique_id, own)], first.update, stops, states)
        tasks.append((first.shards[number], replay))
    done = mapped(partial(replayed, run.predictor), tasks, run.settings.jobs)

    renewed = []
    for place, snapshot in enumerate(later):
        new = {number: one.shards[place] for number, one in zip(ids, done, strict=True)}
        shards = dict(enumerate(snapshot.shards)) | new
        renewed.append(Snapshot(snapshot.update, tuple(shards.values())))
    *snapshots, present = renewed
    events = {name: own for one in done for name, own in one.events.items()}
    happenings = run.happenings.without(every_id, first.ends)
    return replace(
        run,
        shards=present.shards,
        snapshots=(*run.snapshots[: start + 1], *snapshots),
        happenings=happenings.with_events(events, first.ends, schema.clock),
    )


def note_sales_of_retired(run: Run, new: ArrayTable) -> None:
    selling = (np.abs(new.y) > 0) & ~run.are_active(new.unique_id)
    if selling.any():
        log.warning(
            f"Retired series have new values, and stay retired until the next fit: "
            f"{some(np.unique(new.unique_id[selling]), 5)}."
        )


def updated_apart(run: Run, work: Taking, delivery: Delivery) -> tuple[tuple[Shard, ...], Receipt]:
    parts = dealt(run.shards, delivery.ids)
    tasks = [(run.shards[number], delivery.among(series)) for number, series in parts.items()]
    renewed, receipts = zip(*mapped(work, tasks, run.settings.jobs), strict=True)
    shards = dict(enumerate(run.shards)) | dict(zip(parts, renewed, strict=True))
    return tuple(shards.values()), Receipt.total(receipts)


def updated_together(
    run: Run, work: Taking, delivery: Delivery
) -> tuple[tuple[Shard, ...], Receipt]:
    whole = Shard(run.ends, PanelState.concat([shard.state() for shard in run.shards]))
    ((whole, receipt),) = mapped(work, [(whole, delivery)], run.settings.jobs)
    sizes = [len(shard.ends) for shard in run.shards]
    return in_shards(whole.state(), sizes, run.predictor.schema.horizon), receipt


def taken(predictor: Predictor, shard: Shard, delivery: Delivery) -> tuple[Shard, Receipt]:
    state, receipt = predictor.taken(shard.state(), delivery)
    after = Shard.of(state, predictor.schema.horizon)
    return after.packed() if shard.is_packed else after, receipt
