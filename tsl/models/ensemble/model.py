"""A weighted sum of models. `auto` and `stack` differ only in their members and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.series import Series
from tsl.models.ensemble.evidence import Evidence
from tsl.models.interface import Forecast, Model, ModelState, Output, Request
from tsl.settings import Settings
from tsl.uncertainty.quantiles import stretched

PRETRAINED = "Chronos-2"  # the name of that member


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
    losses: dict[str, float] = field(default_factory=dict)  # held out, against the best member's
    stretches: dict[str, float] = field(default_factory=dict)  # of members' quantiles
    evidence: Evidence | None = field(default=None, metadata={"stored": False})

    def run(
        self, panel: Sequence[Series], states: Sequence[EnsembleState | None], request: Request
    ) -> list[Output[EnsembleState]]:
        blends = [
            Blend(request.origins_of(series), state, len(self.members))
            for series, state in zip(panel, states, strict=True)
        ]
        for number, (name, member) in enumerate(self.members.items()):
            served = [i for i, s in enumerate(panel) if name not in self.absent.get(s.id, ())]
            if not served:
                continue
            before = [blends[index].states[number] for index in served]
            outputs = member.run([panel[index] for index in served], before, request)
            for index, output in zip(served, outputs, strict=True):
                blends[index].add(
                    number, self.weights[:, number], output, self.stretches.get(name, 1.0)
                )
        return [blend.output() for blend in blends]

    def with_series(self, panel: Sequence[Series]) -> "Ensemble | None":
        together = {name: member.with_series(panel) for name, member in self.members.items()}
        members = {name: together[name] or member for name, member in self.members.items()}
        choosy = [name for name, model in together.items() if model is None]
        absent = dict(self.absent)
        for series in panel:
            extended = {name: members[name].with_series([series]) for name in choosy}
            absent[series.id] = tuple(name for name, model in extended.items() if model is None)
            if len(absent[series.id]) == len(members):
                return None
            members |= {name: model for name, model in extended.items() if model is not None}
        return replace(self, members=members, absent=absent)

    def pretrained_share(self) -> float:
        return float(self.weights[0, -1]) if PRETRAINED in self.members else 0.0

    def describe(self) -> str:
        weights = dict(zip(self.members, self.weights.mean(axis=0), strict=True))
        rows = [["member", "weight", "loss ÷ best", "what it is"]]
        for name in sorted(weights, key=lambda name: -weights[name]):
            loss = f"{self.losses[name]:.2f}" if name in self.losses else "-"
            rows.append([name, f"{weights[name]:.2f}", loss, self.members[name].describe()])
        width = max(len(name) for name, *_ in rows)
        lines = [
            f"  {name:{width}}  {weight:>6}  {loss:>11}  {what}"
            for name, weight, loss, what in rows
        ]
        if dropped := [name for name in self.losses if name not in self.members]:
            lines.append(f"  dropped, as they added too little: {', '.join(dropped)}")
        return "\n".join([f"a weighted sum of {len(self.members)} models", *lines]) + self.reason


class Blend:
    """One series' weighted sum, member by member, so that no more than one is in memory.

    The points are averaged, and so are the quantiles' distances from them, among the members that
    have quantiles. Where a member has no forecast, the others share its weight.
    """

    def __init__(self, origins: IntArray, before: EnsembleState | None, members: int) -> None:
        self.origins = origins
        self.states: list[ModelState | None] = list(before.members) if before else [None] * members
        self.points = WeightedMean()
        self.offsets = WeightedMean()

    def add(self, member: int, weights: Array, output: Output[ModelState], stretch: float) -> None:
        forecast, self.states[member] = output
        self.points.add(forecast.point, weights)
        if forecast.quantiles is not None:
            offsets = stretched(forecast.quantiles - forecast.point[..., None], stretch)
            # A stack's weights can be negative.
            self.offsets.add(offsets, np.maximum(weights, 1e-6)[:, None])

    def output(self) -> Output[EnsembleState]:
        point = self.points.mean()
        quantiles = point[..., None] + self.offsets.mean() if self.offsets.count else None
        return Output(Forecast(self.origins, point, quantiles), EnsembleState(tuple(self.states)))


class WeightedMean:
    def __init__(self) -> None:
        self.count = 0
        self.total = np.zeros(1)
        self.weight = np.zeros(1)

    def add(self, values: Array, weights: Array) -> None:
        missing = np.isnan(values)
        if missing.any():
            values = np.where(missing, 0, values)
            weights = np.where(missing, 0, weights)
        self.count += 1
        self.total = self.total + weights * values
        self.weight = self.weight + weights

    def mean(self) -> Array:
        return self.total / np.where(self.weight != 0, self.weight, np.nan)
