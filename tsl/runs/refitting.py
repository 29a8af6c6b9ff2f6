"""What a refit learns from, and what it keeps of the run."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from datamodules.chunks import chunk_table
from datamodules.errors import InputError, log, some
from datamodules.numerics.stacked import places_of
from datamodules.reading.files import Source, name_of
from tsl.pipeline.serving.arrivals import read_rows
from tsl.runs.intake.admitting import admitted
from tsl.runs.intake.sorting import Revising
from tsl.runs.run import Run
from tsl.runs.training_data import TrainingData, chunks_of
from tsl.settings import Settings

# Of the rows that a run has taken. A moving window, or a few series that were delisted, still pass.
LEAST_SHARE = 0.9


def merged_in(run: Run, data: Source, insist: bool, scratch: Path) -> Run:
    """Return the run with the rows in its history and its log. Its state is left behind."""
    chunks = chunks_of(data, run.settings, scratch)
    new = revised = 0
    for source in map(chunk_table, chunks) if chunks else [data]:
        sent = read_rows(source, run.settings, run.predictor.schema, run.ends, from_start=True)
        rows = admitted(run, sent, Revising.FOR_A_REFIT, insist)
        run = replace(run.with_attributes(sent.attributes), history=rows.history)
        run = run.with_rows(rows.revised).with_rows(rows.new)
        new += int(np.count_nonzero(~np.isnan(rows.new.y)))
        revised += len(rows.revised)
    log.info(f"Read {name_of(data)}: {new:,} new rows, and {revised:,} late or changed ones.")
    return run


def data_for_refit(
    run: Run, data: Source | None, settings: Settings, scratch: Path
) -> TrainingData:
    """A run without its whole history learns from the data alone."""
    if run.history.is_whole:
        return TrainingData.of_history(run, settings)
    if data is None:
        raise run.lack_of_history()
    given = TrainingData.of_table(data, settings, scratch, run.predictor.schema.layout)
    check_whole_history(run, given)
    return given


def rows_taken(run: Run) -> int:
    """Count the fitted series' rows and their steps since. One shard stands for all."""
    fitted = run.results.histories
    times = fitted.rows.values.time[fitted.rows.spans.stops - 1]
    steps = run.predictor.schema.clock.steps_between(times, run.ends.time_of(fitted.ids))
    rows = np.count_nonzero(~np.isnan(fitted.rows.values.y)) + steps.sum()
    return int(rows * len(run.ends) // len(run.shards[0].ends))


def check_whole_history(run: Run, given: TrainingData) -> None:
    from pyarrow import parquet

    loaded = given.loaded
    rows = loaded.on_the_clock()
    count = rows.y.count() + sum(parquet.read_metadata(chunk).num_rows for chunk in given.chunks)
    taken = rows_taken(run)
    way_out = "give the whole history with any revised rows in it, or train anew on these alone"
    if count < LEAST_SHARE * taken:
        raise InputError(
            f"{loaded.name}: has {count:,} rows and the run has taken {taken:,}, so a refit would "
            f"lose history; {way_out}."
        )
    last_dates = rows.dropna(subset="y").groupby("unique_id").ds.max()
    ends = loaded.clock.encode(last_dates)
    if ends.max() < run.ends.time.max() and not (given.chunks or run.settings.rows_used):
        latest = run.predictor.schema.clock.label(run.ends.time.max())
        raise InputError(
            f"{loaded.name}: ends before the run's last row, at {latest}, so a refit would go back "
            f"in time; {way_out}."
        )
    places = places_of(run.ends.ids, last_dates.index.astype(str).to_numpy(object))
    lost = run.ends.ids[(places < 0) | (ends[places] < run.ends.time)]
    if len(lost) and not given.chunks:
        log.warning(
            f"{loaded.name}: lacks the latest rows of {some(lost, 5)}, or all of them; the "
            "refitted run no longer has those."
        )


def continued(run: Run, earlier: Run) -> Run:
    """Return a refitted run with what outlives a refit."""
    published = earlier.log.on(run.predictor.schema.clock)
    if not earlier.history.is_whole:
        published = published.with_actuals_of(run.history)
    return replace(run, log=published, retired=still_retired(earlier.retired, run))


def still_retired(retired: tuple[str, ...], run: Run) -> tuple[str, ...]:
    """A history may have dropped some, or have no other series."""
    ids = set(run.ends.ids)
    kept = tuple(name for name in retired if name in ids)
    return kept if len(kept) < len(ids) else ()
