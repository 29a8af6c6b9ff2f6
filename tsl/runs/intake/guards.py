"""Refuse a file that cannot be right, or that more likely has a mistake than a real change."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray, Objects
from datamodules.numerics.stacked import Ragged, objects, places_of
from datamodules.reading.id_columns import spelling_of
from datamodules.series.clock import DAY, MONTH, MONTH_ENDS, Clock
from tsl.pipeline.serving.arrivals import LONGEST_PAUSE
from tsl.pipeline.serving.roster import longest_silence
from tsl.pipeline.serving.state import EARLIEST, LATEST
from tsl.runs.tables.table import Table

INSIST = "add --insist (insist=True)"
HOUR = DAY // 24  # by which summer time moves a stamp in another zone
MISTYPED_YEAR = 10 * MONTH  # with no rows of any series,
FEWEST_SKIPPED = 3  # if that is at least so many steps


@dataclass(frozen=True)
class Known:
    """What a forecaster or a corrector has already."""

    clock: Clock
    ids: Objects
    ends: IntArray  # the time of each one's last value
    recent_times: Callable[[], Ragged[IntArray]]  # of some series, to tell how punctual they are
    longest: int = 0  # rows of a series

    def end_of(self, ids: Objects) -> IntArray:
        """A new series ends before any row."""
        return np.append(self.ends, EARLIEST)[places_of(ids, self.ids)]

    @classmethod
    def nothing(cls, clock: Clock) -> "Known":
        no_times = np.empty(0, int)
        return cls(clock, objects([]), no_times, lambda: Ragged.empty(0, no_times))


@dataclass(frozen=True)
class Arrival:
    """A file's rows that are not known yet, sorted: unique_id, ds, y, and line, which may be 0."""

    where: str
    rows: ArrayTable
    known: Known

    def check(self, insist: bool) -> None:
        self.check_pace()
        if not insist:
            self.check_ids()
            self.check_beat()
            self.check_jump()
            self.check_pauses()
        rows = len(self.rows) + int(self.skipped.sum())
        limits.check_size(rows, limits.ROWS, "rows with gaps", self.where)

    def refusal(self, row: int, fault: str) -> InputError:
        line = f", line {self.rows.line[row]}" if self.rows.line[row] else ""
        return InputError(f"{self.where}{line}: {fault}")

    def named(self, row: int) -> str:
        return f'"{self.rows.unique_id[row]}" at {self.known.clock.label(self.rows.ds[row])}'

    @cached_property
    def ends(self) -> IntArray:
        return self.known.end_of(self.rows.unique_id)

    @cached_property
    def before(self) -> IntArray:
        """Return the time that each row follows, or EARLIEST if that is not known."""
        rows = self.rows
        before = np.roll(rows.ds, 1)
        before[np.roll(rows.only(["unique_id"]).ends_a_run(), 1)] = EARLIEST
        return np.where(rows.ds > self.ends, np.maximum(before, self.ends), before)

    @cached_property
    def steps(self) -> IntArray:
        """Return how far each row is from the one before; 1 for a first one."""
        follows = self.before > EARLIEST
        steps = np.ones(len(self.rows), int)
        steps[follows] = self.known.clock.steps_between(self.before[follows], self.rows.ds[follows])
        return steps

    @cached_property
    def skipped(self) -> IntArray:
        """Return the steps that are missing before each new row."""
        clock = self.known.clock
        is_gap = (self.steps - 1 > clock.closures) & (self.rows.ds > self.ends)
        return np.where(is_gap & (not clock.irregular), self.steps - 1, 0)

    def check_pace(self) -> None:
        clock = self.known.clock
        early = self.steps < 1
        if not (clock.irregular or clock.open_slots) and early.any():
            row = int(early.argmax())
            raise self.refusal(
                row,
                f'rows of "{self.rows.unique_id[row]}" come more often than the run\'s '
                f"({clock.describe()}); aggregate them, or correct the dates.",
            )

    def check_ids(self) -> None:
        rows = self.rows
        new_ids = pd.unique(rows.unique_id[places_of(rows.unique_id, self.known.ids) < 0])
        if not (len(new_ids) and len(self.known.ids)):
            return
        spellings = {spelling_of(name): name for name in self.known.ids}
        for name in new_ids:
            if (twin := spellings.get(spelling_of(name))) is not None:
                raise self.refusal(
                    int(np.argmax(rows.unique_id == name)),
                    f'the run has no series "{name}", but it has "{twin}"; spell it so, or '
                    f"{INSIST} if it is another series.",
                )
        takes_their_place = len(new_ids) == len(self.known.ids) and (self.ends == EARLIEST).all()
        if takes_their_place and rows.ds.min() > self.known.ends.max():
            raise self.refusal(
                0,
                f"has {some(new_ids, 3)} in place of the run's {some(self.known.ids, 3)}; give "
                f"them the run's names, or {INSIST} if they are further series.",
            )

    def check_beat(self) -> None:
        """A new series keeps the beat of the others, if those share one."""
        known = self.known
        clock = known.clock
        ends = known.ends[known.ends > EARLIEST]
        if clock.irregular or clock.open_slots or not len(ends):
            return
        anchors = self.ends
        if (anchors == EARLIEST).any():
            latest = np.full(len(ends), ends.max())
            others = self.rows.ds if are_off_beat(clock, latest, ends).any() else ends.max()
            anchors = np.where(anchors == EARLIEST, others, anchors)
        off_beat = are_off_beat(clock, anchors, self.rows.ds)
        if off_beat.any() and is_punctual(clock, known.recent_times()):
            row = int(off_beat.argmax())
            raise self.refusal(
                row,
                f"{self.named(row)} falls between the run's times ({clock.describe()}, as "
                f"{clock.label(anchors[row])}); date the rows as before, or {INSIST} if the times "
                "have moved for good.",
            )

    def check_jump(self) -> None:
        """Refuse values that lie past a long time without any, since all else would look old."""
        clock = self.known.clock
        rows = self.rows
        latest = self.known.ends.max(initial=EARLIEST)
        is_later = (rows.ds > latest) & ~np.isnan(rows.y)
        if latest == EARLIEST or not is_later.any():
            return
        times = np.r_[latest, np.unique(rows.ds[is_later])]
        skipped = clock.steps_between(times[:-1], times[1:]) - 1
        is_a_year = clock.dated & (np.diff(times) > MISTYPED_YEAR) & (skipped >= FEWEST_SKIPPED)
        is_long = (skipped > longest_silence(clock)) & (not clock.irregular)
        for place in np.flatnonzero(is_a_year | is_long):
            beyond = is_later & (rows.ds > times[place])
            if is_a_year[place] or self.are_strays(beyond):
                row = int(np.argmax(beyond & (rows.ds == times[place + 1])))
                raise self.jump_at(row, times[place])

    def are_strays(self, marked: BoolArray) -> bool:
        ids = self.rows.unique_id
        is_alone = marked.sum() == 1 and max(len(ids), len(self.known.ids)) > 1
        return bool(is_alone or 2 * len(set(ids[marked])) < len(set(ids)))

    def check_pauses(self) -> None:
        too_long = self.skipped > max(LONGEST_PAUSE, self.known.longest)
        if too_long.any():
            row = int(too_long.argmax())
            raise self.jump_at(row, self.before[row])

    def check_beginnings(self, first_times: IntArray) -> None:
        """Refuse rows that lie long before their series, whose first time each one is given."""
        clock = self.known.clock
        rows = self.rows
        is_earlier = (rows.ds < first_times) & ~np.isnan(rows.y)
        following = np.where(
            rows.only(["unique_id"]).ends_a_run(), first_times, np.roll(rows.ds, -1)
        )
        following = np.minimum(following, first_times)
        is_far = clock.steps_between(rows.ds, following) - 1 > longest_silence(clock)
        for row in np.flatnonzero(is_earlier & is_far & (first_times < LATEST))[:1].tolist():
            raise self.refusal(
                row,
                f"{self.named(row)} lies long before that series' next row, at "
                f"{clock.label(following[row])}; correct the date, or {INSIST} if it is right.",
            )

    def jump_at(self, row: int, earlier: int) -> InputError:
        return self.refusal(
            row,
            f"the times jump from {self.known.clock.label(earlier)} to {self.named(row)}; correct "
            f"the date, or {INSIST} if the gap is real.",
        )

    def note_gaps(self) -> None:
        if self.skipped.any():
            gaps = np.flatnonzero(self.skipped)
            steps = pd.Series(self.skipped[gaps]).groupby(self.rows.unique_id[gaps]).sum()
            more = f", and {len(steps) - 1:,} more series skip some" if len(steps) > 1 else ""
            log.warning(
                f'{self.where}: "{steps.index[0]}" skips {steps.iloc[0]:,} steps{more}; they count '
                "as missing."
            )


def guard(
    where: str, new: ArrayTable, late: ArrayTable, known: Known, history: Table, insist: bool
) -> None:
    """Check the rows after their series' ends, and the earlier ones that the history lacks."""
    if len(late):
        arrival = Arrival(where, late, known)
        arrival.check(insist)
        if not insist:
            arrival.check_beginnings(history.first_times(late))
    if len(new):
        Arrival(where, new, known).check(insist)


def are_off_beat(clock: Clock, anchors: IntArray, times: IntArray) -> BoolArray:
    slack = HOUR if clock.dated and clock.step > HOUR else clock.step // 100
    if clock.day_of_month in MONTH_ENDS[1:]:
        slack = 4 * DAY  # a holiday moves a business day past a weekend
    expected = clock.shifted(anchors, clock.steps_between(anchors, times))
    return np.abs(times - expected) > slack


def is_punctual(clock: Clock, times: Ragged[IntArray]) -> bool:
    """A move for good leaves one uneven step, and a row that is early or late leaves two."""
    uneven = are_off_beat(clock, np.roll(times.values, 1), times.values) & (times.spans.place > 0)
    return bool((times.spans.counts(uneven) < 2).all())
