"""A corrector's intervals: quantiles of the latest scores that were known at each cutoff.

Another tool's forecasts come at any origins and leads, in any order, so there is no one sequence
of hits and misses to adapt a coverage to. The scores themselves are kept up to date instead.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.scores import reaches

KEPT_SCORES = 1_000  # of each group
# The first lead of each group that shares its scores. Stored scores carry their group's number.
SCORE_GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96]


def group_of(leads: pd.Series) -> IntArray:
    return np.searchsorted(SCORE_GROUPS, leads.to_numpy(), side="right") - 1


def rolling_widths(scores: pd.DataFrame, rows: pd.DataFrame, levels: Sequence[float]) -> Array:
    """Return (2, rows, levels): how far each interval reaches below and above its forecast.

    `scores` has ds, group and score; `rows` has cutoff, lead and scale.
    """
    tails = (1 - np.array(levels) / 100) / 2
    widths = np.full((2, len(rows), len(levels)), np.nan)
    if scores.empty:
        return widths
    by_group = {group: part[["ds", "score"]] for group, part in scores.groupby("group")}
    scored_groups = np.array(list(by_group))
    for (group, cutoff), places in rows.groupby([group_of(rows.lead), rows.cutoff]).indices.items():
        nearest = scored_groups[np.abs(scored_groups - group).argmin()]
        lent = by_group[nearest]
        known = lent.score.to_numpy()[lent.ds.to_numpy() <= cutoff][-KEPT_SCORES:]
        if len(known):
            growth = np.sqrt(max(SCORE_GROUPS[group] / SCORE_GROUPS[nearest], 1))  # a walk's
            widths[:, places] = growth * reaches(known, tails)[:, None]
    return np.maximum(widths * rows.scale.fillna(0).to_numpy()[:, None], 0)
