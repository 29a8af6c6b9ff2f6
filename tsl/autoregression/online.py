"""The head that keeps learning: recursive least squares with forgetting, under expert advice.

Several regressions on recent and seasonal errors run side by side, each forgetting at its own rate.
They are weighted by their recent losses, and their mixture is trusted against "no correction" only
as far as its own record is clear. Series learn together, and each group of steps ahead on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.clock import DAY
from tsl.autoregression import experts
from tsl.autoregression.experts import Expert, coefficients_of, expert_weights, trust
from tsl.autoregression.feeds import NEVER, Corrections, Feed, Memory
from tsl.autoregression.regressors import Design, Regressors
from tsl.autoregression.tallies import Blocks, Tally, discounted

SINGLE_STEPS = 48  # each of these learns alone; later steps share, to bound the state
GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96]  # the first step of each group
LONGEST_LEAD = 1_000
FEW_SERIES = 12  # up to this many series also have experts of their own
BLOCK_ROWS = 8  # between solves: more is quicker, and slower to react
POOLED_BLOCK_ROWS = 2  # many series bring evidence faster
MOST_OVERLAP = 4
MOST_FORECASTS = 1_000_000  # taken at once, like the rows, to bound the memory
MOST_ROWS = 16_000


@dataclass(frozen=True)
class Learner:
    """The state of one group of steps ahead."""

    products: Tally  # (experts, pools, regressors + 1, regressors + 1)
    losses: Tally  # (1, advisers + 1), the last being the count
    gains: Tally  # (memories, 1): the fall in the squared error under the mixture
    squared_gains: Tally  # of whole blocks
    blocks: Tally  # (1, 1): their count


@dataclass(frozen=True)
class Autoregression:
    """The paper's reading of the head, at its shortest lead."""

    bias: float
    alpha: Array
    trust: float

    def iterated(self, errors: Array, steps: int) -> Array:
        """Return the errors that are expected for so many steps after these."""
        order = len(self.alpha)
        expected = [0.0] * order + errors.tolist()
        for _ in range(steps):
            expected.append(self.bias + self.alpha @ expected[: -order - 1 : -1])
        return np.array(expected[-steps:])


@dataclass(frozen=True)
class OnlineHead:
    step: int  # of the clock
    block: int  # rows
    design: Design
    fixed: bool  # the paper's AR(p) alone, which forgets nothing
    experts: tuple[Expert, ...]
    groups: IntArray  # the first step of each group, and the end of the last
    own_pools: tuple[str, ...]  # the series that also have experts of their own
    learners: dict[str, Learner]  # by the number of the group
    now: int = NEVER  # the last finished block
    loss_memory: float = 0.996
    gain_memories: tuple[float, ...] = (0.999, 0.985)
    # A missing row shows only once a later one has come, by when other series have taught the head
    # more. So what it would have made of the forecast from before that row is not known.
    learns_before_gaps: bool = True

    @classmethod
    def start(
        cls, names: Sequence[str], step: int, period: int, order: int, fixed: bool = False
    ) -> "OnlineHead":
        rows_per_hour = np.clip(period / 24, 1, 8) if step * period == DAY else 1
        pace = 2 ** int(np.log2(rows_per_hour))
        few = len(names) <= FEW_SERIES
        stretched = (np.r_[GROUPS, LONGEST_LEAD + 1] - 1) * pace + 1
        return cls(
            step=step,
            block=pace * (BLOCK_ROWS if few else POOLED_BLOCK_ROWS),
            design=Design.of(period, order, pace),
            fixed=fixed,
            experts=experts.EXPERTS[:1] if fixed else experts.EXPERTS,
            groups=np.union1d(GROUPS[:SINGLE_STEPS], stretched),
            own_pools=tuple(names) if few and len(names) > 1 else (),
            learners={},
        )

    @property
    def advisers(self) -> int:
        return 2 * len(self.experts) if self.own_pools else len(self.experts)

    def advance(
        self,
        feeds: Sequence[Feed],
        memories: Sequence[Memory | None],
        with_regressors: bool = False,
    ) -> tuple["OnlineHead", list[Corrections], list[Memory]]:
        """Return the head after these feeds, its answer to each, and each series' new memory."""
        blank = Memory.empty(self.advisers)
        remembered = [memory or blank for memory in memories]
        cuts = cutting_times(feeds)
        head = self
        answers_by_cut = []
        places_by_cut = []
        for begin, end in zip([NEVER, *cuts], [*cuts, None], strict=True):
            parts, places = zip(*(feed.between(begin, end) for feed in feeds), strict=True)
            regressors = Regressors(parts, remembered, self.design)
            head, shifts = head.taking(parts, regressors)
            remembered = regressors.memories()
            answers_by_cut.append(regressors.corrections(shifts, with_regressors))
            places_by_cut.append(places)
        answers_by_feed = zip(*answers_by_cut, strict=True)
        places_by_feed = zip(*places_by_cut, strict=True)
        return head, list(map(Corrections.joined, answers_by_feed, places_by_feed)), remembered

    def taking(self, feeds: Sequence[Feed], regressors: Regressors) -> tuple["OnlineHead", Array]:
        span = self.step * self.block
        now = max([self.now, *(int(feed.time[-1]) // span for feed in feeds if len(feed.y))])
        leads = regressors.forecasts.lead
        groups = np.searchsorted(self.groups[:-1], leads, side="right") - 1
        learners = dict(self.learners)
        shifts = np.zeros(len(leads))
        for group in np.unique(groups[regressors.usable]).tolist():
            chosen = np.flatnonzero((groups == group) & regressors.usable)
            learners[str(group)], shifts[chosen] = Round(
                self, regressors, chosen, group, now
            ).play()
        return replace(self, learners=learners, now=now), shifts

    def autoregression(self) -> Autoregression:
        """The order is the best by Hannan and Quinn's criterion, unless it is fixed."""
        if not self.learners:
            return Autoregression(0.0, np.zeros(0), 0.0)
        learner = self.learners[min(self.learners, key=int)]
        products = learner.products.finished[0, 0] + learner.products.unfinished[0]
        rows = max(products[0, 0], 16)  # so that log log n is positive
        columns = self.design.columns("ar", 0)

        def fitted(order: int) -> Array:
            return coefficients_of(products[None], columns[: order + 1], 1e-3)[0]

        def criterion(order: int) -> float:
            loss = products[-1, -1] - fitted(order) @ products[columns[: order + 1], -1]
            return rows * np.log(max(loss, 0) + 1e-12) + 2 * order * np.log(np.log(rows))

        highest = self.design.order
        coefficients = fitted(highest if self.fixed else min(range(highest + 1), key=criterion))
        trusted = trust(learner.gains.finished.T, learner.squared_gains.finished.T, 1)
        return Autoregression(float(coefficients[0]), coefficients[1:], float(trusted[0]))


def cutting_times(feeds: Sequence[Feed]) -> list[int]:
    """Return times that cut the feeds into parts of bounded size."""
    times = np.unique(np.concatenate([feed.time[1:] for feed in feeds]))
    if not len(times):
        return []
    forecasts = sum(len(feed.lead) for feed in feeds)
    parts = 1 + max(forecasts // MOST_FORECASTS, len(times) // MOST_ROWS)
    return [int(times[len(times) * part // parts]) for part in range(1, parts)]


class Round:
    """One group of steps advises on its fresh forecasts, and learns from those that are due."""

    def __init__(
        self, head: OnlineHead, regressors: Regressors, chosen: IntArray, group: int, now: int
    ) -> None:
        forecasts = regressors.forecasts
        self.head = head
        self.regressors = regressors
        self.chosen = chosen
        self.before = head.learners.get(str(group))
        self.lead = int(head.groups[group])
        self.steps = int(head.groups[group + 1]) - self.lead
        self.table = regressors.table(chosen)
        self.fresh = forecasts.fresh[chosen]
        before_gap = np.isnan(regressors.rows.y.take(forecasts.origin[chosen], mode="clip"))
        teaches = head.learns_before_gaps | ~before_gap
        self.scored = np.flatnonzero(~np.isnan(self.table[:, -1]) & teaches)
        pool_of = {name: number for number, name in enumerate(head.own_pools, start=1)}
        pools = np.array([pool_of.get(name, 0) for name in regressors.names])
        self.pools = pools[forecasts.series[chosen]]
        self.blocks, self.seen = self.place_in_blocks(now)

    def place_in_blocks(self, now: int) -> tuple[Blocks, IntArray]:
        """Return the blocks, and how many of them were over at each forecast's origin."""
        span = self.head.step * self.head.block
        time = self.regressors.rows.time
        forecasts = self.regressors.forecasts
        first_open = self.head.now + 1
        of_rows = np.maximum(
            -(-time[forecasts.target[self.chosen[self.scored]]] // span), first_open
        )
        numbers = np.unique(of_rows)
        if self.before and self.before.losses.unfinished[-1]:
            numbers = np.union1d(numbers, [first_open])
        finished = int(np.searchsorted(numbers, now, "right"))
        over_at_origin = time[forecasts.origin[self.chosen] - 1] // span
        seen = np.searchsorted(numbers[:finished], over_at_origin, "right")
        return Blocks(len(numbers), finished, np.searchsorted(numbers, of_rows)), seen

    def tallied(
        self, before: Tally | None, totals: Array, memories: Sequence[float]
    ) -> tuple[Array, Tally]:
        steps_per_block = self.head.block // self.head.design.pace
        rates = [memory**steps_per_block for memory in memories]
        return discounted(before, totals, rates, self.blocks.finished)

    def play(self) -> tuple[Learner, Array]:
        """Return the group's new state, and the shift of each of its forecasts."""
        forecasts = self.regressors.forecasts
        errors = self.table[self.scored, -1]
        advice = forecasts.advice[self.chosen]
        advice[self.fresh, :-1], products = self.advise()
        weights, counts, losses = self.weigh(errors[:, None] - advice[self.scored, :-1])
        mixture = (advice[self.fresh, :-1] * weights[self.seen[self.fresh]]).sum(axis=1)
        advice[self.fresh, -1] = mixture
        forecasts.advice[self.chosen] = advice
        gains = errors**2 - (errors - advice[self.scored, -1]) ** 2
        trusted, learner = self.judge(gains, counts, products, losses)
        scale = self.regressors.scale[forecasts.origin[self.chosen]]
        return learner, trusted[self.seen] * advice[:, -1] * scale

    def advise(self) -> tuple[Array, Tally]:
        """Return each expert's correction, from the pool's sums and then from the series' own."""
        head = self.head
        pool_count = 1 + len(head.own_pools)
        totals = self.blocks.products(self.table[self.scored], self.pools[self.scored], pool_count)
        memories = [expert.memory for expert in head.experts]
        sums, tally = self.tallied(self.before.products if self.before else None, totals, memories)
        inputs = self.table[self.fresh, :-1]
        pools = self.pools[self.fresh]
        advice = []
        for pool in [np.zeros_like(pools), pools] if head.own_pools else [pools]:
            # Forecasts that saw the same blocks of the same pool share one solution.
            cells, back = np.unique(self.seen[self.fresh] * pool_count + pool, return_inverse=True)
            for number, expert in enumerate(head.experts):
                used = head.design.columns(expert.regressors, inputs.shape[1])
                products = sums[cells // pool_count, number, cells % pool_count]
                coefficients = coefficients_of(products, used, expert.ridge_rows * self.steps)
                columns = inputs if expert.regressors == "all" else inputs[:, used]
                advice.append(np.einsum("ij,ij->i", columns, coefficients[back]))
        return np.stack(advice, axis=1), tally

    def weigh(self, left: Array) -> tuple[Array, Array, Tally]:
        """Return the advisers' weights and the count of errors after each block."""
        totals = self.blocks.totals(np.c_[left**2, np.ones(len(left))])
        before = self.before.losses if self.before else None
        losses, tally = self.tallied(before, totals, [self.head.loss_memory])
        counts = losses[:, 0, -1]
        overlap = self.steps * np.sqrt(self.lead)
        return expert_weights(losses[:, 0, :-1], counts, overlap), counts, tally

    def judge(
        self, gains: Array, counts: Array, products: Tally, losses: Tally
    ) -> tuple[Array, Learner]:
        """Return the trust in the mixture after each block, and the group's whole new state."""
        head = self.head
        before = self.before
        by_block = self.blocks.totals(gains[:, None])
        sums, gain_tally = self.tallied(
            before.gains if before else None, by_block, head.gain_memories
        )
        # `by_block` now includes what the open block held, so these tallies carry nothing over.
        squares, square_tally = self.tallied(
            closed(before.squared_gains) if before else None,
            by_block**2,
            [memory**2 for memory in head.gain_memories],
        )
        blocks, block_tally = self.tallied(
            closed(before.blocks) if before else None, np.ones_like(by_block), [head.loss_memory]
        )
        # Long forecasts overlap the next block's, unless origins are sparse.
        density = np.minimum(counts / (blocks[:, 0, 0] + 1e-9) / head.block, 1)
        overlap = np.clip(density * self.lead / head.block, 1, MOST_OVERLAP)
        trusted = trust(sums[..., 0], squares[..., 0], overlap[:, None])
        return trusted, Learner(products, losses, gain_tally, square_tally, block_tally)


def closed(tally: Tally) -> Tally:
    return Tally(tally.finished, np.zeros_like(tally.unfinished))
