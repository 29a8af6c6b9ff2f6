"""A linear combination of models, fitted on rows that they were not trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.options import listed
from datamodules.series.series import Series
from tsl.models.clocks import fit_coarse
from tsl.models.interface import Job, Model, Run, adopted, fit_model, from_start

RIDGE_ROWS = 3.0  # pulls the weights towards equal, as much as this many rows would


@dataclass(frozen=True)
class Stack:
    members: dict[str, Model]
    weights: np.ndarray  # (horizon, members)
    reason: str = ""

    absent: dict[str, tuple[str, ...]] = field(default_factory=dict)  # members that a series lacks
    evidence: Any = field(default=None, metadata={"stored": False})  # what `auto` weighed

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        sums = [np.zeros((len(one) + 1, one.horizon)) for one in series]
        after: list[list[Any]] = [[None] * len(self.members) for _ in series]
        shares = np.zeros((len(series), len(self.weights)))
        for k, (name, member) in enumerate(self.members.items()):
            known = [i for i, one in enumerate(series) if name not in self.absent.get(one.id, ())]
            given = [series[i] for i in known], [states[i] and states[i][k] for i in known]
            for i, (paths, state) in zip(known, member.run(*given) if known else (), strict=True):
                after[i][k] = state
                sums[i] += self.weights[:, k] * paths
                shares[i] += self.weights[:, k]
        for paths, share in zip(sums, shares, strict=True):
            paths /= share
        return [(paths, tuple(state)) for paths, state in zip(sums, after, strict=True)]

    def adopt(self, series: Sequence[Series]) -> "Stack":
        members, absent = dict(self.members), dict(self.absent)
        for one in series:
            absent[one.id] = ()
            for name, member in members.items():
                try:
                    members[name] = adopted(member, [one])
                except NotImplementedError:
                    absent[one.id] += (name,)
            if len(absent[one.id]) == len(members):
                raise NotImplementedError
        return replace(self, members=members, absent=absent)

    def describe(self) -> str:
        shares = zip(self.weights.mean(axis=0), self.members.values(), strict=True)
        ranked = sorted(shares, key=lambda share: -share[0])
        return (
            "\n  + ".join(f"{share:.2f} × {member.describe()}" for share, member in ranked)
            + self.reason
        )


def validation_errors(model: Model, series: Sequence[Series]) -> np.ndarray:
    """Return (rows, horizon), pooled over series in units of their usual moves."""
    return np.concatenate(
        [
            (one.targets() - paths)[one.train_end : -1] / one.step_size()
            for one, (paths, _) in zip(series, from_start(model, series), strict=True)
        ]
    )


def combination_weights(errors: np.ndarray) -> np.ndarray:
    """Return the least-squares weights that sum to 1, from errors (rows, members).

    The constraint lets one set of weights serve series of any level.
    """
    errors = errors[~np.isnan(errors).any(axis=1)]
    products = errors.T @ errors
    ridge = (
        RIDGE_ROWS * products.diagonal().min() / max(len(errors), 1)
        + 1e-12 * products.trace()
        + 1e-100
    )
    weights = np.linalg.solve(products + ridge * np.eye(len(products)), np.ones(len(products)))
    return weights / weights.sum()


def fit_stack(job: Job) -> Stack:
    members: dict[str, Model] = {}
    for name in listed(job.settings.members):
        model, _, period = name.partition("@")
        if model in ("stack", "auto"):
            raise InputError(f"--members cannot hold {model}; name single models.")
        try:
            member = job.member(
                job.previous.members[name] if job.catching_up else None, model=model
            )
            members[name] = fit_coarse(member, period) if period else fit_model(member)
        except InputError as error:
            raise InputError(f'The member "{name}" of --members: {error}') from None
    if len(members) < 2:
        raise InputError("A stack needs two members or more; name them as --members gru,ses.")
    if job.catching_up:
        weights = job.previous.weights
        if job.tested:
            weights = (weights + weights_on(job.previous.members, job.tested)) / 2
        return Stack(members, weights)
    return Stack(members, weights_on(members, job.panel.series))


def weights_on(members: dict[str, Model], series: Sequence[Series]) -> np.ndarray:
    errors = np.stack([validation_errors(member, series) for member in members.values()], axis=2)
    return np.array([combination_weights(step) for step in errors.swapaxes(0, 1)])
