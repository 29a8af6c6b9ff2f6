"""What a fit learns from: the user's table, or the history of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from datamodules import chunks as chunking
from datamodules import limits
from datamodules.chunks import LargeTable, chunk_table
from datamodules.reading.files import Source
from datamodules.reading.layout import Layout, covariate_key
from datamodules.series.gathering import Periods
from datamodules.series.panel import Loaded
from datamodules.series.schema import Schema
from datamodules.sources import load
from tsl.compute.ranks import asks_for_several
from tsl.pipeline.stage_plan import StagePlan
from tsl.runs.history import History, frame_of, no_rows, rows_of
from tsl.runs.intake.events import events_of, with_events
from tsl.runs.run import Run
from tsl.runs.tables.table import Table
from tsl.settings import Settings

Chunk = Path | Table  # of the user's table, or of a history
FEWEST_PERIODS = 12  # with fewer, the fit cannot spare the last one


def can_go_by_chunks(settings: Settings) -> bool:
    """Several devices share one training, so they cannot go on to other chunks alone."""
    return not (StagePlan.of(settings).needs_all_series or asks_for_several(settings.trainer))


def chunks_of(data: Source, settings: Settings, scratch: Path) -> list[Path]:
    """Return none for a table that is read at once."""
    large = LargeTable.of(data, settings) if can_go_by_chunks(settings) else None
    return large.dealt(scratch) if large else []


@dataclass(frozen=True)
class TrainingData:
    loaded: Loaded  # all of it, or the sample of a large panel
    chunks: Sequence[Chunk] = ()  # the rest
    history: History | None = None  # that it is from

    @classmethod
    def of_table(
        cls, data: Source, settings: Settings, scratch: Path, known: Layout | None = None
    ) -> "TrainingData":
        chunks = chunks_of(data, settings, scratch)
        return cls(load(chunk_table(chunks[0]) if chunks else data, settings, known), chunks[1:])

    @classmethod
    def of_history(cls, run: Run, settings: Settings) -> "TrainingData":
        history = run.history
        count = -(-history.rows.rows // chunking.CHUNK_ROWS)
        is_large = history.rows.rows > chunking.WHOLE_ROWS and can_go_by_chunks(settings)
        has_series = len(run.ends) >= chunking.SERIES_PER_CHUNK * count
        sample, *chunks = history.dealt(count) if is_large and has_series else [history.rows]
        schema = run.predictor.schema
        frame = frame_of(sample.between(no_rows(schema)), schema.clock)
        for key in map(covariate_key, schema.layout.static):  # an update may have moved a series
            frame[key] = frame.groupby("unique_id", observed=True)[key].transform("last")
        as_gathered = replace(settings, every="none")
        loaded = Loaded.of(frame, schema.layout, as_gathered, "the history", pause=limits.ROWS)
        return cls(loaded, chunks, history)

    def to_fit(self, settings: Settings) -> Loaded:
        """A last period may get more events, so it comes after the fit, where a replay reaches."""
        frame = self.loaded.frame
        if settings.every == "none" or self.chunks or settings.rows_used:
            return self.loaded
        times = frame.ds[frame.y.notna()]
        if times.nunique() < FEWEST_PERIODS:
            return self.loaded
        frame = frame.assign(y=frame.y.mask(frame.ds == times.max()))
        has_values = frame.y.notna().groupby(frame.unique_id, observed=True).transform("any")
        return replace(self.loaded, frame=frame[has_values].reset_index(drop=True))

    def history_under(self, schema: Schema, settings: Settings) -> History:
        """Return the fitted run's history, to which the chunks of a table are yet to be added."""
        if self.history:
            return replace(self.history, rows=self.history.rows.on(schema.clock), is_ahead=False)
        history = History.empty(schema).with_fitted(rows_of(self.loaded.frame, schema))
        events = self.loaded.events
        if events is None or self.chunks:
            return history
        return with_events(
            history, events_of(events, schema, Periods.of(settings.every, events.ds))
        )
