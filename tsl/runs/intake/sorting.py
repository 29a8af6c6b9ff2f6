"""Compare a file's rows with the history's, and say what becomes of each."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.series.edges import differs
from tsl.pipeline.serving.state import EARLIEST
from tsl.runs.history import AWAITED, NO_LABEL, are_awaited, covariates_in, spans_of


class Revising(Enum):
    NO = auto()
    YES = auto()  # an empty value takes the known one back
    FOR_A_REFIT = auto()  # but not after the series' last one in the file, which may be an old plan


@dataclass(frozen=True)
class Comparison:
    given: ArrayTable  # sorted. Its `is_open` marks the periods whose events have changed.
    held: ArrayTable  # the history's row for each, or a blank one
    ends: IntArray  # the time of the last value of each one's series
    has_target: bool
    revising: Revising
    is_whole: bool  # the history is, so a row that it lacks has never come

    @cached_property
    def has_value(self) -> BoolArray:
        return ~np.isnan(self.given.y)

    @cached_property
    def is_held(self) -> BoolArray:
        return self.held.given >= 0

    @cached_property
    def new(self) -> BoolArray:
        """Mark the rows after their series' end. A new series begins with its first value."""
        spans = spans_of(self.given)
        has_begun = spans.accumulated(np.logical_or, self.has_value)
        return (self.given.ds > self.ends) & (has_begun | (self.ends > EARLIEST))

    @cached_property
    def old(self) -> BoolArray:
        return self.given.ds <= self.ends

    @cached_property
    def late(self) -> BoolArray:
        """Mark the old rows that overwrite nothing, and the periods that were left open."""
        is_missing = np.where(self.is_held, self.held.valued == AWAITED, self.is_whole)
        reopens = self.given.is_open & differs(self.given.y, self.held.y)
        brings_covariates = ~self.is_held & self.has_other_covariates & ~self.is_leading
        return self.old & np.where(
            self.has_value, is_missing | reopens, is_missing & brings_covariates
        )

    @cached_property
    def is_leading(self) -> BoolArray:
        return ~spans_of(self.given).accumulated(np.logical_or, self.has_value)

    @cached_property
    def takes_back(self) -> BoolArray:
        is_emptied = self.has_target & ~self.has_value & ~np.isnan(self.held.y) & self.old
        if self.revising is Revising.FOR_A_REFIT:
            return is_emptied & ~are_awaited(self.given)
        return is_emptied & (self.revising is Revising.YES)

    @cached_property
    def has_other_covariates(self) -> BoolArray:
        changed = np.zeros(len(self.given), bool)
        for key in covariates_in(self.given):
            given, held = getattr(self.given, key), getattr(self.held, key)
            if given.dtype == object:
                is_other = given != np.where(pd.isna(held), NO_LABEL, held)
            else:
                is_other = differs(given, held)
            changed |= is_other & pd.notna(given)
        return changed

    @cached_property
    def changed(self) -> BoolArray:
        """Mark the old rows that say something else than the history does."""
        other_value = self.has_value & differs(self.given.y, self.held.y)
        is_old_plan = self.has_target & ~self.has_value & ~np.isnan(self.held.y)
        other_covariates = self.has_other_covariates & self.is_held & ~is_old_plan
        return self.old & ~self.late & (other_value | other_covariates | self.takes_back)

    @property
    def revised(self) -> BoolArray:
        """Mark the old rows that are taken in."""
        return self.late | (self.changed & (self.revising is not Revising.NO))

    def merged(self, update: int) -> ArrayTable:
        """Return each row as the history is to have it: a blank cell keeps what was known."""
        given, held = self.given, self.held
        keeps_value = ~self.has_value & ~self.takes_back
        covariates = {
            key: np.where(pd.isna(getattr(given, key)), getattr(held, key), getattr(given, key))
            for key in covariates_in(given)
        }
        was_valued = self.is_held & (held.valued != AWAITED)
        is_planned = self.new & are_awaited(given)
        stays_as_valued = was_valued & (self.old | (is_planned & ~np.isnan(held.y)))
        valued = np.where(stays_as_valued, held.valued, np.where(is_planned, AWAITED, update))
        stays_as_given = self.is_held & (self.old | np.isnan(held.y))
        return held.assign(
            unique_id=given.unique_id,
            ds=given.ds,
            y=np.where(keeps_value, held.y, given.y),
            **covariates,
            given=np.where(stays_as_given, held.given, update),
            valued=valued,
        )
