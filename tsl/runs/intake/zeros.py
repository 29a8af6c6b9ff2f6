"""Under `--every` and a sum: which periods without an event are 0, and which are still to come."""

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray
from tsl.pipeline.serving.state import EARLIEST
from tsl.runs.history import AWAITED
from tsl.runs.intake.events import Gathered, Gathering
from tsl.runs.tables.keys import are_in, joined, last_of_each

RECENT_PERIODS = 100  # that show how long a series goes without an event


def run_lengths(marked: BoolArray) -> IntArray:
    """Return the length of the run along its row that each marked cell is in, and else 0.

    >>> run_lengths(np.array([[True, True, False, True]]))
    array([[2, 2, 0, 1]])
    """

    def so_far(cells: BoolArray) -> IntArray:
        places = np.arange(cells.shape[1])
        return places - np.maximum.accumulate(np.where(cells, -1, places), axis=1)

    return (so_far(marked) + so_far(marked[:, ::-1])[:, ::-1] - 1) * marked


def recent_rows(gathering: Gathering, valued: ArrayTable) -> ArrayTable:
    run = gathering.run
    ends = run.ends.time_of(pd.unique(valued.unique_id))
    first = min(valued.ds.min(), ends[ends > EARLIEST].min(initial=valued.ds.min()))
    around = gathering.numbers_of(np.array([first, valued.ds.max()]))
    start, stop = gathering.times_of(around + RECENT_PERIODS * np.array([-1, 1]))
    latest = max(run.ends.time.max(), valued.ds.max())
    rows = run.history.between(run.predictor.schema, start, min(stop, latest))
    return rows.assign(period=gathering.numbers_of(rows.ds))


def with_zeros(gathering: Gathering, gathered: Gathered) -> ArrayTable:
    """A file has all events of its span for its own series.

    Between files, and for a series that it lacks, a stretch is 0 only if that series has lately
    been quiet for as long. Otherwise its rows are more likely on their way.
    """
    rows = gathered.rows
    valued = rows[~np.isnan(rows.y)]
    if not len(valued):
        return rows
    recent = recent_rows(gathering, valued)
    both = joined([recent[~np.isnan(recent.y) | (recent.valued != AWAITED)], valued])
    series, ids = pd.factorize(both.unique_id)
    numbers = np.arange(both.period.min(), both.period.max() + 1)
    shape = (len(ids), len(numbers))
    limits.check_size(len(ids) * len(numbers), limits.CHUNKED_ROWS, "periods", gathering.where)

    def marks(which: BoolArray) -> BoolArray:
        table = np.zeros(shape, bool)
        table[series[which], both.period[which] - numbers[0]] = True
        return table

    has_value = marks(~np.isnan(both.y))
    in_file = marks(np.arange(len(both)) >= len(both) - len(valued))
    has_begun = np.logical_or.accumulate(has_value, axis=1)
    is_empty = has_begun & ~marks(np.ones(len(both), bool)) & ~np.isin(numbers, gathered.partial)
    up_to_the_files_end = numbers <= valued.period.max()
    is_covered = has_value.any(axis=0) | (up_to_the_files_end & (numbers >= valued.period.min()))
    goes_on = np.logical_or.accumulate(has_value[:, ::-1], axis=1)[:, ::-1]
    is_sure = is_covered & (goes_on | (in_file.any(axis=1, keepdims=True) & up_to_the_files_end))
    longest_quiet = run_lengths(marks(both.y == 0)).max(axis=1, keepdims=True)
    is_zero = is_empty & (run_lengths(is_empty & ~is_sure) <= longest_quiet)

    if len(late := ids[(is_empty & ~is_zero)[:, -1]]):
        log.info(f"{gathering.where}: still awaited, and not taken as 0: {some(late, 5)}.")
    which, place = np.nonzero(is_zero)
    zeros = ArrayTable(
        unique_id=ids[which],
        ds=gathering.times_of(numbers[place]),
        y=np.zeros(len(which)),
        is_open=np.ones(len(which), bool),
        line=np.zeros(len(which), int),
    )
    filled = last_of_each(joined([zeros, rows.without("period")]))
    is_filled = np.isnan(filled.y) & are_in(filled, zeros)  # a plan's row keeps its covariates
    return filled.assign(y=np.where(is_filled, 0.0, filled.y))
