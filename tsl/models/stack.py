"""A linear combination of models, fitted on rows that they were not trained on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.options import listed
from datamodules.series.series import Series
from tsl.models.clocks import fit_coarse
from tsl.models.interface import Job, Model, Run, fit_model, from_start

RIDGE_ROWS = 3.0  # pulls the weights towards equal, as much as this many rows would


@dataclass(frozen=True)
class Stack:
    members: dict[str, Model]
    weights: np.ndarray  # (horizon, members)
    reason: str = ""

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        runs = [
            member.run(series, [state and state[k] for state in states])
            for k, member in enumerate(self.members.values())
        ]
        return [
            (
                reduce(np.add, (w * p for w, (p, _) in zip(self.weights.T, own, strict=True))),
                tuple(state for _, state in own),
            )
            for own in zip(*runs, strict=True)
        ]

    def refit(self, series: Sequence[Series]) -> "Stack":
        members = {name: member.refit(series) for name, member in self.members.items()}
        same = all(members[name] is member for name, member in self.members.items())
        return self if same else replace(self, members=members)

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
            member = job.member(model=model)
            members[name] = fit_coarse(member, period) if period else fit_model(member)
        except InputError as error:
            raise InputError(f'The member "{name}" of --members: {error}') from None
    if len(members) < 2:
        raise InputError("A stack needs two members or more; name them as --members gru,ses.")
    errors = np.stack(
        [validation_errors(member, job.panel.series) for member in members.values()], axis=2
    )
    return Stack(members, np.array([combination_weights(step) for step in errors.swapaxes(0, 1)]))
