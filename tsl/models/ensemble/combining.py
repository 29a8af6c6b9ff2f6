"""From fitted members and their held-out errors to an `Ensemble`.

The cheap members are weighed at many origins. Their average is then weighed against the costly
members in the same way, at the few origins that those can afford.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from datamodules.numerics.arrays import Array
from tsl.models.ensemble.evidence import Evidence, Scored, ValidationSample
from tsl.models.ensemble.members import Member, Size
from tsl.models.ensemble.model import Ensemble
from tsl.models.interface import Model
from tsl.uncertainty.calibration import TRAINED

# A member stays if it earns this weight, and so much more for each second that it costs.
SMALLEST_WEIGHT = 0.035
WEIGHT_PER_SECOND = 0.003
DEAREST = 10  # seconds; a member that was admitted may cost more on all rows


@dataclass(frozen=True)
class FittedMember:
    member: Member
    model: Model
    scored: Scored | None = None
    on_time: bool = True  # or it kept the parameters that it had


def evidence_of(members: Sequence[FittedMember], sample: ValidationSample) -> Evidence:
    scored = [fitted.scored for fitted in members if fitted.scored]
    return Evidence.of(scored, sample.independent_forecasts(), TRAINED.stretch)


def weighed(members: Sequence[FittedMember], evidence: Evidence, size: Size) -> Ensemble:
    """Weigh the members, and drop those that add too little for what they cost."""
    rows = [fitted.member for fitted in members]
    weights = evidence.weights(np.array([member.prior(size) for member in rows]))
    seconds = np.minimum([member.seconds(size) for member in rows], DEAREST)
    kept = weights >= np.minimum(SMALLEST_WEIGHT + WEIGHT_PER_SECOND * seconds, weights.max())
    losses = evidence.losses_alone()
    names = [member.name for member in rows]
    models = {fitted.member.name: fitted.model for fitted in compress(members, kept)}
    weights = weights[kept] / weights[kept].sum()
    evidence = evidence.among(kept)
    return Ensemble(
        members=models,
        weights=np.tile(weights, (size.horizon, 1)),
        losses=dict(zip(names, (losses / losses.min()).tolist(), strict=True)),
        stretches=dict.fromkeys(models, evidence.stretch(weights)),
        evidence=evidence,
    )


def weighed_with_costly(
    cheap: Ensemble, costly: Sequence[FittedMember], sample: ValidationSample
) -> Ensemble:
    """Return the ensemble with the costly members too."""
    assert cheap.evidence is not None
    scored = [sample.scored(model) for model in (cheap, *(fitted.model for fitted in costly))]
    evidence = Evidence.of(scored, sample.independent_forecasts(), 1.0)
    shares = evidence.weights(np.array([1.0, *(fitted.member.priors[0] for fitted in costly)]))
    # Their losses are on other rows, so they are put on the same scale by the average's.
    average, *others = evidence.losses_alone()
    average_then = cheap.evidence.loss(cheap.weights[0])[0] / cheap.evidence.losses_alone().min()
    losses = {
        fitted.member.name: float(loss / average * average_then)
        for fitted, loss in zip(costly, others, strict=True)
    }
    return joined(cheap, costly, shares[1:], losses)


def joined_as_before(cheap: Ensemble, costly: Sequence[FittedMember], before: Ensemble) -> Ensemble:
    weights = dict(zip(before.members, before.weights[0], strict=True))
    names = [fitted.member.name for fitted in costly]
    rescaled = 1 / min(before.losses[name] for name in cheap.members)
    losses = {name: before.losses[name] * rescaled for name in names}
    return joined(cheap, costly, np.array([weights[name] for name in names]), losses)


def joined(
    cheap: Ensemble, costly: Sequence[FittedMember], shares: Array, losses: dict[str, float]
) -> Ensemble:
    """Return the ensemble in which the costly members have these shares."""
    kept = shares >= SMALLEST_WEIGHT
    models = {fitted.member.name: fitted.model for fitted in compress(costly, kept)}
    # The cheap members always keep a share, since they alone forecast in an update.
    shares = shares[kept] / max(1, shares.sum() / (1 - SMALLEST_WEIGHT))
    weights = np.r_[(1 - shares.sum()) * cheap.weights[0], shares]
    losses = cheap.losses | losses
    return replace(
        cheap,
        members=cheap.members | models,
        weights=np.tile(weights, (len(cheap.weights), 1)),
        losses={name: loss / min(losses.values()) for name, loss in losses.items()},
        costly=tuple(models),
    )
