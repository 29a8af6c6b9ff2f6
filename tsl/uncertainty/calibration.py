"""What a panel's scored errors teach: their scale, their lean and their shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from tsl.uncertainty.evidence import ErrorEvidence, OwnQuantiles
from tsl.uncertainty.planned import PlanTerms
from tsl.uncertainty.quantiles import stretched
from tsl.uncertainty.regression import (
    LEAN_PRIORS,
    SCALE_PRIORS,
    SWITCH_DEVIATION,
    NormalPrior,
    lean_coefficients,
    scale_coefficients,
    tail_coefficients,
)
from tsl.uncertainty.shape import NORMAL_SCORES, shape_of
from tsl.uncertainty.spread import Spread

MOST_CASES = 6_000
OVERLAP_POWER = 0.75  # forecasts of horizon ** this many rows in a row count as one
OWN_WITHIN = 2.0  # a model's own quantiles are believed within this factor of the scale
WHOLE_RISE = 2.0  # scales, by which a rise has most of its effect
MEDIAN = np.zeros(1)  # as a normal score

Ahead = Callable[[Array], Array]


def one_each(by_step: Array) -> Array:
    """For steps that are each a forecast of its own."""
    return by_step[:, None]


@dataclass(frozen=True)
class ErrorSource:
    """How far a kind of forecaster is believed."""

    own_share: float  # of its own quantiles, if it has any
    stretch: float  # of those about their median
    worth: float  # of a scored error, for the forecasts to come
    follows: float = 1.0  # how far its quantiles follow errors that have left them behind


# Quantiles that were learnt on the training rows are too narrow.
TRAINED = ErrorSource(own_share=0.4, stretch=1.4, worth=2.0)
# `auto` has stretched its members', and has chosen its weights on the rows that are scored.
COMBINED = ErrorSource(own_share=0.5, stretch=0.95, worth=0.3)
# It never saw these rows, has learnt from far more, and reads the latest rows itself.
PRETRAINED = ErrorSource(own_share=1.0, stretch=1.0, worth=0.1, follows=0.25)
# Another tool does not change when its errors have been scored, as a model that catches up does.
GIVEN = ErrorSource(own_share=0.0, stretch=1.0, worth=3.0)


@dataclass(frozen=True)
class Cases:
    """Scored steps of forecasts."""

    evidence: ErrorEvidence  # (cases, 1)
    errors: Array  # (cases,)
    future: Array  # (cases, columns)
    series: IntArray
    times: IntArray

    @property
    def independent(self) -> float:
        """Series share their shocks, so the distinct times count as much as the distinct rows."""
        if not len(self.errors):
            return 0.0
        times, places = np.unique(self.times, return_inverse=True)
        rows = np.unique(self.series * len(times) + places)
        # Only that part of an error lasts from row to row which comes from wandering.
        lasting = 1 - np.exp(-2 * self.evidence.terms["growth"].mean())
        overlap = 1 + lasting * (self.evidence.lead.max() ** OVERLAP_POWER - 1)
        return np.sqrt(len(rows) * len(times)) / overlap


@dataclass(frozen=True)
class ScaleRegression:
    coefficients: dict[str, float]
    of_switches: Array


@dataclass(frozen=True)
class Calibration:
    plan: PlanTerms
    scale: ScaleRegression  # of the logarithm of the mean absolute error, over the first scale
    lean: dict[str, float]  # of the median error, in scales
    tilts: Array  # for each switch, the log factor of the upper tail
    shape: Array  # (leads, GRID), in scales
    own_share: float
    stretch: Array  # (leads,)
    follows: float  # see `ErrorSource`

    def spread(self, evidence: ErrorEvidence, future: Array, ahead: Ahead = one_each) -> Spread:
        """`future` is (steps, columns), and `ahead` takes (steps,) to (origins, horizon)."""
        places = np.minimum(evidence.lead, len(self.shape)).astype(np.intp) - 1
        terms = evidence.terms | {"constant": np.ones(1), "lead": np.log(places + 1)}
        logs = weighted_sum(terms, self.scale.coefficients)
        widening: Array = np.ones((1, 1))
        tilt = None
        if future.size:
            switches = self.plan.switched_on(future)
            logs += ahead(switches @ self.scale.of_switches)
            widening = ahead(self.plan.widening(future))
            tilt = ahead(switches @ self.tilts) if self.tilts.any() else None
        scale = evidence.first_scale * np.exp(logs)
        return Spread(
            scale=scale * widening,
            lean=weighted_sum(lean_terms(evidence, scale), self.lean) / widening,
            shape=self.shape,
            places=places,
            own=None if evidence.own is None else self.own_scores(evidence.own, scale, places),
            own_share=self.own_share,
            tilt=tilt,
        )

    def own_scores(self, own: OwnQuantiles, scale: Array, places: IntArray) -> Array:
        """Return the model's own quantiles in scales, or NaN where it has none."""
        stretch = self.stretch[places]
        sizes = own.scale * np.exp(self.follows * own.news) / scale
        believed = np.clip(sizes * stretch, 1 / OWN_WITHIN, OWN_WITHIN) / stretch
        factors = believed / np.where(own.promised > 0, own.promised, np.nan)
        return stretched(own.offsets, stretch[..., None]) * factors[..., None]


def weighted_sum(terms: dict[str, Array], coefficients: dict[str, float]) -> Array:
    """The terms that are the same for all steps come first, which saves passes."""
    total = np.zeros((1, 1))
    for name in sorted(terms, key=lambda name: terms[name].shape[-1]):
        total = total + coefficients.get(name, 0.0) * terms[name]
    return total


def lean_terms(evidence: ErrorEvidence, scale: Array) -> dict[str, Array]:
    rise = np.tanh(evidence.rise / (WHOLE_RISE * scale))
    return {"sign": evidence.sign, "rise": rise}


def calibrated(cases: Cases, plan: PlanTerms, source: ErrorSource) -> Calibration:
    """Fit the scale, the lean, the tails and the shape in turn, each to what the others leave."""
    evidence = cases.evidence
    worth = source.worth * cases.independent
    leads = np.arange(1, evidence.lead.max(initial=1) + 1)
    switches = plan.switched_on(cases.future)
    # What a switch does is the same in any period, and for the model that has caught up.
    switch_prior = NormalPrior(0.0, SWITCH_DEVIATION / np.sqrt(min(source.worth, 1)))
    calibration = Calibration(
        plan=plan,
        scale=scale_regression(cases, switches, worth, switch_prior),
        lean={},
        tilts=np.zeros(switches.shape[1]),
        shape=np.zeros((len(leads), len(NORMAL_SCORES))),
        own_share=0.0 if evidence.own is None else source.own_share,
        stretch=np.full(len(leads), source.stretch),
        follows=source.follows,
    )
    # No model's own quantiles allow for a lean, so each error counts at least once for that.
    lean = lean_regression(calibration, cases, max(worth, cases.independent))
    calibration = replace(calibration, lean=lean)
    scores = scores_left(calibration.spread(evidence, cases.future), cases, MEDIAN)[:, 0]
    calibration = replace(
        calibration, tilts=tail_coefficients(switches, scores, switch_prior, worth)
    )
    left = scores_left(calibration.spread(evidence, cases.future), cases, NORMAL_SCORES)
    shape = shapes_by_lead(left, evidence.lead[:, 0], leads, 1 - calibration.own_share, worth)
    return replace(calibration, shape=shape)


def scores_left(spread: Spread, cases: Cases, normal_scores: Array) -> Array:
    """Return (cases, normal scores): each score, less the quantile that it has there so far."""
    scores = cases.errors[:, None] / spread.scale - spread.lean
    left = scores[..., None] / spread.tail_factors(normal_scores) - spread.in_scales(normal_scores)
    return left[:, 0]


def scale_regression(
    cases: Cases, switches: Array, worth: float, switch_prior: NormalPrior
) -> ScaleRegression:
    """The first scale is that of the mean step, so the lead and the switches are centred."""
    evidence = cases.evidence
    leads = evidence.lead[:, 0]
    usual_lead = np.sum(np.log(leads) / leads) / max(np.sum(1 / leads), 1e-9)
    usual_switches = switches.sum(axis=0) / max(len(switches), 1)
    terms: dict[str, Array] = {"constant": np.ones(len(leads)), "lead": np.log(leads) - usual_lead}
    terms |= {name: values[:, 0] for name, values in evidence.terms.items()}
    fitted = scale_coefficients(
        terms=np.column_stack([*terms.values(), switches - usual_switches]),
        errors=cases.errors / evidence.first_scale[:, 0],
        priors=[SCALE_PRIORS[name] for name in terms] + [switch_prior] * switches.shape[1],
        worth=worth,
    )
    coefficients = dict(zip(terms, fitted.tolist(), strict=False))
    of_switches = fitted[len(terms) :]
    coefficients["constant"] -= coefficients["lead"] * usual_lead + of_switches @ usual_switches
    return ScaleRegression(coefficients, of_switches)


def lean_regression(calibration: Calibration, cases: Cases, worth: float) -> dict[str, float]:
    spread = calibration.spread(cases.evidence, cases.future)
    scores = scores_left(spread, cases, MEDIAN)[:, 0]
    terms = lean_terms(cases.evidence, spread.scale)
    priors = [LEAN_PRIORS[name] for name in terms]
    fitted = lean_coefficients(np.hstack(list(terms.values())), scores, priors, worth)
    return dict(zip(terms, fitted.tolist(), strict=True))


def shapes_by_lead(left: Array, of_cases: Array, leads: Array, share: float, worth: float) -> Array:
    """Return (leads, GRID), between the shape of the near half of the cases and the far half's."""
    if len(np.unique(of_cases)) < 2:
        return np.tile(shape_of(left, share, worth), (len(leads), 1))
    is_far = of_cases > of_cases.mean()
    halves = (~is_far, is_far)
    # One may be a handful of cases, as when the only far leads are those across a gap.
    near, far = (shape_of(left[half], share, worth * min(2 * half.mean(), 1)) for half in halves)
    middles = [of_cases[half].mean() for half in halves]
    return near + np.interp(leads, middles, (0, 1))[:, None] * (far - near)
