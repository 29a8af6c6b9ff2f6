"""Find the days of the year and of the month on which a series departs from its level.

Places are taken greedily, as in matching pursuit (Mallat and Zhang 1993). Each is then tested
against the tail of what is left, so that offers and typos which coincide by chance make no shape.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from datamodules.numerics.arrays import Array, IntArray, robust_deviation
from datamodules.series.calendar.places import NOWHERE, WEEK_SLOTS

MOST_PLACES = 150
CLIP = 3.0  # deviations; one wild row cannot make a place a candidate
CANDIDATE = 3.3  # the t statistic of the clipped rows
FALSE_PLACES = 0.02  # in a year of independent noise, about
SMALLEST_EFFECT = 0.75  # deviations; less is not worth a shape, however sure
SMOOTHER = 0.7  # the moves into and out of the places must shrink to this share
LOWEST_FACTOR = 1e-3


@dataclass(frozen=True)
class Candidate:
    places: IntArray  # several, where the rows cannot tell them apart
    departures: Array  # of its rows
    effect: float


def without(departures: Array, effect: Array | float, multiplies: bool) -> Array:
    """Departures are shares of the level if the effect multiplies, and differences if it adds."""
    if not multiplies:
        return departures - effect
    return np.where(effect < -0.9, np.nan, (1 + departures) / np.maximum(1 + effect, 0.1) - 1)


def as_table(effects: Array, multiplies: bool) -> Array:
    return np.log(np.maximum(1 + effects, LOWEST_FACTOR)) if multiplies else effects


def as_effects(sums: Array, multiplies: bool) -> Array:
    return np.expm1(sums) if multiplies else sums


def consensus(departures: Array, deviation: float) -> float:
    """Return a mean that no single row can pull far."""
    nearest_zero = departures[np.abs(departures).argmin()]
    middle = float(np.median(departures) if len(departures) > 2 else nearest_zero)
    reach = CLIP * deviation + abs(middle) / 2
    return float(departures.clip(middle - reach, middle + reach).mean())


def best_candidate(left: Array, places: IntArray, deviation: float) -> Candidate | None:
    known = ~np.isnan(left)
    flat = places[known].ravel()
    scores = np.repeat(left[known] / deviation, places.shape[1])
    counts = np.bincount(flat, minlength=WEEK_SLOTS)
    roots = np.sqrt(np.maximum(counts, 1))
    sure = np.abs(np.bincount(flat, scores.clip(-CLIP, CLIP), WEEK_SLOTS)) / roots > CANDIDATE
    sure[NOWHERE] = False
    if not sure.any():
        return None
    gains = np.abs(np.bincount(flat, scores, WEEK_SLOTS)) / roots * sure
    tied = np.flatnonzero(gains >= gains.max() * (1 - 1e-9))
    rows = known & (places == tied[0]).any(axis=1)
    same_rows = [p for p in tied if np.array_equal(known & (places == p).any(axis=1), rows)]
    return Candidate(np.array(same_rows), left[rows], consensus(left[rows], deviation))


def chance_of(candidate: Candidate, noise: Array) -> float:
    """Return how likely it is that all its rows, or half of them, stray so far by chance."""
    side = np.sign(candidate.effect)
    ranked = np.sort(side * candidate.departures)[::-1]
    hits = np.array([len(ranked), len(ranked) // 2 + 1])
    tails = (np.sum(side * noise >= ranked[hits - 1, None], axis=1) + 1) / (len(noise) + 1)
    return float(bdtrc(hits - 1, len(ranked), tails).min())


def sharp_table(departures: Array, places: IntArray, multiplies: bool, rows_a_year: float) -> Array:
    """Return the table of effects by place, for rows (rows,) with these places (rows, k)."""
    table = np.zeros(WEEK_SLOTS)
    deviation = robust_deviation(departures)
    left = departures.copy()
    candidates: list[Candidate] = []
    while len(candidates) < MOST_PLACES and deviation > 0:
        candidate = best_candidate(left, places, deviation)
        if candidate is None or (candidates and candidate.places[0] == candidates[-1].places[0]):
            break
        candidates.append(candidate)
        rows = (places == candidate.places[0]).any(axis=1)
        left[rows] = without(left[rows], candidate.effect, multiplies)
    if not candidates:
        return table
    noise = left[~np.isnan(left)]
    for candidate in candidates:
        sure = chance_of(candidate, noise) < FALSE_PLACES / rows_a_year
        if sure and abs(candidate.effect) > SMALLEST_EFFECT * deviation:
            # As James and Stein would, by the share of its square that noise accounts for.
            kept = 1 - deviation**2 / len(candidate.departures) / candidate.effect**2
            effect = candidate.effect * (kept if candidate.effect > -0.9 or not multiplies else 1)
            table[candidate.places] += as_table(np.array(effect), multiplies) / len(
                candidate.places
            )
    return table if smooths(departures, table[places].sum(axis=1), multiplies) else 0 * table


def smooths(departures: Array, sums: Array, multiplies: bool) -> bool:
    """Say whether the shape explains the moves at its edges. A wandering level has no edges."""
    edges = np.diff(sums) != 0
    before = np.abs(np.diff(departures))[edges]
    after = np.abs(np.diff(departures - as_effects(sums, multiplies)))[edges]
    return bool(np.nansum(after) < SMOOTHER * np.nansum(before))
