"""Take a file through the intake. Nothing is changed before all of it has passed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import InputError, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import IntArray
from datamodules.numerics.stacked import Ragged
from datamodules.reading.long import LINE
from datamodules.series.edges import times_of
from datamodules.series.gathering import Periods, way_of_merging
from tsl.pipeline.serving.arrivals import Sent
from tsl.pipeline.serving.state import EARLIEST, LATEST
from tsl.runs.history import History, no_rows, rows_of
from tsl.runs.intake.events import Gathering
from tsl.runs.intake.guards import Arrival, Known, guard
from tsl.runs.intake.sorting import Comparison, Revising
from tsl.runs.intake.zeros import with_zeros
from tsl.runs.run import Run
from tsl.runs.tables.keys import joined, last_of_each


@dataclass(frozen=True)
class Admitted:
    """Its rows are sorted, and as the history is to have them."""

    history: History  # which does not have them yet
    new: ArrayTable
    revised: ArrayTable  # and late
    kept_out: ArrayTable  # they have changed, and no revision was asked for


def known_of(run: Run) -> Known:
    def recent_times() -> Ragged[IntArray]:
        return times_of(run.shards[0].state().edges.recent)

    predictor = run.predictor
    return Known(
        predictor.schema.clock, run.ends.ids, run.ends.time, recent_times, predictor.longest
    )


def admitted(run: Run, sent: Sent, revising: Revising, insist: bool) -> Admitted:
    schema = run.predictor.schema
    history = replace(run.history, updates=run.history.updates + 1)
    if run.settings.every == "none":
        rows = rows_of(sent.frame, schema)
        given = rows.assign(line=sent.frame[LINE].to_numpy(), is_open=np.zeros(len(rows), bool))
    else:
        given, with_events = periods_of(run, sent, revising, insist)
        history = replace(history, events=with_events.events)
        insist = True  # they have passed, before any zeros could hide a gap
    if history.is_ahead:
        given = with_held_rows(run, given)
    comparison = Comparison(
        given,
        history.rows.at(no_rows(schema), given),
        run.ends.time_of(given.unique_id),
        sent.has_target,
        revising,
        history.is_whole,
    )
    if not (comparison.new | comparison.old).any():
        raise InputError(
            f"{sent.where}: holds no values, and none of the run's series "
            f"({some(run.ends.ids, 5)}); check the ids."
        )
    new = given[comparison.new]
    late = given[comparison.late & ~comparison.is_held]
    known = known_of(run)
    guard(sent.where, new, late, known, history.rows, insist)
    Arrival(sent.where, new, known).note_gaps()
    merged = comparison.merged(history.updates)
    kept_out = comparison.changed & ~comparison.revised
    return Admitted(history, merged[comparison.new], merged[comparison.revised], merged[kept_out])


def periods_of(
    run: Run, sent: Sent, revising: Revising, insist: bool
) -> tuple[ArrayTable, History]:
    gathering = Gathering(run, Periods.of(run.settings.every, sent.frame.ds), sent.where, revising)
    gathered = gathering.of(sent.frame)
    rows = gathered.rows
    is_new = rows.ds > run.ends.time_of(rows.unique_id)
    is_late = ~is_new & np.isnan(gathering.values_at(rows)) & run.history.is_whole
    guard(sent.where, rows[is_new], rows[is_late], known_of(run), run.history.rows, insist)
    is_summed = way_of_merging(run.settings) == "sum"
    return with_zeros(gathering, gathered) if is_summed else rows, gathered.history


def with_held_rows(run: Run, given: ArrayTable) -> ArrayTable:
    """Add the rows that an earlier training had between the state's ends and these."""
    valued = given[~np.isnan(given.y)]
    last_times = pd.Series(valued.ds).groupby(valued.unique_id).max()
    ids = last_times.index.to_numpy(object)
    first = run.ends.time_of(ids).min(initial=LATEST)
    held = run.history.between(run.predictor.schema, first, valued.ds.max(initial=EARLIEST), ids)
    is_due = held.ds < last_times[held.unique_id].to_numpy()
    held = held[is_due & (held.ds > run.ends.time_of(held.unique_id))].without("given", "valued")
    held = held.assign(line=np.zeros(len(held), int), is_open=np.zeros(len(held), bool))
    return last_of_each(joined([held, given]))
