"""`--model auto`: fit the unlike models that suit the data, and average them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from tsl.catalogue import CATALOGUE
from tsl.models.averaging import Evidence, held_out_errors
from tsl.models.effects import with_effects
from tsl.models.interface import Job, Model, fit_model
from tsl.models.stack import Stack
from tsl.models.support import shortfall
from tsl.models.wrappers import Logged, in_logs
from tsl.parallel import each, one_thread
from tsl.ranks import alone

FIRST_FIT = 0.4  # of the budget; the rest is for catching up, the head and the intervals
FEW_SERIES = 30
LONG_SERIES = 120
MANY_ROWS = 5_000  # from here on, the candidates are worth sharing among processes


def rows_of(job: Job) -> list[int]:
    return [one.train_end for one in job.panel.series]


def few(job: Job) -> bool:
    return len(job.panel.series) <= FEW_SERIES and min(rows_of(job)) >= 20


def long(job: Job) -> bool:
    return float(np.median(rows_of(job))) >= LONG_SERIES and len(job.panel.series) <= 2 * FEW_SERIES


def has_covariates(job: Job) -> bool:
    return bool(job.panel.schema.layout.covariates) and min(rows_of(job)) >= 20


def intermittent(job: Job) -> bool:
    return bool(np.mean([np.mean(one.y == 0) > 0.3 for one in job.panel.series]) > 0.25)


def wide(job: Job) -> bool:
    return sum(rows_of(job)) >= 1_000 and not long(job)


@dataclass(frozen=True)
class Candidate:
    name: str
    model: str
    wanted: Callable[[Job], bool] = lambda job: True
    logs: bool = False
    spans: float = Job.spans
    changes: dict[str, Any] = field(default_factory=dict)

    def suits(self, job: Job) -> bool:
        positive = not self.logs or min(np.nanmin(one.y) for one in job.panel.series) > 0
        return positive and self.wanted(job) and not shortfall(self.model, job)

    def fit(self, job: Job, previous: Any, seconds: float) -> Model:
        changes = dict(self.changes, jobs=1)
        if CATALOGUE[self.model].network:
            number = [candidate.name for candidate in candidates()].index(self.name)
            changes["seed"] = (job.settings.seed + 1000 * number) % 2**32
            changes["trainer"] = {"max_time": timedelta(seconds=max(0.2, seconds))} | alone(
                job.settings.trainer
            )
            if job.settings.loss == "auto" and intermittent(job):
                changes["loss"] = "squared"  # the median of mostly-zero demand is zero
        member = replace(job.member(previous, model=self.model, **changes), spans=self.spans)
        fit = (
            fit_model if CATALOGUE[self.model].covariates else partial(with_effects, fit=fit_model)
        )
        if CATALOGUE[self.model].network:
            import_module("torch")  # so that its threads can be limited
        with one_thread():
            if not self.logs:
                return fit(member)
            return Logged(fit(member.on(in_logs(job.panel.series), previous and previous.model)))


def candidates() -> list[Candidate]:
    """The most useful for their cost come first, since the budget may end the list early."""
    return [
        *(Candidate(name, name) for name, entry in reversed(CATALOGUE.items()) if entry.candidate),
        Candidate(
            "linear", "linear", lambda job: not wide(job) or min(rows_of(job)) > 3 * LONG_SERIES
        ),
        Candidate("Croston", "croston", intermittent),
        Candidate("N-BEATS", "nbeats", lambda job: sum(rows_of(job)) >= 1_000),
        Candidate(
            "regression", "regression", lambda job: few(job) or long(job) or has_covariates(job)
        ),
        Candidate("regression on logs", "regression", few, logs=True),
        Candidate("short N-BEATS", "nbeats", wide, spans=2.5),
        Candidate("very short N-BEATS", "nbeats", wide, spans=1.5),
        Candidate("LSTM", "lstm", lambda job: long(job) or (few(job) and has_covariates(job))),
        Candidate("ARIMA", "arima", few),
        Candidate("ARIMA on logs", "arima", few, logs=True),
        Candidate(
            "LSTM with a linear path",
            "lstm",
            lambda job: few(job) and long(job),
            changes={"linear_path": True, "transform": "diff"},
        ),
        Candidate(
            "Gaussian regression",
            "regression",
            lambda job: few(job) and long(job),
            changes={"basis": "gaussian"},
        ),
        Candidate("VARX", "varx", lambda job: few(job) and bool(job.panel.schema.past)),
        Candidate("Theta on logs", "theta", wide, logs=True),  # never skipped, as it is so cheap
    ]


def tried(job: Job, deadline: float, candidate: Candidate) -> tuple[Model, list[np.ndarray]] | str:
    """Return the fitted candidate and its held-out errors, or "late" or "failed"."""
    if (left := deadline - time.time()) <= 0 and candidate.model != "theta":
        return "late"
    try:
        with collected_notes(silent=True):  # a member's troubles show in its weight
            model = candidate.fit(job, None, left)
    except InputError as error:
        if "--trainer" in str(error):
            raise
        return "failed"
    held_out = [replace(one, wanted_from=one.train_end) for one in job.panel.series]
    return model, held_out_errors(model, held_out, job.panel.period)


def caught_up(job: Job, member: tuple[Candidate, Model]) -> tuple[Model, list[np.ndarray]]:
    """Return the member fitted to all rows, and its errors in the test, if it has had one."""
    candidate, previous = member
    errors = held_out_errors(previous, job.tested, job.panel.period) if job.tested else []
    with collected_notes(silent=True):
        return candidate.fit(job, previous, FIRST_FIT * job.settings.budget), errors


def fit_auto(job: Job) -> Stack:
    settings, heavy = job.settings, sum(rows_of(job)) >= MANY_ROWS
    share = partial(each, jobs=settings.jobs if heavy else 1, unit="model", heavy=heavy)
    if job.catching_up:
        earlier, named = job.previous, {candidate.name: candidate for candidate in candidates()}
        bare = replace(job, previous=None)
        given = [(named[name], member) for name, member in earlier.members.items()]
        found = share(partial(caught_up, bare), given[::-1])[::-1]  # the costly ones first
        members, evidence, reason = (
            dict(zip(earlier.members, found, strict=True)),
            earlier.evidence,
            earlier.reason,
        )
        if job.tested:
            evidence += Evidence.of([errors for _, errors in found], settings.horizon)
    else:
        suited = [candidate for candidate in candidates() if candidate.suits(job)]
        work = partial(
            tried, replace(job, previous=None), time.time() + FIRST_FIT * settings.budget
        )
        outcomes = dict(zip((c.name for c in suited), share(work, suited), strict=True))
        members = {name: found for name, found in outcomes.items() if not isinstance(found, str)}
        evidence = Evidence.of([errors for _, errors in members.values()], settings.horizon)
        reason = reason_for(
            list(members), evidence, [name for name, found in outcomes.items() if found == "late"]
        )
    weights = evidence.weights() if job.tested or not job.catching_up else job.previous.weights[0]
    kept = {
        name: found[0]
        for (name, found), weight in zip(members.items(), weights, strict=True)
        if weight
    }
    return Stack(
        kept,
        np.tile(weights[weights > 0], (settings.horizon, 1)),
        reason,
        evidence=evidence.among(weights > 0),
    )


def reason_for(names: list[str], evidence: Evidence, late: list[str]) -> str:
    errors = np.array([evidence.error(one) for one in np.eye(len(names))])
    ranked = ", ".join(f"{names[k]} {errors[k] / errors.min():.3g}" for k in errors.argsort())
    reason = f"\nOn validation, the scaled errors relative to the best were: {ranked}"
    return reason + f". There was no time for {', '.join(late)}; see --budget" * bool(late)
