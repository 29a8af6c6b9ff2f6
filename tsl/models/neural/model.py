"""A trained network as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from datamodules.batches.loader import EVALUATION_STEPS, WINDOWS
from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Segments, Shape, Track
from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.autoregression.head import ErrorHead
from tsl.compute.threads import SEEDING, threads_for
from tsl.models.interface import Request
from tsl.models.one_by_one import Filtered, ModelState, OwnParameters, SeriesBySeries
from tsl.training.network import Backbone, Network, Sizes

USERS_MODULE = "own module"


@dataclass(frozen=True)
class NetworkState(ModelState):
    track: Track  # one segment of history, normalised


def as_at_home(track: Track, normaliser: Normaliser) -> Track:
    if normaliser.home is None:
        return track
    levels = normaliser.home.brought_back(track.levels, follows_level=normaliser.kind != "none")
    return replace(track, levels=levels)


@dataclass(frozen=True)
class Neural(SeriesBySeries[NetworkState], OwnParameters[Normaliser]):
    """Runs segments on a grid that starts with the series, whatever rows arrive when.

    So an update needs one segment of history, and repeats the backtest exactly.
    """

    name: str
    sizes: Sizes
    shape: Shape
    weights: dict[str, Array]
    normalisers: dict[str, Normaliser]
    head: ErrorHead | None
    epochs: int
    early: dict[str, Array] | None = None  # the weights before any held-out row was learnt
    backbone: Backbone | None = field(default=None, metadata={"stored": False})  # the user's own

    @cached_property
    def network(self) -> Network:
        if self.name == USERS_MODULE and self.backbone is None:
            raise InputError(
                "This run used your own module; pass it as Forecaster.load(path, backbone=)."
            )
        with SEEDING, torch.random.fork_rng(devices=[]):
            network = Network(self.name if self.backbone is None else self.backbone, self.sizes)
        try:
            network.load_state_dict({k: torch.from_numpy(v) for k, v in self.weights.items()})
        except RuntimeError:
            raise InputError(
                "The saved weights do not fit this backbone; pass the one that was trained."
            ) from None
        return network.cpu().eval()

    def run_each(
        self, panel: Rows, states: Sequence[NetworkState | None], request: Request
    ) -> list[Filtered[NetworkState]]:
        normalisers = [self.normalisers[series.id] for series in panel]
        tracks = [
            Track.of(series, normaliser, state.track if state else None)
            for series, normaliser, state in zip(panel, normalisers, states, strict=True)
        ]
        units = np.array([norm.step for norm in normalisers])
        segments = Segments(list(map(as_at_home, tracks, normalisers)), units, self.shape)
        origins = request.origins.spans.split(request.origins.values)
        # A track begins with the rows that its state remembered.
        places = [origins[i] + len(tracks[i]) - panel.lengths[i] for i in range(len(panel))]
        with threads_for(sum(part.size for part in self.weights.values())):
            points = self.points_at(segments, places)
        memories = [self.shape.memory + (n.home.rows if n.home else 0) for n in normalisers]
        return [
            Filtered(point, NetworkState(track.tail(memory)))
            for point, track, memory in zip(points, tracks, memories, strict=True)
        ]

    @torch.inference_mode()
    def points_at(self, segments: Segments, places: list[IntArray]) -> list[Array]:
        """Return the forecasts from these origins of each track."""
        shape = self.shape
        end = segments.first + segments.length + 1
        cuts = segments.holding(places)
        wanted = np.concatenate([o + at for o, at in zip(segments.offset, places, strict=False)])
        slot_of = np.full(segments.offset[-1], -1)
        slot_of[wanted] = np.arange(len(wanted))
        points = np.full((len(wanted), shape.horizon), np.nan)
        batch_size = max(1, (WINDOWS if shape.window else EVALUATION_STEPS) // shape.segment)
        for start in range(0, len(cuts), batch_size):
            part = cuts[start : start + batch_size]
            batch = segments.batch(part, end, end)
            series = part[:, :1]
            position = part[:, 1:] + np.arange(shape.segment)
            inside = (position >= segments.first[series]) & (position < end[series])
            moves = self.network(batch)[:, shape.burn_in :].numpy() * segments.units[series, None]
            rows = batch.row[:, shape.burn_in :].numpy()[inside]
            asked = slot_of[rows] >= 0
            points[slot_of[rows[asked]]] = segments.loc[rows[asked], None] + moves[inside][asked]
        return np.split(points, np.cumsum([len(at) for at in places])[:-1])

    def own(self, name: str) -> Normaliser:
        return self.normalisers[name]

    def with_own(self, by_id: dict[str, Normaliser]) -> "Neural":
        served = replace(self, normalisers=by_id)
        vars(served)["network"] = self.network  # which is costly to build
        return served

    def own_of_new(self, panel: Rows) -> dict[str, Normaliser]:
        split = Split.all_training(panel)
        window = self.shape.window > 0
        return {
            series.id: Normaliser.fit(self.transform, series, split, self.shape.period, window)
            for series in panel
        }

    def trained_head(self) -> ErrorHead | None:
        return self.head

    def with_backbone(self, backbone: Backbone) -> "Neural":
        return replace(self, backbone=backbone)

    @property
    def transform(self) -> str:
        return next(iter(self.normalisers.values())).kind

    def describe(self) -> str:
        sees = f"the `{self.transform}` normalisation"
        if self.shape.window:
            sees = f"windows of {self.shape.window}"
        return f"{self.name} on {sees}, trained for {self.epochs} epochs"
