"""A trained network that takes each series by itself, as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Segments, Track
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.models.interface import Request
from tsl.models.neural.trained import TrainedNetwork
from tsl.models.one_by_one import Filtered, ModelState, OwnParameters, SeriesBySeries


@dataclass(frozen=True)
class NetworkState(ModelState):
    track: Track  # one segment of history, normalised


def as_at_home(track: Track, normaliser: Normaliser) -> Track:
    if normaliser.home is None:
        return track
    levels = normaliser.home.brought_back(track.levels, follows_level=normaliser.kind != "none")
    return replace(track, levels=levels)


@dataclass(frozen=True)
class Neural(TrainedNetwork, SeriesBySeries[NetworkState], OwnParameters[Normaliser]):
    """Runs segments on a grid that starts with the series, whatever rows arrive when.

    So an update needs one segment of history, and repeats the backtest exactly.
    """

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
        forecasts = self.forecasts(segments, *segments.holding(places))
        spans = request.origins.spans
        results = []
        for number, (track, normaliser) in enumerate(zip(tracks, normalisers, strict=True)):
            made = forecasts.at(range(spans.starts[number], spans.stops[number]))
            memory = self.shape.memory + (normaliser.home.rows if normaliser.home else 0)
            results.append(Filtered(made.points, NetworkState(track.tail(memory)), made.offsets))
        return results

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
