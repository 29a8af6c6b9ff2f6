"""Tell the user where a forecast rests on a closure, or on the floor."""

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.series.clock import DAY, Clock
from datamodules.series.closures import Closed
from tsl.pipeline.serving.plans import Future
from tsl.uncertainty.distribution import Distribution

IN_DOUBT = 0.25  # the chance of being closed from which a step is named
MOST_STRETCHES = 60  # a year of Sundays and holidays


def note_closures(closed: Closed, future: Future, clock: Clock) -> None:
    is_closed = future.wanted & closed.is_expected
    if steps := named_steps(is_closed, future, clock, whole_days=True):
        log.warning(f"Forecast as closed: {steps}.")
    in_doubt = future.wanted & ~is_closed & (closed.chance >= IN_DOUBT)
    if steps := named_steps(in_doubt, future, clock, whole_days=False):
        log.warning(f"May be closed or out of stock, which lowers the forecast: {steps}.")


def named_steps(marked: BoolArray, future: Future, clock: Clock, whole_days: bool) -> str:
    """Name the series and their times. With `whole_days`, nights alone are not worth a note."""
    if not marked.any():
        return ""
    stretches = stretches_of(np.unique(future.times[marked]), clock)
    if whole_days and clock.dated:
        stretches = [own for own in stretches if len(own) * clock.step >= DAY]
    labels = [" to ".join(map(clock.label, np.unique(own[[0, -1]]))) for own in stretches]
    if len(labels) > MOST_STRETCHES:
        labels[MOST_STRETCHES:] = [f"and {len(labels) - MOST_STRETCHES} more"]
    if not labels:
        return ""
    return f"{some(future.rows.ids[marked.any(axis=1)], 5)} at {', '.join(labels)}"


def stretches_of(times: IntArray, clock: Clock) -> list[IntArray]:
    """Split rising times where they do not follow each other."""
    following = clock.shifted(times[:-1], np.ones(len(times) - 1, int))
    return np.split(times, np.flatnonzero(times[1:] > following) + 1)


def note_floor(distribution: Distribution, future: Future) -> None:
    """A series that has been zero before is at home there, and needs no note."""
    is_held = future.wanted & (distribution.point_if_open < 0) & (distribution.point == 0)
    is_falling = is_held.any(axis=1) & (future.state.stages.cleaning.extents.low > 0)
    if is_falling.any():
        names = some(future.rows.ids[is_falling], 5)
        log.warning(
            f"Held at zero, as they have never been negative: {names}; --floor none lets them fall."
        )
