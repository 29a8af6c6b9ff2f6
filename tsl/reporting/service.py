"""What the report says of a run in service: how its published forecasts did, and what to do."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import some
from tsl.evaluation.findings import number, percent
from tsl.pipeline.serving.monitoring import Monitor, scores_of
from tsl.reporting.results import Results

MOST_WATCHED = 20  # series in the table of those that need a look
# A refit pays once the model alone has this much more error than the published forecasts,
OUTDATED = 1.2
FEWEST_TIMES = 8  # over at least so many times;
GROWTH = 0.5  # or once the history has grown by this share, as in the leaderboard's fresh protocol.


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
        tested = self.results.metrics.get("horizon", {}).get("test", {}).get("wape")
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
        monitor = self.monitor
        rows = monitor.rows
        recent = rows[(rows.cutoff >= self.fitted_until) & (rows.ds >= monitor.recent_from)]
        scores = scores_of(monitor.sums_by(recent, np.zeros(len(recent), int)))
        way = "give the whole history to tsl forecast --refit"
        if recent.ds.nunique() >= FEWEST_TIMES:
            published, alone = scores.wape.iloc[0], scores.wape_alone.iloc[0]
            if alone > OUTDATED * published:
                return (
                    f"A refit would pay: lately the model alone had a WAPE of {percent(alone)}, "
                    f"which the heads brought to {percent(published)}; {way}."
                )
        (steps,) = self.steps_since_fit(monitor.ends.time.max(keepdims=True))
        growth = steps / np.median(self.results.histories.rows.lengths)
        if growth >= GROWTH:
            return f"A refit would pay: the history has grown by {growth:.0%} since the fit; {way}."
        return "Nothing calls for a refit yet."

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
