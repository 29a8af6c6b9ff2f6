"""Extend a run that was fitted on a sample to the other chunks of a large panel."""

import gc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.chunks import chunk_table
from datamodules.errors import log
from datamodules.notes import collected_notes
from datamodules.reading.layout import Attributes
from datamodules.reading.order import same_as_next
from datamodules.series.edges import Delivery
from datamodules.series.frequency import check_gaps
from datamodules.series.placing import RECENT_ROWS
from tsl.compute.parallel import each
from tsl.evaluation.findings import finite
from tsl.pipeline.fitting.joining import ChunkScores, Joining
from tsl.pipeline.serving.arrivals import LONGEST_PAUSE, by_period, from_first_value, read_rows
from tsl.reporting.results import Results
from tsl.runs.backtests import KeptResults
from tsl.runs.history import History, delivery_of, no_rows, rows_of
from tsl.runs.intake.guards import Arrival, Known
from tsl.runs.run import Run
from tsl.runs.shards import Shard
from tsl.runs.tables.parts import Part
from tsl.runs.training_data import Chunk
from tsl.settings import Settings


@dataclass(frozen=True)
class ReadChunk:
    delivery: Delivery
    attributes: Attributes
    parts: tuple[Part, ...]  # for the history, unless they are from it


@dataclass(frozen=True)
class JoinedChunk:
    shard: Shard
    parts: tuple[Part, ...]  # of the history
    attributes: Attributes
    scores: ChunkScores | None


@dataclass(frozen=True)
class ChunkWork:
    """All that a worker needs to read a chunk and make its shard."""

    final: Joining
    before_test: Joining
    settings: Settings

    def __call__(self, chunk: Chunk) -> JoinedChunk | None:
        """Return None for a chunk without values."""
        gc.collect()  # pandas leaves cycles that hold the last chunk's columns
        schema = self.final.predictor.schema
        with collected_notes(silent=True):  # the sample has given each kind of note
            if isinstance(chunk, Path):
                read = self.read(chunk)
            else:
                read = ReadChunk(delivery_of(chunk.between(no_rows(schema)), schema), {}, ())
            delivery = from_first_value(read.delivery)
            if not len(delivery):
                return None
            scores = self.before_test.scores(delivery, self.settings)
            state = self.final.joined(delivery)
        shard = Shard.of(state, schema.horizon).packed()
        return JoinedChunk(shard, read.parts, read.attributes, scores)

    def read(self, chunk: Path) -> ReadChunk:
        predictor = self.final.predictor
        schema = predictor.schema
        sent = read_rows(chunk_table(chunk), self.settings, schema, ends=None)
        frame = by_period(sent, self.settings)
        rows = rows_of(frame, schema)
        known = Known.nothing(schema.clock)
        Arrival(sent.where, rows.assign(line=np.zeros(len(rows), int)), known).check_pace()
        pause = max(LONGEST_PAUSE, predictor.longest)
        check_gaps(schema.clock, rows.ds, same_as_next(frame.unique_id), sent.where, pause)
        parts = History.empty(schema).with_fitted(rows).rows.packed().parts
        return ReadChunk(schema.encode(frame), sent.attributes, parts)


def extended(run: Run, before_test: Joining, chunks: Sequence[Chunk]) -> Run:
    (sample,) = run.shards
    # The sample's totals are not the panel's, and the report draws few of so many series.
    pipeline = replace(run.predictor.pipeline, level_shares={})
    predictor = replace(run.predictor, pipeline=pipeline, shown_rows=RECENT_ROWS)
    final = Joining(predictor, sample.state().stages.take(np.empty(0, int)))
    work = ChunkWork(final, before_test, run.settings)
    done = [chunk for chunk in each(work, chunks, run.settings.jobs, "chunk", heavy=True) if chunk]

    layout = predictor.schema.layout
    for chunk in done:
        layout = layout.with_attributes(chunk.attributes)
    schema = replace(predictor.schema, layout=layout)
    shards = (sample.packed(), *(chunk.shard for chunk in done))
    note = (
        f"The panel has {sum(len(shard.ends) for shard in shards):,} series, in {len(shards)} "
        f"chunks. The model, the report and the notes are of a random {len(sample.ends):,}; all "
        "are backtested and forecast."
    )
    log.info(note)
    results = with_chunks(run.results, done, note)
    rows = run.history.rows.packed().then([part for chunk in done for part in chunk.parts])
    return replace(
        run,
        predictor=replace(predictor, schema=schema),
        shards=shards,
        history=replace(run.history, rows=rows),
        backtest=KeptResults(results.metrics, schema, results),
    )


def with_chunks(results: Results, chunks: list[JoinedChunk], note: str) -> Results:
    scores = [chunk.scores for chunk in chunks if chunk.scores]
    sampled = pd.DataFrame([outcome.mase for outcome in results.outcomes])
    mase = pd.concat([sampled, *(chunk.mase for chunk in scores)]).dropna()
    predictions = pd.concat([results.predictions, *(chunk.predictions for chunk in scores)])
    every = {
        "series": len(mase),
        "mase": finite(mase[0].mean()),
        "seasonal_naive": finite(mase[1].mean()),
    }
    metrics = results.metrics | {"all_chunks": every, "notes": [note, *results.metrics["notes"]]}
    return replace(results, metrics=metrics, predictions=predictions.reset_index(drop=True))
