"""A corrector's intervals: quantiles of the latest scores that were known at each cutoff.

Another tool's forecasts come at any origins and leads, in any order, so there is no one sequence
of hits and misses to adapt a coverage to. The scores themselves are kept up to date instead.
"""

from collections.abc import Sequence

import numpy as np

from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.scores import reaches

KEPT_SCORES = 1_000  # of each group
# The first lead of each group that shares its scores. Stored scores carry their group's number.
SCORE_GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96]


def group_of(leads: IntArray) -> IntArray:
    return np.searchsorted(SCORE_GROUPS, leads, side="right") - 1


def latest_scores(scores: ArrayTable) -> ArrayTable:
    kept = np.zeros(len(scores), bool)
    for rows in scores.groups(["group"]):
        kept[rows[-KEPT_SCORES:]] = True
    return scores[kept]


def rolling_widths(scores: ArrayTable, rows: ArrayTable, levels: Sequence[float]) -> Array:
    """Return (2, rows, levels): how far each interval reaches below and above its forecast.

    `scores` has ds, group and score; `rows` has cutoff, lead and scale.
    """
    tails = (1 - np.array(levels) / 100) / 2
    widths = np.full((2, len(rows), len(levels)), np.nan)
    if not len(scores):
        return widths
    by_group = {scores.group[part[0]]: scores[part] for part in scores.groups(["group"])}
    scored_groups = np.array(list(by_group))
    rows = rows.assign(group=group_of(rows.lead))
    for places in rows.groups(["group", "cutoff"]):
        group = rows.group[places[0]]
        nearest = scored_groups[np.abs(scored_groups - group).argmin()]
        lent = by_group[nearest]
        known = lent.score[lent.ds <= rows.cutoff[places[0]]][-KEPT_SCORES:]
        if len(known):
            growth = np.sqrt(max(SCORE_GROUPS[group] / SCORE_GROUPS[nearest], 1))  # a walk's
            widths[:, places] = growth * reaches(known, tails)[:, None]
    return np.maximum(widths * np.nan_to_num(rows.scale)[:, None], 0)
