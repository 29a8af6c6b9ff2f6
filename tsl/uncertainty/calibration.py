"""Calibrate the intervals on held-out errors, pooled over series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from datamodules.numerics.arrays import Array, at_most, observed
from datamodules.numerics.spans import Spans
from tsl.uncertainty.adapting import ConformalState
from tsl.uncertainty.circumstances import LEVELS, Circumstances
from tsl.uncertainty.conformal import COVERAGES, Calibration
from tsl.uncertainty.forecast import HeldOut
from tsl.uncertainty.quantiles import PROBABILITIES
from tsl.uncertainty.scores import reaches, score_quantiles
from tsl.uncertainty.spread import Spread, SpreadCourse
from tsl.uncertainty.stretch import MOST_ERRORS, TRAINED, Cases, Prior, fit_stretch

POWERS = (0.0, 0.5, 0.75)  # of the forecast's size that the spread may follow; counts have 0.5
MOST_SERIES = 1_000
MANY_ORIGINS = 1_000  # with fewer, the steps lend each other their scores
LARGEST_SCORE = 50
PRIOR_SCORES = 15  # a Student's t counts as this many independent scores
PRIOR_FREEDOM = 5
PRIOR_SCALE = 1.08  # gives that t a mean absolute value of about 1, as the scores have
PRIOR_GROWTH_WEIGHT = 3
SYMMETRY_SCORES = 50  # and a symmetric interval as this many
MOST_LEAN = 0.75  # part of the held-out errors' bias belongs to their period alone
SMALLEST_TAIL = 5e-4
OVERREACH = 30  # how fast an interval widens once more than full coverage is asked of it


def calibrate(
    held: HeldOut, period: int, levels: tuple[float, ...], prior: Prior = TRAINED
) -> tuple[Calibration, ConformalState]:
    """Return the calibration, and the series' state after their rows."""
    panel = held.panel
    sampled = np.array(at_most(range(len(panel)), MOST_SERIES), int)
    sample = held.take(sampled)
    skill = skill_of(sample, period)
    spread = Spread.start(panel.values.between(0, held.start), period, skill, panel.horizon)
    later = held.alone()
    course = spread.course(later.panel, later.forecast)
    rows = held.forecast.origins.spans.rows_of(sampled)
    of_sample = SpreadCourse(
        sample.forecast, course.scales[rows], course.sizes[rows], course.after.take(sampled)
    )
    calibration = calibration_of(sample, of_sample, levels, skill)
    if sample.forecast.offsets is not None:
        # As in `score_table`.
        independent = np.count_nonzero(~np.isnan(sample.errors)) / panel.horizon**1.5
        cases = cases_of(sample, of_sample.spreads(calibration.power), calibration)
        stretch = fit_stretch(cases, panel.horizon, independent, prior)
        calibration = replace(calibration, stretch=stretch)
    if panel and panel.future_columns:
        spreads = of_sample.spreads(calibration.power)
        widths = calibration.first_widths(spreads, sample.forecast.offsets, LEVELS)
        circumstances = Circumstances.of(panel).learnt(sample, widths)
        calibration = replace(calibration, circumstances=circumstances)
    return calibration, ConformalState.start(course.after, calibration)


def calibration_of(
    sample: HeldOut, course: SpreadCourse, levels: tuple[float, ...], skill: float
) -> Calibration:
    errors = sample.errors[sample.scored]
    origins = int((sample.panel.lengths - sample.start).sum())

    def cost(power: float) -> float:
        """Following the size at all has a small price."""
        return deviance(errors, course.spreads(power)[sample.scored]) + power / max(origins, 1)

    power = min(POWERS, key=cost)
    growth = float(course.after.growth.mean()) if sample.panel else 0.0
    scores = errors / course.spreads(power)[sample.scored]
    return Calibration(levels, score_table(scores, growth), power, skill)


def cases_of(sample: HeldOut, spreads: Array, calibration: Calibration) -> Cases:
    """Return some of the errors that have quantiles, in units of each series' spread."""
    offsets = sample.forecast.offsets
    assert offsets is not None
    sides = np.sign(PROBABILITIES - 0.5)
    below, above = calibration.scores_at((100 * np.abs(2 * PROBABILITIES - 1)).tolist())
    running = sides * np.where(sides < 0, below, above)
    random = np.random.default_rng(0)
    spans = sample.forecast.origins.spans
    origins, steps = np.nonzero(np.isfinite(sample.errors + offsets.sum(axis=-1)))
    known = Spans(np.bincount(spans.owner[origins], minlength=len(spans)))
    share = 1 + MOST_ERRORS // len(spans)
    by_series = known.split(np.arange(known.total))
    drawn = np.concatenate([random.permutation(cases)[:share] for cases in by_series])
    origins, steps = origins[drawn], steps[drawn]
    units = spans.means(spreads[:, 0])[spans.owner[origins], None]
    return Cases(
        errors=sample.errors[origins, steps] / units[:, 0],
        steps=steps,
        own=offsets[origins, steps] / units,
        running=spreads[origins, steps, None] * running[steps] / units,
    )


def skill_of(sample: HeldOut, period: int) -> float:
    """Return the usual one-step error against the naive forecast's."""
    panel = sample.panel
    naive = Spread.start(panel.values.between(0, sample.start), period, 1.0, 1).scale
    ratios = observed(sample.forecast.origins.spans.means(np.abs(sample.errors[:, 0])) / naive)
    rows = np.count_nonzero(~np.isnan(sample.forecast.one_step(panel)))
    prior = 1 / (1 + rows)  # a little weight on no skill keeps a few lucky errors in check
    return float((rows * np.median(ratios if len(ratios) else 1) + prior) / (rows + prior))


def deviance(errors: Array, spreads: Array) -> float:
    """Return that of a Laplace distribution, for each error."""
    known = ~np.isnan(errors)
    if not known.any():
        return 0.0
    mean_score = np.abs(errors / spreads)[known].mean()
    return np.log(mean_score + 1e-12) + np.log(spreads[known]).mean()


def step_sizes(scores: Array, growth: float) -> Array:
    """Return each step's mean absolute score, or a power of the step where scores are few."""
    steps = np.arange(1, scores.shape[1] + 1)
    counts = np.count_nonzero(~np.isnan(scores), axis=0)
    totals = np.nansum(np.abs(scores).clip(max=LARGEST_SCORE), axis=0)
    log_sizes = np.log((totals + 1) / (counts + 1))
    log_steps = np.log(steps)
    independent = counts / np.sqrt(steps)
    # The line starts at 1, the scale of a one-step error, and leans to the series' own growth.
    weighted = independent * log_steps
    slope = (weighted @ log_sizes + PRIOR_GROWTH_WEIGHT * growth) / (
        weighted @ log_steps + PRIOR_GROWTH_WEIGHT
    )
    share = independent / (independent + PRIOR_SCORES)
    return np.exp(share * log_sizes + (1 - share) * max(slope, 0) * log_steps)


def score_table(scores: Array, growth: float) -> Array:
    """Return (2, horizon, coverages): how far below and above the forecast an interval reaches."""
    horizon = scores.shape[1]
    sizes = step_sizes(scores, growth)
    tails = np.clip((1 - COVERAGES) / 2, SMALLEST_TAIL, None)
    student = PRIOR_SCALE * stdtrit(PRIOR_FREEDOM, 1 - tails)
    overreach = 1 + OVERREACH * np.maximum(COVERAGES - 1, 0)
    table = np.empty((2, horizon, len(COVERAGES)), np.float32)
    lending = len(scores) < MANY_ORIGINS
    empirical = Empirical.of(observed(scores / sizes), tails) if lending else None
    for step in range(horizon):
        own = empirical if lending else Empirical.of(observed(scores[:, step]) / sizes[step], tails)
        independent = np.count_nonzero(~np.isnan(scores[:, step])) / np.sqrt(step + 1)
        sides = blended_reaches(own, independent, student)
        growing = np.maximum.accumulate(np.maximum(sides, 0.02 * COVERAGES), axis=1)
        table[:, step] = sizes[step] * growing * overreach
    return table


class Empirical(NamedTuple):
    """How far some scores reach, at each tail."""

    sides: Array  # (2, tails): below and above
    symmetric: Array

    @classmethod
    def of(cls, scores: Array, tails: Array) -> "Empirical | None":
        if not len(scores):
            return None
        return cls(reaches(scores, tails), score_quantiles(np.abs(scores), 1 - 2 * tails))


def blended_reaches(scores: Empirical | None, independent: float, student: Array) -> Array:
    """Return (2, tails). As scores grow many: a Student's t, their sizes, then each side's own."""
    unknown_scale = np.sqrt(1 + 2 / (independent + 2))
    prior = np.tile(student * unknown_scale, (2, 1))
    if scores is None:
        return prior
    lean = MOST_LEAN * independent / (independent + SYMMETRY_SCORES)
    empirical = lean * scores.sides + (1 - lean) * scores.symmetric
    return prior + independent / (independent + PRIOR_SCORES) * (empirical - prior)
