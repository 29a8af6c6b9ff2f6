"""A trained network that sees all series at once, as a `Model`."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Segments, Track
from datamodules.numerics.arrays import IntArray
from datamodules.numerics.stacked import Shared, Stacked, objects, places_of
from datamodules.series.rows import Origins, Rows
from datamodules.series.series import Series
from tsl.models.interface import Output, Request
from tsl.models.neighbours import LONGEST_LEAD
from tsl.models.neural.trained import TrainedNetwork
from tsl.uncertainty.forecast import Forecast


@dataclass(frozen=True)
class TimedTrack:
    track: Track
    times: IntArray  # of its rows

    @classmethod
    def of(
        cls, series: Series, normaliser: Normaliser, earlier: "TimedTrack | None"
    ) -> "TimedTrack":
        times = series.time[: len(series)]
        if earlier is None:
            return cls(Track.of(series, normaliser), times)
        return cls(Track.of(series, normaliser, earlier.track), np.r_[earlier.times, times])

    def up_to(self, every_time: IntArray, normaliser: Normaliser) -> "TimedTrack":
        """Count the times that other series have, after this one's last, as missing."""
        later = every_time[every_time > self.times[-1]]
        levels = normaliser.extend(self.track.levels, np.full(len(later), np.nan))
        observed = np.r_[self.track.observed, np.zeros(len(later), bool)]
        track = replace(self.track, levels=levels, observed=observed)
        return TimedTrack(track, np.r_[self.times, later])

    def tail(self, rows: int) -> "TimedTrack":
        return TimedTrack(self.track.tail(rows), self.times[-rows:].copy())


@dataclass(frozen=True)
class Joint(TrainedNetwork):
    """Each forecast reads every series' latest rows before its time. It serves no new series."""

    def start(self, panel: Rows) -> Shared[tuple[TimedTrack | None, ...]]:
        places = places_of(panel.ids, objects(self.normalisers))
        return Shared(places, (None,) * len(self.normalisers))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, Shared)
        tracks = list(state.whole)
        for place, series in zip(state.places, panel, strict=True):
            tracks[place] = TimedTrack.of(series, self.normalisers[series.id], tracks[place])
        after = tuple(timed.tail(self.shape.memory + LONGEST_LEAD) for timed in tracks)
        return Output(
            self.forecast(tracks, panel, state.places, request.origins), state.renewed(after)
        )

    def forecast(
        self, tracks: list[TimedTrack], panel: Rows, series: IntArray, origins: Origins
    ) -> Forecast:
        every_time = np.unique(np.concatenate([timed.times for timed in tracks]))
        pairs = zip(tracks, self.normalisers.values(), strict=True)
        tracks = [timed.up_to(every_time, normaliser) for timed, normaliser in pairs]
        times, which = np.unique(panel.first_times(origins), return_inverse=True)
        units = np.array([normaliser.step for normaliser in self.normalisers.values()])
        shape = replace(self.shape, segment=1, burn_in=0)
        segments = Segments([timed.track for timed in tracks], units, shape)
        places = np.stack([timed.times.searchsorted(times) for timed in tracks], axis=1)
        every_series = np.broadcast_to(np.arange(len(tracks)), places.shape)
        cuts = np.stack([every_series, segments.first + places], axis=-1).reshape(-1, 2)
        wanted = which * len(tracks) + origins.spans.each(series)
        made = self.forecasts(segments, cuts, wanted)
        return Forecast(origins, made.points, made.offsets)

    def reads_other_series(self) -> bool:
        return True
