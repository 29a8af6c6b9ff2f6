"""A trained network as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from datamodules.batches.loader import EVALUATION_STEPS, WINDOWS
from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Segments, Shape, Track
from datamodules.errors import InputError
from datamodules.series.series import Series
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Run
from tsl.training.network import Backbone, Network, Sizes

OWN = "own module"


@dataclass(frozen=True)
class Neural:
    """Runs segments on a grid that starts with the series, whatever rows arrive when.

    So an update needs one segment of history, and repeats the backtest exactly.
    """

    name: str
    sizes: Sizes
    shape: Shape
    weights: dict[str, np.ndarray]
    normalisers: dict[str, Normaliser]
    head: ErrorHead | None
    epochs: int
    own: Backbone | None = field(default=None, metadata={"stored": False})
    early: dict[str, np.ndarray] | None = None  # the weights before any held-out row was learnt

    @cached_property
    def network(self) -> Network:
        if self.name == OWN and self.own is None:
            raise InputError(
                "This run used your own module; pass it as Forecaster.load(path, backbone=)."
            )
        with torch.random.fork_rng(devices=[]):
            network = Network(self.name if self.own is None else self.own, self.sizes)
        try:
            network.load_state_dict({k: torch.from_numpy(v) for k, v in self.weights.items()})
        except RuntimeError:
            raise InputError(
                "The saved weights do not fit this backbone; pass the one that was trained."
            ) from None
        return network.cpu().eval()

    @torch.inference_mode()
    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        normalisers = [self.normalisers[one.id] for one in series]
        tracks = [Track.of(*given) for given in zip(series, normalisers, states, strict=True)]
        segments = Segments(tracks, np.array([norm.step for norm in normalisers]), self.shape)
        end = segments.first + segments.length + 1
        cuts = segments.cover(end - 1 - [len(one) - one.wanted_from for one in series], end)
        paths = np.full((segments.offset[-1], self.shape.horizon), np.nan)
        steps = WINDOWS if self.shape.window else EVALUATION_STEPS
        size, burn_in = max(1, steps // self.shape.segment), self.shape.burn_in
        for start in range(0, len(cuts), size):
            part = cuts[start : start + size]
            batch = segments.batch(part, end, end)
            position = part[:, 1:] + np.arange(self.shape.segment)
            wanted = (position >= segments.first[part[:, :1]]) & (position < end[part[:, :1]])
            moves = self.network(batch)[:, burn_in:].numpy() * segments.units[part[:, :1], None]
            rows = batch.row[:, burn_in:].numpy()[wanted]
            paths[rows] = segments.loc[rows, None] + moves[wanted]
        stops = segments.offset[:-1] + segments.length + 1
        return [
            (paths[stop - len(one) - 1 : stop], track.tail(self.shape.memory))
            for one, track, stop in zip(series, tracks, stops, strict=True)
        ]

    def adopt(self, series: Sequence[Series]) -> "Neural":
        shape = self.shape
        new = {
            one.id: Normaliser.fit(self.transform, one, shape.period, shape.window > 0)
            for one in series
        }
        return replace(self, normalisers=self.normalisers | new)

    @property
    def transform(self) -> str:
        return next(iter(self.normalisers.values())).kind

    def describe(self) -> str:
        sees = (
            f"windows of {self.shape.window}"
            if self.shape.window
            else f"the `{self.transform}` normalisation"
        )
        return f"{self.name} on {sees}, trained for {self.epochs} epochs"
