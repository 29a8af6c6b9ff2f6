"""The head that keeps learning: recursive least squares with forgetting, under expert advice.

Several regressions on recent and seasonal errors run side by side, each forgetting at its own rate.
They are weighted by their recent losses, and their mixture is trusted against "no correction" only
as far as its own record is clear. Series learn together.

Sums of products are carried forward, and solved when a block of rows on a fixed grid is complete.
So rows give the same corrections however they are cut into calls.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from datamodules.series.clock import DAY
from tsl.autoregression.regressors import FEW, Feed, Memory, Regressors

GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96]  # each step learns alone, until they are many
# Each expert: its regressors, what it keeps of a row's weight per step, and its ridge in rows.
EXPERTS = (
    ("ar", 1.0, 8.0),
    ("few", 1.0, 4.0),
    ("few", 0.98, 2.0),
    ("all", 0.9998, 16.0),
    ("all", 0.999, 16.0),
)
LOSS_MEMORY, GAIN_MEMORIES = 0.996, (0.999, 0.985)
MOST_OWN = 12  # up to this many series also have experts of their own
MOST_FORECASTS, MOST_ROWS = 1_000_000, 16_000  # taken at once
NEVER = -(2**62)

Tally = tuple[np.ndarray, np.ndarray]  # discounted sums of the finished blocks, and the open block


@dataclass(frozen=True)
class Learner:
    """The state of one group of steps ahead."""

    products: Tally  # (experts, pools, regressors + 1, regressors + 1)
    losses: Tally  # (1, advisers + 1), the last being the count
    gains: Tally  # (memories, 3): the mixture's gain in each block, its square, and the blocks


@dataclass(frozen=True)
class OnlineHead:
    step: int  # of the clock
    block: int  # rows
    period: int
    order: int
    fixed: bool  # the paper's AR(p) alone, which forgets nothing
    own: tuple[str, ...]
    learners: dict[str, Learner]
    now: int = NEVER  # the last finished block
    pace: int = 1  # on a clock finer than an hour, so many rows age the memories as one does

    @classmethod
    def start(
        cls, names: Sequence[str], step: int, period: int, order: int, fixed: bool = False
    ) -> "OnlineHead":
        own = tuple(names) if 1 < len(names) <= MOST_OWN else ()
        pace = 2 ** int(np.log2(np.clip(period / 24, 1, 8))) if step * period == DAY else 1
        block = pace * (8 if len(names) <= MOST_OWN else 2)
        return cls(step, block, period, order, fixed, own, {}, pace=pace)

    @property
    def experts(self) -> tuple[tuple[str, float, float], ...]:
        return EXPERTS[:1] if self.fixed else EXPERTS

    @property
    def advisers(self) -> int:
        return len(self.experts) * (1 + bool(self.own))

    @property
    def groups(self) -> np.ndarray:
        """Return the first step of each group, and the end of the last."""
        return np.union1d(GROUPS[:48], (np.r_[GROUPS, 1001] - 1) * self.pace + 1)

    def advance(
        self, feeds: Sequence[Feed], memories: Sequence[Memory | None]
    ) -> tuple["OnlineHead", list[np.ndarray], list[Memory]]:
        """Return the new head, each forecast's correction and error scale, and the memories."""
        times = np.unique(np.concatenate([feed.time[1:] for feed in feeds]))
        count = (
            max(sum(len(feed.lead) for feed in feeds) // MOST_FORECASTS, len(times) // MOST_ROWS)
            + 1
        )
        head, shifts = self, [np.zeros((len(feed.lead), 2), np.float64) for feed in feeds]
        after: list[Any] = list(memories)
        edges = [
            NEVER,
            *(times[len(times) * k // count] for k in range(1, count) if len(times)),
            -NEVER,
        ]
        for begin, end in zip(edges, edges[1:], strict=False):
            parts = [feed.between(begin, end) for feed in feeds]
            head, found, after = head.taking([part for part, _ in parts], after)
            for shift, (_, which), values in zip(shifts, parts, found, strict=True):
                shift[which] = values
        return head, shifts, after

    def taking(
        self, feeds: Sequence[Feed], memories: Sequence[Memory | None]
    ) -> tuple["OnlineHead", list[np.ndarray], list[Memory]]:
        rows = Regressors(feeds, memories, self.period, self.order, self.advisers + 1, self.pace)
        latest = max(
            (int(f.time[-1]) // (self.step * self.block) for f in feeds if len(f.y)), default=NEVER
        )
        now, learners, shifts = max(self.now, latest), dict(self.learners), np.zeros(len(rows.lead))
        groups = np.searchsorted(self.groups[:-1], rows.lead, side="right") - 1
        for group in np.unique(groups):
            which = np.flatnonzero((groups == group) & rows.usable)
            if len(which):
                learners[str(group)], shifts[which] = self.learn(rows, which, int(group), now)
        return (
            replace(self, learners=learners, now=now),
            rows.by_series(np.c_[shifts, rows.scale[rows.origin]]),
            rows.memories(),
        )

    def learn(
        self, rows: Regressors, which: np.ndarray, group: int, now: int
    ) -> tuple[Learner, np.ndarray]:
        """Advise on a group's new forecasts, and learn from those whose rows have come."""
        span, state = self.step * self.block, self.learners.get(str(group))
        age = self.block // self.pace
        table, fresh = rows.table(which), rows.fresh[which]
        error = table[:, -1]
        scored = np.flatnonzero(~np.isnan(error))
        blocks = np.maximum(-(-rows.time[rows.target[which[scored]]] // span), self.now + 1)
        was_open = [self.now + 1] * bool(state and state.losses[1][-1])
        numbers = np.unique(np.r_[blocks, was_open].astype(np.int64))
        place, finished = (
            np.searchsorted(numbers, blocks),
            int(np.searchsorted(numbers, now, "right")),
        )
        # A forecast sees only the blocks that were over at its cutoff.
        seen = np.searchsorted(
            numbers[:finished], rows.time[rows.origin[which] - 1] // span, "right"
        )

        def totals(values: np.ndarray) -> np.ndarray:
            return np.stack(
                [np.bincount(place, column, len(numbers)) for column in values.T], axis=1
            ).astype(float)

        pools = np.array(
            [self.own.index(name) + 1 if name in self.own else 0 for name in rows.names]
        )[rows.series[which]]
        products = block_products(table[scored], place, pools[scored], len(numbers), len(self.own))
        rates = [rate**age for _, rate, _ in self.experts]
        sums, products_after = discounted(
            state.products if state else None, products, rates, finished
        )
        lead, width = self.groups[group], int(np.diff(self.groups)[group])
        advice = rows.advice[which]
        advice[fresh, :-1] = self.advise(sums, table[fresh, :-1], seen[fresh], pools[fresh], width)

        squares = np.c_[(error[scored, None] - advice[scored, :-1]) ** 2, np.ones(len(scored))]
        losses, losses_after = discounted(
            state.losses if state else None, totals(squares), [LOSS_MEMORY**age], finished
        )
        weights = expert_weights(losses[:, 0], width * np.sqrt(lead))
        advice[fresh, -1] = (advice[fresh, :-1] * weights[seen[fresh]]).sum(axis=1)
        rows.advice[which] = advice

        gain = totals((error**2 - (error - advice[:, -1]) ** 2)[scored, None])
        gains, gains_after = discounted_gains(
            state.gains if state else None,
            gain,
            [rate**age for rate in GAIN_MEMORIES],
            LOSS_MEMORY**age,
            finished,
        )
        # Long forecasts overlap the next block's, unless cutoffs are sparse.
        density = np.minimum(losses[:, 0, -1] / (gains[:, 0, 2] + 1e-9) / self.block, 1)
        overlap = np.clip(density * lead / self.block, 1, 4)[:, None]
        shifts = trust(gains, overlap)[seen] * advice[:, -1] * rows.scale[rows.origin[which]]
        return Learner(products_after, losses_after, gains_after), shifts

    def columns(self, kind: str, count: int) -> np.ndarray:
        return {
            "ar": np.r_[0, FEW - 2 + np.arange(self.order)].astype(int),
            "few": np.arange(FEW),
            "all": np.arange(count),
        }[kind]

    def advise(
        self, sums: np.ndarray, x: np.ndarray, seen: np.ndarray, pools: np.ndarray, width: int
    ) -> np.ndarray:
        """Return each expert's correction, from the pool's sums and then from the series' own."""
        advice, count = [], sums.shape[2]
        for chosen in (0 * pools, pools)[: 1 + bool(self.own)]:
            needed, back = np.unique(seen * count + chosen, return_inverse=True)
            for expert, (kind, _, ridge) in enumerate(self.experts):
                used = self.columns(kind, x.shape[1])
                coefficients = ridge_solution(
                    sums[needed // count, expert, needed % count], used, ridge * width
                )
                advice.append(
                    np.einsum("ij,ij->i", x if kind == "all" else x[:, used], coefficients[back])
                )
        return np.stack(advice, axis=1)

    def autoregression(self) -> tuple[np.ndarray, float]:
        """Return the bias and alpha at the shortest lead, and the trust in the head there.

        The order is the best by Hannan and Quinn's criterion, unless it is fixed.
        """
        if not self.learners:
            return np.zeros(1), 0.0
        learner = self.learners[min(self.learners, key=int)]
        sums = learner.products[0][0, 0] + learner.products[1][0]
        count, fits = max(sums[0, 0], 16), []
        for order in [self.order] if self.fixed else range(self.order + 1):
            used = self.columns("ar", 0)[: order + 1]
            found = ridge_solution(sums[None], used, 1e-3)[0]
            loss = max(sums[-1, -1] - found @ sums[used, -1], 0) + 1e-12
            fits.append((count * np.log(loss) + 2 * order * np.log(np.log(count)), found))
        return min(fits, key=lambda fit: fit[0])[1], float(trust(learner.gains[0][None], 1)[0])


def block_products(
    table: np.ndarray, place: np.ndarray, pools: np.ndarray, blocks: int, own: int
) -> np.ndarray:
    """Return (blocks, 1 + own, d, d): X'X of all series, then of each one."""
    cells = place * (1 + own) + pools
    order = np.argsort(cells, kind="stable")
    products = np.zeros((blocks * (1 + own), table.shape[1], table.shape[1]))
    table, cells = table[order], cells[order]
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    for cell, start, stop in zip(
        cells[starts].tolist(), starts.tolist(), [*starts[1:], len(cells)], strict=False
    ):
        products[cell] = table[start:stop].T @ table[start:stop]
    by_block = products.reshape(blocks, 1 + own, *products.shape[1:])
    by_block[:, 0] = by_block.sum(axis=1)
    return by_block


def discounted(
    before: Tally | None, totals: np.ndarray, rates: Sequence[float], finished: int
) -> tuple[np.ndarray, Tally]:
    """Return (finished + 1, rates, ...): the discounted sums at first and after each block."""
    history = np.zeros((finished + 1, len(rates), *totals.shape[1:]))
    if before is not None:
        history[0] = before[0]
        totals[:1] += before[1]
    if totals[:1].size > 100:  # a loop over blocks is quicker than a filter over so many columns
        kept = np.reshape(rates, (-1, *[1] * (totals.ndim - 1)))
        for block in range(finished):
            history[block + 1] = kept * history[block] + totals[block]
    elif finished:
        for k, rate in enumerate(rates):
            history[1:, k] = lfilter([1], [1, -rate], totals[:finished], 0, rate * history[:1, k])[
                0
            ]
    return history, (history[-1].copy(), totals[finished:].sum(axis=0))


def discounted_gains(
    before: Tally | None, gain: np.ndarray, rates: Sequence[float], loss_rate: float, finished: int
) -> tuple[np.ndarray, Tally]:
    """As `discounted`, with the squares of whole blocks' gains and their count beside."""
    sums, after = discounted(before and (before[0][:, :1], before[1]), gain, rates, finished)
    earlier = before and (before[0][:, 1:2], np.zeros(1))
    squares = discounted(earlier, gain**2, np.square(rates).tolist(), finished)[0]
    earlier = before and (before[0][:1, 2:], np.zeros(1))
    blocks = discounted(earlier, np.ones_like(gain), [loss_rate], finished)[0]
    both = np.concatenate([sums, squares, np.broadcast_to(blocks, sums.shape)], axis=2)
    return both, (both[-1].copy(), after[1])


def ridge_solution(sums: np.ndarray, used: np.ndarray, ridge: float) -> np.ndarray:
    """Solve each (d + 1, d + 1) for its last column, as if `ridge` more rows had no error."""
    gram = sums[:, used[:, None], used]
    diagonal = np.einsum("ijj->ij", gram)
    diagonal += ridge * (diagonal / np.maximum(sums[:, :1, 0], 1e-9) + 0.05)
    return np.linalg.solve(gram, sums[:, used, -1:])[..., 0]


def expert_weights(losses: np.ndarray, overlap: float) -> np.ndarray:
    """Return exponential weights from (blocks, advisers + 1): sums of squares, then the count."""
    least = losses[:, :-1].min(axis=1, keepdims=True)
    excess = (losses[:, :-1] - least) * losses[:, -1:] / (least + 1e-12)
    weights = np.exp(-0.25 * excess / overlap)
    return weights / weights.sum(axis=1, keepdims=True)


def trust(gains: np.ndarray, overlap: np.ndarray | float) -> np.ndarray:
    """Return 0 to 1 by the t statistic of the long record. A bad recent record takes it away."""
    long, short = (gains[..., 0] / np.sqrt(overlap * gains[..., 1] + 1e-12)).T
    return np.clip((np.maximum(long, short - 1) - 0.5) / 1.2, 0, 1) * np.clip(short + 2, 0, 1)
