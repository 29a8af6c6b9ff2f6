"""A weighted sum of models. `auto` and `stack` differ only in their members and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.series import Series
from tsl.models.ensemble.weights import Evidence
from tsl.models.interface import Forecast, Model, ModelState, Output, Request
from tsl.settings import Settings


def for_member(settings: Settings, model: str) -> Settings:
    """Return a member's settings. The error head belongs to the whole."""
    return replace(settings, model=model, order=0, weighting="uniform")


@dataclass(frozen=True)
class EnsembleState(ModelState):
    members: tuple[ModelState | None, ...]  # None for a member that the series lacks


@dataclass(frozen=True)
class Ensemble(Model[EnsembleState]):
    members: dict[str, Model[ModelState]]
    weights: Array  # (horizon, members)
    reason: str = ""
    absent: dict[str, tuple[str, ...]] = field(default_factory=dict)  # members that a series lacks
    evidence: Evidence | None = field(default=None, metadata={"stored": False})

    def run(
        self, panel: Sequence[Series], states: Sequence[EnsembleState | None], request: Request
    ) -> list[Output[EnsembleState]]:
        blends = [
            Blend(request.origins_of(series), series.horizon, state, len(self.members))
            for series, state in zip(panel, states, strict=True)
        ]
        for number, (name, member) in enumerate(self.members.items()):
            served = [i for i, s in enumerate(panel) if name not in self.absent.get(s.id, ())]
            if not served:
                continue
            before = [blends[index].states[number] for index in served]
            outputs = member.run([panel[index] for index in served], before, request)
            for index, output in zip(served, outputs, strict=True):
                blends[index].add(number, self.weights[:, number], output)
        return [blend.output() for blend in blends]

    def with_series(self, panel: Sequence[Series]) -> "Ensemble | None":
        members = dict(self.members)
        absent = dict(self.absent)
        for series in panel:
            extended = {name: member.with_series([series]) for name, member in members.items()}
            absent[series.id] = tuple(name for name, model in extended.items() if model is None)
            if len(absent[series.id]) == len(members):
                return None
            members |= {name: model for name, model in extended.items() if model is not None}
        return replace(self, members=members, absent=absent)

    def describe(self) -> str:
        shares = zip(self.weights.mean(axis=0), self.members.values(), strict=True)
        ranked = sorted(shares, key=lambda share: -share[0])
        terms = [f"{share:.2f} × {member.describe()}" for share, member in ranked]
        return "\n  + ".join(terms) + self.reason


class Blend:
    """One series' weighted sum, member by member, so that no more than one is in memory."""

    def __init__(
        self, origins: IntArray, horizon: int, before: EnsembleState | None, members: int
    ) -> None:
        self.origins = origins
        self.states: list[ModelState | None] = list(before.members) if before else [None] * members
        self.total = np.zeros((len(origins), horizon))
        self.weight = np.zeros(horizon)

    def add(self, member: int, weights: Array, output: Output[ModelState]) -> None:
        self.states[member] = output.state
        self.total += weights * output.forecast.point
        self.weight += weights

    def output(self) -> Output[EnsembleState]:
        self.total /= self.weight
        return Output(Forecast(self.origins, self.total), EnsembleState(tuple(self.states)))
