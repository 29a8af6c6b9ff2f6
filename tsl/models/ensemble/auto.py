"""`--model auto`: fit the unlike models that the preset can afford, and average them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.numerics.arrays import at_most
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.compute.parallel import each
from tsl.compute.threads import one_thread
from tsl.models.effect_regressions import Regressions
from tsl.models.effects import BesideEffects, WithEffects
from tsl.models.ensemble.candidates import Candidate, Size, candidates
from tsl.models.ensemble.evidence import Evidence, Examination, Scored
from tsl.models.ensemble.model import PRETRAINED, Ensemble
from tsl.models.interface import EXAMINED_SERIES, Estimator, FitContext, Model
from tsl.models.pretrained.chronos import Pretrained, pretrained
from tsl.settings import Settings

# Of the time that is left. The rest is for the backtest, the intervals and any further fit.
FIRST_FIT = 0.35
CATCHING_UP = 0.55
SCORED_FORECASTS = {"fast": 10_000, "good": 150_000, "best": 150_000}  # on the held-out rows
EXAMINED_FORECASTS = {"fast": 5_000, "good": 30_000, "best": 30_000}  # that weigh the members
MANY_ROWS = 5_000  # from here on, the candidates are worth sharing among processes
NEVER_SKIPPED = "Theta"  # so cheap that there is always time for it
# A member stays if it earns this weight, and so much more for each second that it costs.
SMALLEST_WEIGHT = 0.035
WEIGHT_PER_SECOND = 0.003
DEAREST = 10  # seconds; a member that was admitted may cost more on all rows
BEST_PRETRAINED = "amazon/chronos-2"
# Its few affordable held-out forecasts could not tell its weight, so it is fixed, and untuned.
PRETRAINED_SHARE = 0.5

Item = TypeVar("Item")
Result = TypeVar("Result")


class Member(NamedTuple):
    candidate: Candidate
    model: Model
    scored: Scored | None
    on_time: bool = True  # or it kept the parameters that it had


def examination_of(panel: Panel, split: Split, preset: str) -> Examination:
    sample = Rows.of(at_most(panel.series, EXAMINED_SERIES))
    return Examination(sample, split, panel.seasons or (panel.period,), EXAMINED_FORECASTS[preset])


def regressions_as_before(model: Ensemble, panel: Panel) -> Regressions | None:
    kinds = [m.effects.multiplies for m in model.members.values() if isinstance(m, WithEffects)]
    return Regressions.of(panel, Split.all_training(panel.series), kinds[0]) if kinds else None


@dataclass(frozen=True)
class Audition:
    """What every candidate is fitted with."""

    settings: Settings
    panel: Panel
    size: Size
    regressions: Regressions | None
    deadline: float

    def estimator_of(self, candidate: Candidate) -> Estimator:
        estimator = candidate.estimator(self.settings, self.size, self.deadline - time.time())
        if isinstance(estimator, BesideEffects):
            return replace(estimator, shared=self.regressions)
        return estimator

    def shared(
        self, work: Callable[[Item], Result], items: Sequence[Item], jobs: int | str
    ) -> list[Result]:
        """`fast` is mostly its trees, which gain more from threads than from a second process."""
        heavy = self.size.rows >= MANY_ROWS and self.settings.preset != "fast"
        return each(work, items, jobs if heavy else 1, "model", heavy)

    def is_late(self, candidate: Candidate) -> bool:
        return time.time() >= self.deadline and candidate.name != NEVER_SKIPPED

    def tried(self, split: Split, candidate: Candidate) -> Member | Literal["late", "failed"]:
        if self.is_late(candidate):
            return "late"
        try:
            with collected_notes(silent=True), one_thread():  # its troubles show in its weight
                model = self.estimator_of(candidate).fit(
                    self.panel, split, FitContext(deadline=self.deadline)
                )
        except InputError as error:
            if "--trainer" in str(error):
                raise
            return "failed"
        examination = examination_of(self.panel, split, self.settings.preset)
        return Member(candidate, model, examination.scored(model))

    def caught_up(self, test: Examination | None, member: Member) -> Member:
        """Return the member fitted to all rows, with its errors in the test, if it has had one."""
        scored = test.scored(member.model) if test else None
        if self.is_late(member.candidate):
            return Member(member.candidate, member.model, scored, on_time=False)
        with collected_notes(silent=True), one_thread():
            estimator = self.estimator_of(member.candidate)
            model = estimator.refit(member.model, self.panel, FitContext(deadline=self.deadline))
        return Member(member.candidate, model, scored)


@dataclass(frozen=True)
class Averaging(Estimator):
    settings: Settings
    partner: Pretrained | None

    def most_origins(self, panel: Panel) -> int:
        return SCORED_FORECASTS[self.settings.preset] // panel.horizon

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Ensemble:
        preset = self.settings.preset
        size = Size.of(panel, split)
        suited = [c for c in candidates(preset) if c.suits(panel, split, size, preset)]
        deadline = context.share_of_the_time(FIRST_FIT)
        regressions = Regressions.of(panel, split) if panel.schema.future_columns else None
        audition = Audition(self.settings, panel, size, regressions, deadline)
        outcomes = audition.shared(partial(audition.tried, split), suited, context.jobs)
        members = [outcome for outcome in outcomes if isinstance(outcome, Member)]
        late = [c.name for c, outcome in zip(suited, outcomes, strict=True) if outcome == "late"]
        evidence = evidence_of(members, examination_of(panel, split, preset))
        ensemble = ensemble_of(members, evidence, size)
        if late:
            ensemble = replace(
                ensemble, reason=f"\nThere was no time for {', '.join(late)}; see --budget"
            )
        # The partner is costly, and tells nothing of the others, so it joins as late as it can.
        return ensemble if self.settings.catch_up else self.with_partner(ensemble, panel)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Ensemble:
        assert isinstance(model, Ensemble) and model.evidence is not None
        size = Size.of(panel, Split.all_training(panel.series))
        preset = self.settings.preset
        named = [c for c in candidates(preset) if c.name in model.members]
        members = [Member(candidate, model.members[candidate.name], None) for candidate in named]
        tested = context.tested
        test = None
        if tested:
            test = examination_of(panel.with_series(tested.panel), tested.split, preset)
        deadline = context.share_of_the_time(CATCHING_UP)
        regressions = regressions_as_before(model, panel)
        audition = Audition(self.settings, panel, size, regressions, deadline)
        members = audition.shared(partial(audition.caught_up, test), members, context.jobs)
        evidence = model.evidence + evidence_of(members, test) if test else model.evidence
        reason = model.reason
        if late := [member.candidate.name for member in members if not member.on_time]:
            reason += f"\nThere was no time for {', '.join(late)} to catch up; see --budget"
        ensemble = replace(ensemble_of(members, evidence, size), reason=reason)
        return self.with_partner(ensemble, panel)

    def with_partner(self, ensemble: Ensemble, panel: Panel) -> Ensemble:
        if self.partner is None:
            return ensemble
        members = ensemble.members | {PRETRAINED: self.partner.member(panel)}
        share = np.full((panel.horizon, 1), PRETRAINED_SHARE)
        weights = np.hstack([(1 - share) * ensemble.weights, share])
        return replace(ensemble, members=members, weights=weights)


def evidence_of(members: Sequence[Member], examination: Examination) -> Evidence:
    scored = [member.scored for member in members if member.scored]
    return Evidence.of(scored, examination.independent_forecasts())


def ensemble_of(members: Sequence[Member], evidence: Evidence, size: Size) -> Ensemble:
    """Weigh the members, and drop those that add too little for what they cost."""
    weights = evidence.weights(np.array([member.candidate.prior(size) for member in members]))
    seconds = np.minimum([member.candidate.seconds(size) for member in members], DEAREST)
    kept = weights >= np.minimum(SMALLEST_WEIGHT + WEIGHT_PER_SECOND * seconds, weights.max())
    losses = evidence.losses_alone()
    relative = {
        m.candidate.name: float(loss / losses.min())
        for m, loss in zip(members, losses, strict=True)
    }
    models = {m.candidate.name: m.model for m, keep in zip(members, kept, strict=True) if keep}
    weights = weights[kept] / weights[kept].sum()
    evidence = evidence.among(kept)
    return Ensemble(
        members=models,
        weights=np.tile(weights, (size.horizon, 1)),
        losses=relative,
        stretches=dict.fromkeys(models, evidence.stretch(weights)),
        evidence=evidence,
    )


def estimator(settings: Settings) -> Averaging:
    if settings.preset != "best":
        return Averaging(settings, None)
    name = BEST_PRETRAINED if settings.pretrained == Settings.pretrained else settings.pretrained
    partner = pretrained(settings, str(name))
    partner.model()  # so that missing weights are told before the training
    return Averaging(settings, partner)
