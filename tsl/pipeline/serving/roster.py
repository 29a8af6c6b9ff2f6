"""Which series are forecast, and from when: totals need them all to start at one time."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import some
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.numerics.stacked import Stacked
from datamodules.series.clock import Clock
from datamodules.series.closure_rules import ENDED_ROWS, ENDED_WEEKS
from datamodules.series.schema import Schema
from tsl.pipeline.serving.plans import Future, next_steps
from tsl.pipeline.serving.state import Ends, PanelState


def steps_behind(ends: Ends, active: BoolArray, schema: Schema) -> IntArray:
    """Return how far each series ends before the latest active one, if they share a clock."""
    if schema.clock.irregular or not schema.layout.time or not active.any():
        return np.zeros(len(ends), int)
    latest = np.full(len(ends), ends.time[active].max())
    return np.maximum(schema.clock.steps_between(ends.time, latest), 0)


def longest_silence(clock: Clock) -> int:
    """Return the steps without rows after which a series seems to be gone, as after zeros."""
    return max(ENDED_ROWS, ENDED_WEEKS * clock.rows_in_a_week())


@dataclass(frozen=True)
class Roster(Stacked):
    wanted: BoolArray
    behind: IntArray  # the steps that count as missing before a series' origin
    silent: BoolArray  # left out for that

    @classmethod
    def from_own_ends(cls, ends: Ends, active: BoolArray) -> "Roster":
        return cls(active & ends.ready, np.zeros(len(ends), int), np.zeros(len(ends), bool))

    @classmethod
    def in_step(cls, ends: Ends, active: BoolArray, schema: Schema) -> "Roster":
        """A late series is carried forward to the latest time, and a long-silent one left out."""
        behind = steps_behind(ends, active, schema)
        silent = active & (behind > longest_silence(schema.clock))
        return cls(active & ends.ready & ~silent, behind, silent)

    def stragglers(self, ends: Ends, schema: Schema) -> str:
        """Return a note that names the late and the silent series, or "" if there are none."""
        late = self.wanted & (self.behind > 0)
        if not (late.any() or self.silent.any()):
            return ""
        latest = schema.clock.label(ends.time[self.behind == 0].min())
        sentences = [f"The totals start after {latest}."]
        if late.any():
            sentences.append(f"Carried forward, as they are late: {some(ends.ids[late], 10)}.")
        if self.silent.any():
            sentences.append(
                f"Left out, after over {longest_silence(schema.clock):,} steps without rows: "
                f"{some(ends.ids[self.silent], 10)}; retire those that are gone."
            )
        return " ".join(sentences)

    def future(self, schema: Schema, state: PanelState) -> Future:
        series = np.flatnonzero(self.wanted)
        return next_steps(schema, state.among(series), self.behind[series])
