"""The sums that the scores of published forecasts are ratios of."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import IntArray
from tsl.pipeline.serving.state import EARLIEST

MOST_TIMES = 1_000  # the latest; TensorBoard would show no more
ROUNDING = 1e-12  # of a sum, which is all that is left once its rows are taken off again


def sums_of(rows: pd.DataFrame, groups: pd.Series | IntArray, level: float) -> pd.DataFrame:
    """A forecast of an earlier training may lack the bounds at this level."""
    low, high = rows[f"lo-{level:g}"], rows[f"hi-{level:g}"]
    sums = {
        "scored": 1.0,
        "volume": rows.y.abs(),
        "missed": (rows.forecast - rows.y).abs(),
        "over": rows.forecast - rows.y,
        "bounded": 1.0 * low.notna(),
        "covered": 1.0 * rows.y.between(low, high),
        "missed_alone": (rows.backbone - rows.y).abs(),
    }
    return pd.DataFrame(sums).groupby(groups).sum()


def scores_of(sums: pd.DataFrame) -> pd.DataFrame:
    """The bias is positive where the forecasts were too high. `wape_alone` is without any head."""
    volume = sums.volume.where(sums.volume > 0)
    scores = {
        "scored": sums.scored.astype(int),
        "volume": sums.volume,
        "wape": sums.missed / volume,
        "bias": sums.over / volume,
        "coverage": sums.covered / sums.bounded.where(sums.bounded > 0),
        "wape_alone": sums.missed_alone / volume,
    }
    return pd.DataFrame(scores).astype({name: float for name in scores if name != "scored"})


@dataclass(frozen=True)
class Tally:
    """Of the forecasts of times before `until`. Each table has a `group` and its sums."""

    until: int = EARLIEST
    by_series: ArrayTable = field(default_factory=ArrayTable)
    by_time: ArrayTable = field(default_factory=ArrayTable)

    def plus(self, rows: pd.DataFrame, level: float, sign: int = 1) -> "Tally":
        if not len(rows):
            return self
        by_series = together(self.by_series, sign * sums_of(rows, rows.unique_id, level))
        by_time = together(self.by_time, sign * sums_of(rows, rows.ds, level))
        return Tally(self.until, stored(by_series), stored(by_time.tail(MOST_TIMES)))


def together(earlier: ArrayTable, sums: pd.DataFrame) -> pd.DataFrame:
    if not len(earlier):
        return sums
    before, added = earlier.to_frame().set_index("group").align(sums, fill_value=0.0)
    total = (before + added).sort_index().rename_axis(None)
    return total.mask(total.abs().le(ROUNDING * before.abs().reindex(total.index)), 0.0)


def stored(sums: pd.DataFrame) -> ArrayTable:
    group = np.array(sums.index.tolist(), np.int64 if sums.index.dtype.kind == "i" else object)
    return ArrayTable(group=group, **{name: sums[name].to_numpy(float) for name in sums})
