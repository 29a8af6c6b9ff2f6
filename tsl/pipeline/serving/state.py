"""All that a run keeps of its series."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, Objects
from datamodules.numerics.stacked import Ragged, Stacked, places_of
from datamodules.series.edges import Edges, Given
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema
from datamodules.series.usual import usual_futures
from tsl.pipeline.pipeline import PipelineState

EARLIEST = -(2**62)  # a time
LATEST = 2**62


@dataclass(frozen=True)
class Ends(Stacked):
    """The little that is asked of every series at once: its last row, and whether it has a plan."""

    ids: Objects
    time: IntArray
    y: Array
    ready: BoolArray  # its future covariates are known for the whole horizon

    def time_of(self, ids: Objects) -> IntArray:
        """A series that is not among these ends before any row."""
        return np.append(self.time, EARLIEST)[places_of(ids, self.ids)]


@dataclass(frozen=True)
class PanelState(Stacked):
    edges: Edges
    stages: PipelineState
    usual: Array  # (series, future columns): the covariates of an ordinary day
    young: Ragged[Given]  # all rows of a new series that has few, and none of any other

    @classmethod
    def of(cls, edges: Edges, stages: PipelineState, history: Rows, schema: Schema) -> "PanelState":
        usual = usual_futures(history, schema.future)
        return cls(edges, stages, usual, Ragged.empty(len(edges), edges.last))

    def ends(self, horizon: int) -> Ends:
        edges = self.edges
        return Ends(edges.ids, edges.last.time, edges.last.y, edges.steps_known >= horizon)
