"""`--model auto`: fit the unlike models that the preset can afford, and average them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.compute.parallel import each, one_thread
from tsl.models.ensemble.candidates import Candidate, Size, candidates
from tsl.models.ensemble.evidence import Evidence, Examination, Scored
from tsl.models.ensemble.model import PRETRAINED, Ensemble, EnsembleState
from tsl.models.interface import Estimator, FitContext, Model, ModelState
from tsl.models.pretrained.chronos import Pretrained, pretrained
from tsl.models.tabular.model import MOST_FORECASTS
from tsl.settings import Settings

FIRST_FIT = 0.4  # of the budget; the rest is for catching up, the head and the intervals
MANY_ROWS = 5_000  # from here on, the candidates are worth sharing among processes
NEVER_SKIPPED = "theta"  # so cheap that there is always time for it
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
    model: Model[ModelState]
    scored: Scored | None


def shared(
    work: Callable[[Item], Result], items: Sequence[Item], size: Size, jobs: int | str
) -> list[Result]:
    heavy = size.rows >= MANY_ROWS
    return each(work, items, jobs if heavy else 1, "model", heavy)


def examination_of(panel: Panel, split: Split) -> Examination:
    return Examination(panel.series, split, panel.seasons or (panel.period,))


@dataclass(frozen=True)
class Averaging(Estimator[EnsembleState]):
    settings: Settings
    partner: Pretrained | None

    def most_origins(self, panel: Panel) -> int:
        return MOST_FORECASTS // panel.horizon

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Ensemble:
        preset = self.settings.preset
        size = Size.of(panel, split)
        suited = [c for c in candidates(preset) if c.suits(panel, split, size, preset)]
        deadline = time.time() + FIRST_FIT * self.settings.budget
        outcomes = shared(
            partial(self.tried, panel, split, size, deadline), suited, size, context.jobs
        )
        members = [outcome for outcome in outcomes if isinstance(outcome, Member)]
        late = [c.name for c, outcome in zip(suited, outcomes, strict=True) if outcome == "late"]
        evidence = evidence_of(members, examination_of(panel, split))
        ensemble = ensemble_of(members, evidence, size)
        if late:
            ensemble = replace(
                ensemble, reason=f"\nThere was no time for {', '.join(late)}; see --budget"
            )
        # The partner is costly, and tells nothing of the others, so it joins as late as it can.
        return ensemble if self.settings.catch_up else self.with_partner(ensemble, panel)

    def refit(self, model: Model[EnsembleState], panel: Panel, context: FitContext) -> Ensemble:
        assert isinstance(model, Ensemble) and model.evidence is not None
        size = Size.of(panel, Split.all_training(panel.series))
        named = [c for c in candidates(self.settings.preset) if c.name in model.members]
        members = [Member(candidate, model.members[candidate.name], None) for candidate in named]
        tested = context.tested
        test = examination_of(panel.with_series(tested.panel), tested.split) if tested else None
        members = shared(partial(self.caught_up, panel, size, test), members, size, context.jobs)
        evidence = model.evidence + evidence_of(members, test) if test else model.evidence
        return self.with_partner(
            replace(ensemble_of(members, evidence, size), reason=model.reason), panel
        )

    def tried(
        self, panel: Panel, split: Split, size: Size, deadline: float, candidate: Candidate
    ) -> Member | Literal["late", "failed"]:
        seconds = deadline - time.time()
        if seconds <= 0 and candidate.model != NEVER_SKIPPED:
            return "late"
        estimator = candidate.estimator(self.settings, size, seconds)
        try:
            with collected_notes(silent=True), one_thread():  # its troubles show in its weight
                model = estimator.fit(panel, split, FitContext())
        except InputError as error:
            if "--trainer" in str(error):
                raise
            return "failed"
        return Member(candidate, model, examination_of(panel, split).scored(model))

    def caught_up(
        self, panel: Panel, size: Size, test: Examination | None, member: Member
    ) -> Member:
        """Return the member fitted to all rows, with its errors in the test, if it has had one."""
        scored = test.scored(member.model) if test else None
        estimator = member.candidate.estimator(
            self.settings, size, FIRST_FIT * self.settings.budget
        )
        with collected_notes(silent=True), one_thread():
            return Member(
                member.candidate, estimator.refit(member.model, panel, FitContext()), scored
            )

    def with_partner(self, ensemble: Ensemble, panel: Panel) -> Ensemble:
        if self.partner is None:
            return ensemble
        members = ensemble.members | {PRETRAINED: self.partner.member(panel).among_others()}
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
