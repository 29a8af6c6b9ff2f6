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
from datamodules.series.placing import RECENT_ROWS
from tsl.compute.parallel import each
from tsl.evaluation.findings import finite
from tsl.pipeline.fitting.joining import ChunkScores, Joining
from tsl.pipeline.serving.arrivals import from_first_value, read_update
from tsl.reporting.results import Results
from tsl.runs.backtests import KeptResults
from tsl.runs.run import Run
from tsl.runs.shards import Shard
from tsl.settings import Settings


@dataclass(frozen=True)
class JoinedChunk:
    shard: Shard
    rows: int  # that have a value
    attributes: Attributes
    scores: ChunkScores | None


@dataclass(frozen=True)
class ChunkWork:
    """All that a worker needs to read a chunk and make its shard."""

    final: Joining
    before_test: Joining
    settings: Settings

    def __call__(self, chunk: Path) -> JoinedChunk | None:
        """Return None for a chunk without values."""
        gc.collect()  # pandas leaves cycles that hold the last chunk's columns
        schema = self.final.predictor.schema
        with collected_notes(silent=True):  # the sample has given each kind of note
            update = read_update(chunk_table(chunk), self.settings, schema, ends=None)
            delivery = from_first_value(update.delivery)
            if not len(delivery):
                return None
            scores = self.before_test.scores(delivery, update.where, self.settings)
            state = self.final.joined(delivery, update.where)
        rows = int(np.count_nonzero(~np.isnan(delivery.rows.values.y)))
        return JoinedChunk(
            Shard.of(state, schema.horizon).packed(), rows, update.attributes, scores
        )


def extended(run: Run, before_test: Joining, chunks: Sequence[Path]) -> Run:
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
    return replace(
        run,
        predictor=replace(predictor, schema=schema),
        shards=shards,
        backtest=KeptResults(results.metrics, schema, results),
    )


def with_chunks(results: Results, chunks: list[JoinedChunk], note: str) -> Results:
    scores = [chunk.scores for chunk in chunks if chunk.scores]
    sampled = pd.DataFrame([outcome.mase for outcome in results.outcomes])
    mase = pd.concat([sampled, *(chunk.mase for chunk in scores)]).dropna()
    predictions = pd.concat([results.predictions, *(chunk.predictions for chunk in scores)])
    every = {
        "series": len(mase),
        "rows": results.fitted_rows + sum(chunk.rows for chunk in chunks),
        "mase": finite(mase[0].mean()),
        "seasonal_naive": finite(mase[1].mean()),
    }
    metrics = results.metrics | {"all_chunks": every, "notes": [note, *results.metrics["notes"]]}
    return replace(results, metrics=metrics, predictions=predictions.reset_index(drop=True))
