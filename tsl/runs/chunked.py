"""Extend a run that was fitted on a sample to the other chunks of a large panel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from datamodules.errors import log
from datamodules.notes import collected_notes
from datamodules.reading.layout import Attributes
from tsl.compute.parallel import each
from tsl.evaluation.findings import finite
from tsl.pipeline.joining import ChunkScores, joined, tested, without_series
from tsl.pipeline.predictor import Predictor
from tsl.reporting.results import Results
from tsl.runs.saved import Run
from tsl.runs.shards import Shards, write_shard
from tsl.settings import Settings


@dataclass(frozen=True)
class JoinedChunk:
    series: int
    attributes: Attributes
    scores: ChunkScores | None


@dataclass(frozen=True)
class Joining:
    """All that a worker needs to read a chunk and write its shard."""

    final: Predictor
    before_test: Predictor
    settings: Settings

    def __call__(self, task: tuple[Path, Path]) -> JoinedChunk:
        chunk, shard = task
        with collected_notes(silent=True):  # the sample has given each kind of note
            update = self.final.read(chunk, self.settings)
            scores = tested(update, self.before_test, self.settings)
            predictor = joined(update, self.final)
        write_shard(predictor, shard)
        return JoinedChunk(len(predictor.edges), update.attributes, scores)


def extended(run: Run, before_test: Predictor, chunks: Mapping[int, Path], count: int) -> Run:
    sample = run.predictor
    pipeline = replace(sample.pipeline, level_shares={})  # the sample's totals are not the panel's
    joining = Joining(
        without_series(sample.schema, pipeline, sample.longest), before_test, run.settings
    )
    shards = Shards(count).with_scratch()
    paths = {number: shards.new_path() for number in chunks}
    tasks = [(chunk, paths[number]) for number, chunk in chunks.items()]
    done = each(joining, tasks, run.settings.jobs, "chunk", heavy=True)

    layout = sample.schema.layout
    for chunk in done:
        layout = layout.with_attributes(chunk.attributes)
    series = len(sample.edges) + sum(chunk.series for chunk in done)
    note = (
        f"The panel has {series:,} series, in {len(chunks) + 1} chunks. The model, the report and "
        f"the notes are of a random {len(sample.edges):,}; all are backtested and forecast."
    )
    log.info(note)
    scores = [chunk.scores for chunk in done if chunk.scores]
    return replace(
        run,
        predictor=replace(sample, pipeline=pipeline, schema=replace(sample.schema, layout=layout)),
        results=with_chunks(run.results, scores, note),
        shards=replace(shards, paths=paths),
    )


def with_chunks(results: Results, scores: list[ChunkScores], note: str) -> Results:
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
