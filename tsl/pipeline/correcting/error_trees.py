"""Small boosted trees that forecast another tool's errors, beside the online head.

They see what the head cannot: holidays, covariates, the calendar, and how these act together.
They are fitted again at intervals, on a bounded sample of the scored forecasts. Their share of
the correction follows their record on forecasts that they had not learnt from.
"""

import hashlib
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.series.clock import YEAR, Clock
from tsl.autoregression.experts import earned_trust
from tsl.autoregression.feeds import NEVER
from tsl.models.tabular.boosting import Booster, Boosting

SAMPLE_ROWS = 20_000  # over two years of hours; this bounds the state, and a fit's time
FEWEST_ROWS = 40
BOOSTING = Boosting("squared_error", rounds=150, rate=0.09, leaves=12, leaf_rows=20, seed=0)
ROWS_PER_LEAF_ROW = 100  # a short history needs small leaves to learn anything
LARGEST_ERROR = 20.0  # usual sizes: a holiday's error may be large, and a wild one is larger
MEMORY_STEPS = 60  # the sample leans towards the latest year, or so many steps if that is longer
UNDATED_MEMORY_STEPS = 1_000
FITS_PER_MEMORY = 12  # so monthly, for days and finer clocks
GROWTH = 0.25  # a young record is fitted again sooner: when it has grown by this share
SOONEST_FIT = 4  # steps
RECORD_BLOCKS = 50  # stretches of time whose gains count as independent


@dataclass(frozen=True)
class TreeFit:
    time: int
    digest: str  # of the sample that it learnt from
    booster: Booster


@dataclass(frozen=True)
class ErrorTrees:
    """An example is a forecast, with its `features` and the advice of the `head` and the `trees`.

    Once it is scored it has an `error`. Errors and advice are in units of its `scale`.
    """

    step: int  # of the clock
    memory: int  # the time in which a row's chance of being in the sample falls by a factor e
    waiting: ArrayTable = field(default_factory=ArrayTable)
    sample: ArrayTable = field(default_factory=ArrayTable)
    first_time: int = NEVER
    next_fit: int = NEVER
    booster: Booster | None = None
    share: float = 0.0
    # A ledger's open rows are run again for each answer, and need not repeat their fits.
    fits: tuple[TreeFit, ...] = ()

    @classmethod
    def start(cls, clock: Clock) -> "ErrorTrees":
        if clock.dated:
            return cls(clock.step, max(YEAR, MEMORY_STEPS * clock.step))
        return cls(clock.step, UNDATED_MEMORY_STEPS * clock.step)

    def advanced(
        self, fresh: ArrayTable, actuals: ArrayTable, ends: IntArray
    ) -> tuple["ErrorTrees", Array]:
        """Return the trees after each series' rows up to `ends`, and the fresh forecasts' shifts.

        `fresh` has series, ds, cutoff, forecast, features, and the head's shift and scale.
        """
        usable = fresh.scale > 0
        examples = self.waiting.then(self.examples_of(fresh[usable]))
        is_due = examples.ds <= ends[examples.series]
        y = np.where(is_due, examples.looked_up(actuals, ["series", "ds"], "y"), np.nan)
        errors = ((y - examples.forecast) / examples.scale).clip(-LARGEST_ERROR, LARGEST_ERROR)
        is_fresh = np.arange(len(examples)) >= len(self.waiting)
        trees, examples, advice = self.in_time_order(examples.assign(error=errors), is_fresh)

        shifts = fresh.shift.copy()
        shifts[usable] = (advice * examples.scale)[is_fresh]
        may_be_sampled = examples.priority >= trees.lowest_priority
        waiting = examples[~is_due & may_be_sampled].without("error")
        return replace(trees, waiting=waiting), shifts

    def examples_of(self, fresh: ArrayTable) -> ArrayTable:
        """The rows of highest priority are a weighted sample (Efraimidis and Spirakis 2006).

        The noise comes from each row's key, so the sample does not depend on when a row arrived.
        """
        hashes = np.zeros(len(fresh), np.uint64)
        for key in (fresh.series, fresh.ds, fresh.cutoff):
            hashes = pd.util.hash_array(hashes + key.astype(np.uint64) + np.uint64(1))
        uniform = (hashes % 2**52 + 0.5) / 2**52
        return fresh.only(["series", "ds", "cutoff", "forecast", "scale", "features"]).assign(
            head=fresh.shift / fresh.scale,
            trees=np.full(len(fresh), np.nan),
            priority=fresh.ds / self.memory - np.log(-np.log(uniform)),
        )

    def in_time_order(
        self, examples: ArrayTable, is_fresh: BoolArray
    ) -> tuple["ErrorTrees", ArrayTable, Array]:
        """Advise, learn and fit in turns. Also return the mixed advice on each fresh example."""
        examples = examples.assign(trees=examples.trees.copy())
        mixed = examples.head.copy()
        to_advise = is_fresh.copy()
        to_learn = ~np.isnan(examples.error)
        state = self
        while True:
            fit_times = examples.ds[to_learn & (examples.ds >= state.next_fit)]
            fit_time = int(fit_times.min(initial=-NEVER))
            advised = to_advise & (examples.cutoff < fit_time)
            if state.booster and advised.any():
                examples.trees[advised] = state.booster.predict(examples.features[advised])
                mixed[advised] += state.share * (examples.trees - examples.head)[advised]
            learnt = to_learn & (examples.ds <= fit_time)
            state = state.with_examples(examples[learnt])
            if not len(fit_times):
                return state, examples, mixed
            state = state.fitted(fit_time)
            to_advise &= ~advised
            to_learn &= ~learnt

    @property
    def lowest_priority(self) -> float:
        return float(self.sample.priority.min()) if len(self.sample) >= SAMPLE_ROWS else -np.inf

    def with_examples(self, scored: ArrayTable) -> "ErrorTrees":
        kept = scored.only(["ds", "priority", "features", "error", "head", "trees"])
        sample = self.sample.then(kept)
        if len(sample) > SAMPLE_ROWS:
            sample = sample[np.argpartition(-sample.priority, SAMPLE_ROWS)[:SAMPLE_ROWS]]
        return replace(self, sample=sample)

    def fitted(self, time: int) -> "ErrorTrees":
        first_time = time if self.first_time == NEVER else self.first_time
        longest = self.memory // FITS_PER_MEMORY
        pause = np.clip(int(GROWTH * (time - first_time)), SOONEST_FIT * self.step, longest)
        state = replace(self, first_time=first_time, next_fit=time + int(pause))
        if len(self.sample) < FEWEST_ROWS:
            return state
        sample = self.sample.sorted_by(["ds", "priority"])
        digest = hashlib.sha256(sample.features.tobytes() + sample.error.tobytes()).hexdigest()
        known = [fit.booster for fit in self.fits if fit.digest == digest]
        booster = known[0] if known else boosted(sample)
        record = sample[~np.isnan(sample.trees) & (sample.ds > time - self.memory)]
        fits = (*(fit for fit in self.fits if fit.time != time), TreeFit(time, digest, booster))
        return replace(state, booster=booster, share=share_of_trees(record), fits=fits)

    def with_fits_of(self, later: "ErrorTrees") -> "ErrorTrees":
        """Keep those fits of a later state that these trees have still to make."""
        return replace(self, fits=tuple(fit for fit in later.fits if fit.time >= self.next_fit))


def boosted(sample: ArrayTable) -> Booster:
    leaf_rows = int(np.clip(len(sample) // ROWS_PER_LEAF_ROW, 3, BOOSTING.leaf_rows))
    boosting = replace(BOOSTING, leaf_rows=leaf_rows)
    return boosting.fit(sample.features, sample.error, np.ones(len(sample)))


def share_of_trees(record: ArrayTable) -> float:
    """Return the least-squares share in head + share · (trees - head), as far as it is proven.

    The record is sorted by time.
    """
    if not len(record):
        return 0.0
    difference = record.trees - record.head
    products = difference * (record.error - record.head)
    blocks = np.searchsorted(record.ds, record.ds) * RECORD_BLOCKS // len(record)
    gains = np.bincount(blocks, products)
    t_statistic = gains.sum() / np.sqrt(gains @ gains + 1e-12)
    trust = earned_trust(t_statistic)
    return float(trust * np.clip(gains.sum() / (difference @ difference + 1e-12), 0, 1))
