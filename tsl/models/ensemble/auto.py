"""`--model auto`: fit the unlike members that the preset can afford, and average them."""

import time
from dataclasses import dataclass, replace
from functools import partial

from datamodules.errors import InputError, SetupError
from datamodules.notes import collected_notes
from datamodules.numerics.arrays import at_most
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.compute.parallel import each
from tsl.compute.threads import one_thread
from tsl.models.effect_regressions import Regressions
from tsl.models.effects import BesideEffects, WithEffects
from tsl.models.ensemble.combining import (
    FittedMember,
    evidence_of,
    joined_as_before,
    weighed,
    weighed_with_costly,
)
from tsl.models.ensemble.evidence import ValidationSample
from tsl.models.ensemble.members import Member, Size
from tsl.models.ensemble.model import Ensemble
from tsl.models.ensemble.presets import Preset, preset_of
from tsl.models.interface import EXAMINED_SERIES, Estimator, FitContext, Model, stride_for
from tsl.settings import Settings

# Of the time that is left. The rest is for the backtest, the intervals and any further fit.
FIRST_FIT = 0.35
CATCHING_UP = 0.55
MANY_ROWS = 5_000  # from here on, the members are worth sharing among processes


@dataclass(frozen=True)
class Late:
    name: str


def regressions_as_before(model: Ensemble, panel: Panel) -> Regressions | None:
    kinds = [m.effects.multiplies for m in model.members.values() if isinstance(m, WithEffects)]
    return Regressions.of(panel, Split.all_training(panel.series), kinds[0]) if kinds else None


@dataclass(frozen=True)
class MemberFit:
    """What every member is fitted with."""

    settings: Settings
    panel: Panel
    size: Size
    regressions: Regressions | None
    deadline: float
    sample: ValidationSample | None  # that the members are scored on

    def estimator_of(self, member: Member) -> Estimator:
        estimator = member.estimator(
            self.settings, self.size.rare_demand, self.deadline - time.time()
        )
        if isinstance(estimator, BesideEffects):
            return replace(estimator, shared=self.regressions)
        return estimator

    def is_late(self, member: Member) -> bool:
        return time.time() >= self.deadline and not member.always

    def scored(self, member: Member, model: Model) -> FittedMember:
        if self.sample is None or member.costly:
            return FittedMember(member, model)
        return FittedMember(member, model, self.sample.scored(model))

    def first(self, split: Split, member: Member) -> FittedMember | Late | None:
        """Return None for a member that cannot learn from these rows."""
        if self.is_late(member):
            return Late(member.name)
        context = FitContext(deadline=self.deadline)
        try:
            with collected_notes(silent=True), one_thread():  # its troubles show in its weight
                model = self.estimator_of(member).fit(self.panel, split, context)
        except SetupError:
            raise
        except InputError:
            return None
        return self.scored(member, model)

    def caught_up(self, fitted: FittedMember) -> FittedMember:
        """Return the member fitted to all rows, with its errors in the test, if it has had one."""
        fitted = self.scored(fitted.member, fitted.model)
        if self.is_late(fitted.member):
            return replace(fitted, on_time=False)
        context = FitContext(deadline=self.deadline)
        with collected_notes(silent=True), one_thread():
            model = self.estimator_of(fitted.member).refit(fitted.model, self.panel, context)
        return replace(fitted, model=model)


@dataclass(frozen=True)
class Averaging(Estimator):
    settings: Settings
    preset: Preset

    def most_origins(self, panel: Panel) -> int:
        """Return as many as every member can afford, so that all are in the backtest."""
        limits = [estimator.most_origins(panel) for estimator in self.costly_estimators()]
        return min([self.preset.scored_forecasts // panel.horizon, *filter(None, limits)])

    def costly_estimators(self) -> list[Estimator]:
        with collected_notes(silent=True):
            costly = (member for member in self.preset.members if member.costly)
            return [member.estimator(self.settings) for member in costly]

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Ensemble:
        size = Size.of(panel, split)
        members = self.preset.members_for(panel, split, size)
        sample = self.sample_of(panel, split)
        deadline = context.share_of_the_time(FIRST_FIT)
        regressions = Regressions.of(panel, split) if panel.schema.future_columns else None
        fit = MemberFit(self.settings, panel, size, regressions, deadline, sample)
        jobs = self.jobs_for(size, context)
        work = partial(fit.first, split)
        outcomes = each(work, [m for m in members if not m.costly], jobs, "model", heavy=True)
        outcomes += [work(m) for m in members if m.costly]  # here, where their weights are loaded
        cheap, costly = by_cost(
            [outcome for outcome in outcomes if isinstance(outcome, FittedMember)]
        )
        ensemble = weighed(cheap, evidence_of(cheap, sample), size)
        if costly:
            stride = stride_for(panel.series, split, self.most_origins(panel), panel.seasons)
            shared = replace(sample, stride=stride)
            ensemble = weighed_with_costly(ensemble, costly, shared)
        late = [outcome.name for outcome in outcomes if isinstance(outcome, Late)]
        reason = f"\nThere was no time for {', '.join(late)}; see --budget" if late else ""
        return replace(ensemble, reason=reason)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Ensemble:
        assert isinstance(model, Ensemble) and model.evidence is not None
        size = Size.of(panel, Split.all_training(panel.series))
        kept = [member for member in self.preset.members if member.name in model.members]
        cheap, costly = by_cost([FittedMember(m, model.members[m.name]) for m in kept])
        tested = context.tested
        test = self.sample_of(panel.with_series(tested.panel), tested.split) if tested else None
        if costly:  # their forecasts come on top of the budget
            later = time.time() + (1 - FIRST_FIT) * self.settings.budget
            context = replace(context, deadline=max(context.deadline, later))
        deadline = context.share_of_the_time(CATCHING_UP)
        regressions = regressions_as_before(model, panel)
        fit = MemberFit(self.settings, panel, size, regressions, deadline, test)
        cheap = each(fit.caught_up, cheap, self.jobs_for(size, context), "model", heavy=True)
        costly = [fit.caught_up(fitted) for fitted in costly]
        evidence = model.evidence + evidence_of(cheap, test) if test else model.evidence
        ensemble = joined_as_before(weighed(cheap, evidence, size), costly, model)
        reason = model.reason
        if late := [fitted.member.name for fitted in cheap + costly if not fitted.on_time]:
            reason += f"\nThere was no time for {', '.join(late)} to catch up; see --budget"
        return replace(ensemble, reason=reason)

    def sample_of(self, panel: Panel, split: Split) -> ValidationSample:
        rows = Rows.of(at_most(panel.series, EXAMINED_SERIES))
        seasons = panel.seasons or (panel.period,)
        origins = max(1, self.preset.weighing_forecasts // panel.horizon)
        return ValidationSample(
            rows, split, min(seasons), stride_for(rows, split, origins, seasons)
        )

    def jobs_for(self, size: Size, context: FitContext) -> int | str:
        return context.jobs if self.preset.in_processes and size.rows >= MANY_ROWS else 1


def by_cost(members: list[FittedMember]) -> tuple[list[FittedMember], list[FittedMember]]:
    """Return the cheap ones, and the costly."""
    return [m for m in members if not m.member.costly], [m for m in members if m.member.costly]


def estimator(settings: Settings) -> Averaging:
    averaging = Averaging(settings, preset_of(settings))
    averaging.costly_estimators()  # so that missing weights are told before the training
    return averaging
