"""`--model auto`: fit the unlike models that suit the data, and average them."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.numerics.arrays import Array
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.compute.parallel import each, one_thread
from tsl.models.ensemble.candidates import Candidate, Traits, candidates
from tsl.models.ensemble.model import Ensemble, EnsembleState
from tsl.models.ensemble.weights import Evidence, scaled_errors
from tsl.models.interface import Estimator, FitContext, Model, ModelState, TestRows
from tsl.models.registry import shortfall
from tsl.settings import Settings

FIRST_FIT = 0.4  # of the budget; the rest is for catching up, the head and the intervals
MANY_ROWS = 5_000  # from here on, the candidates are worth sharing among processes
NEVER_SKIPPED = "theta"  # so cheap that there is always time for it

Item = TypeVar("Item")
Result = TypeVar("Result")


class Member(NamedTuple):
    model: Model[ModelState]
    errors: list[Array]  # held out and scaled, for each series


def shared(
    work: Callable[[Item], Result], items: Sequence[Item], rows: int, jobs: int | str
) -> list[Result]:
    heavy = rows >= MANY_ROWS
    return each(work, items, jobs if heavy else 1, "model", heavy)


@dataclass(frozen=True)
class Averaging(Estimator[EnsembleState]):
    settings: Settings

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Ensemble:
        data = Traits.of(panel, split)
        suited = [
            candidate
            for candidate in candidates()
            if candidate.suits(data)
            and (data.positive or not candidate.logs)
            and not shortfall(candidate.model, panel, split)
        ]
        deadline = time.time() + FIRST_FIT * self.settings.budget
        work = partial(self.tried, panel, split, data, deadline)
        results = shared(work, suited, sum(map(split.training_rows, panel.series)), context.jobs)
        outcomes = {c.name: result for c, result in zip(suited, results, strict=True)}
        members = {name: m for name, m in outcomes.items() if isinstance(m, Member)}
        late = [name for name, outcome in outcomes.items() if outcome == "late"]
        evidence = Evidence.of([member.errors for member in members.values()], panel.horizon)
        reason = reason_for(list(members), evidence, late)
        return ensemble_of(members, evidence.weights(), evidence, reason, panel.horizon)

    def refit(self, model: Model[EnsembleState], panel: Panel, context: FitContext) -> Ensemble:
        assert isinstance(model, Ensemble) and model.evidence is not None
        data = Traits.of(panel, Split.all_training(panel.series))
        work = partial(self.caught_up, panel, data, context.tested)
        costly_first = list(model.members.items())[::-1]
        results = shared(work, costly_first, sum(map(len, panel.series)), context.jobs)[::-1]
        members = dict(zip(model.members, results, strict=True))
        evidence = model.evidence
        weights = model.weights[0]
        if context.tested:
            evidence += Evidence.of([member.errors for member in results], panel.horizon)
            weights = evidence.weights()
        return ensemble_of(members, weights, evidence, model.reason, panel.horizon)

    def tried(
        self, panel: Panel, split: Split, data: Traits, deadline: float, candidate: Candidate
    ) -> Member | Literal["late", "failed"]:
        seconds = deadline - time.time()
        if seconds <= 0 and candidate.model != NEVER_SKIPPED:
            return "late"
        member = candidate.estimator(self.settings, data, seconds)
        try:
            with collected_notes(silent=True), one_thread():  # its troubles show in its weight
                model = member.fit(panel, split, FitContext())
        except InputError as error:
            if "--trainer" in str(error):
                raise
            return "failed"
        return Member(model, scaled_errors(model, panel.series, split, panel.period))

    def caught_up(
        self,
        panel: Panel,
        data: Traits,
        tested: TestRows | None,
        named: tuple[str, Model[ModelState]],
    ) -> Member:
        """Return the member fitted to all rows, with its errors in the test, if it has had one."""
        name, model = named
        errors = scaled_errors(model, tested.panel, tested.split, panel.period) if tested else []
        candidate = next(candidate for candidate in candidates() if candidate.name == name)
        member = candidate.estimator(self.settings, data, FIRST_FIT * self.settings.budget)
        with collected_notes(silent=True), one_thread():
            return Member(member.refit(model, panel, FitContext()), errors)


def ensemble_of(
    members: dict[str, Member], weights: Array, evidence: Evidence, reason: str, horizon: int
) -> Ensemble:
    kept = weights > 0
    models = {name: members[name].model for name, keep in zip(members, kept, strict=True) if keep}
    by_step = np.tile(weights[kept], (horizon, 1))
    return Ensemble(models, by_step, reason, evidence=evidence.among(kept))


def reason_for(names: list[str], evidence: Evidence, late: list[str]) -> str:
    errors = evidence.errors_alone()
    ranked = ", ".join(f"{names[k]} {errors[k] / errors.min():.3g}" for k in errors.argsort())
    reason = f"\nOn validation, the scaled errors relative to the best were: {ranked}"
    return f"{reason}. There was no time for {', '.join(late)}; see --budget" if late else reason


def estimator(settings: Settings) -> Averaging:
    return Averaging(settings)
