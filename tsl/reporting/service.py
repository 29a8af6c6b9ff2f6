"""What the report says of a run in service: how its published forecasts did, and what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import some
from tsl.evaluation.findings import number, percent
from tsl.pipeline.serving.monitoring import Monitor
from tsl.pipeline.serving.tally import scores_of, sums_of
from tsl.reporting.results import Results

MOST_WATCHED = 20  # series in the table of those that need a look
# Of the history. Once it has doubled, a refit gains about 5% on the leaderboard's tasks. Soon after
# a change it gains nothing, since most of its rows are from before that.
GROWTH = 0.5
LARGE_GAIN = 1.2  # the error of the model alone, over the published forecasts'


@dataclass(frozen=True)
class Service:
    monitor: Monitor
    results: Results

    @cached_property
    def fitted_until(self) -> int:
        return int(self.results.histories.rows.values.time.max())

    def steps_since_fit(self, times: np.ndarray) -> np.ndarray:
        clock = self.monitor.schema.clock
        return clock.steps_between(np.full(len(times), self.fitted_until), times)

    @cached_property
    def watched(self) -> pd.DataFrame:
        table = self.monitor.table
        return table[table.status != "ok"]

    @property
    def verdict(self) -> list[str]:
        return [self.performance, self.attention, self.refit_advice]

    @property
    def performance(self) -> str:
        monitor = self.monitor
        latest = monitor.schema.clock.label(monitor.ends.time.max())
        overall = monitor.overall
        if not overall.scored:
            return (
                f"Updated up to {latest}. No published forecast has an actual yet; tsl forecast "
                "--save publishes them, as does predict(publish=True)."
            )
        tested = self.results.metrics["horizon"]["test"]["wape"]
        beside = "" if tested is None else f" (backtest: {percent(tested)})"
        return (
            f"Up to {latest}, {overall.scored:,.0f} published forecasts had a WAPE of "
            f"{percent(overall.wape)}{beside} and a bias of {percent(overall.bias, signed=True)}. "
            f"Their {monitor.level:g}% intervals covered {percent(overall.coverage)}."
        )

    @property
    def attention(self) -> str:
        count = len(self.watched)
        if not count:
            return "No series needs a look."
        need = "needs" if count == 1 else "need"
        names = some(self.watched.unique_id, 5)
        return f"{count:,} of {len(self.monitor.table):,} series {need} a look: {names}."

    @property
    def refit_advice(self) -> str:
        (steps,) = self.steps_since_fit(self.monitor.ends.time.max(keepdims=True))
        growth = steps / np.median(self.results.histories.rows.lengths)
        if growth >= GROWTH:
            advice = (
                f"A refit would pay: the history has grown by {growth:.0%} since the fit. Run tsl "
                "forecast with --refit."
            )
        else:
            advice = (
                f"A refit would gain little yet: it pays once the history has grown by "
                f"{GROWTH:.0%}, and it has by {growth:.0%}."
            )
        return f"{self.heads_gain} {advice}".strip()

    @property
    def heads_gain(self) -> str:
        """Return "" unless the heads are making up for much."""
        monitor = self.monitor
        rows = monitor.rows
        recent = rows[(rows.cutoff >= self.fitted_until) & (rows.ds >= monitor.recent_from)]
        scores = scores_of(sums_of(recent, np.zeros(len(recent), int), monitor.level))
        if not (scores.wape_alone > LARGE_GAIN * scores.wape).any():
            return ""
        return (
            f"Lately the model alone had a WAPE of {percent(scores.wape_alone.iloc[0])}, which the "
            f"heads brought to {percent(scores.wape.iloc[0])}."
        )

    @property
    def watch_table(self) -> list[list[str]]:
        rows = [["series", "status", "volume", "WAPE", "bias", "reason"]]
        for row in self.watched.head(MOST_WATCHED).itertuples():
            shares = [percent(row.wape), percent(row.bias, signed=True)]
            rows.append([row.unique_id, row.status, number(row.volume), *shares, row.reason])
        return rows if len(rows) > 1 else []

    def in_order(self, ids: Sequence[str]) -> list[str]:
        """Return them worst first, and the retired last."""
        ranks = {name: rank for rank, name in enumerate(self.monitor.table.unique_id)}
        return sorted(ids, key=lambda name: ranks.get(name, len(ranks)))
