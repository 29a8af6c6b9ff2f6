"""Series laid end to end, and segments cut from them on demand: there is no array of all windows.

Position j of a series is the moment just before its row j. Inputs there use rows before j, and
the future covariates of row j; the outputs forecast rows j, j + 1, ...
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from datamodules.batches.normalisation import WINDOW, Levels, Normaliser
from datamodules.numerics.arrays import windows_of
from datamodules.series.series import Series

ALIGNMENT = 16  # segments start at multiples of this, so a clockwork keeps the series' own time
LARGEST_INPUT = 50.0
SMALLEST_SPREAD = 0.05  # of a window, in the series' units


class Batch(NamedTuple):
    """Segments of T steps. Values are measured from `loc`, in units of the series' usual move."""

    inputs: torch.Tensor  # (B, T, features)
    future: torch.Tensor  # (B, T + horizon - 1, future covariates)
    gain: torch.Tensor  # (B, T, 1): what one unit of the backbone's output is worth
    target: torch.Tensor  # (B, T, horizon), 0 where not known
    previous: torch.Tensor  # (B, T, 1): the last value before the targets
    known: torch.Tensor  # (B, T): the one-step target was observed
    scored: torch.Tensor  # (B, T, horizon): observed, in the split and after the burn-in
    series: torch.Tensor  # (B,)
    row: torch.Tensor  # (B, T): the place in the flat arrays
    is_origin: torch.Tensor  # (B, T): in the split and after the burn-in, observed or not


@dataclass(frozen=True)
class Shape:
    """How series are cut and what a step's input holds."""

    lags: tuple[int, ...]
    segment: int
    burn_in: int
    horizon: int
    period: int = 1  # the shortest season, if the inputs reach back that far
    window: int = 0  # if set, a step's input is this many rows in place of the lags
    wide: bool = False  # and each of those rows has its covariates
    bare: bool = False  # or there are no covariates at all
    rescaled: bool = True  # a window is divided by its own spread, not by the normalisation's scale

    @property
    def memory(self) -> int:
        """Return how many rows back the forecast at any position can reach."""
        return self.segment + self.burn_in + max(*self.lags, WINDOW, self.window + 1)

    def cuts_for(self, steps: int) -> int:
        """Return how many segments fit in so many steps, and one where a segment is longer."""
        return max(1, steps // self.segment)


@dataclass(frozen=True)
class Track:
    """A normalised stretch of one series; `first` is the position at which it begins."""

    first: int
    levels: Levels
    observed: np.ndarray
    past: np.ndarray
    future: np.ndarray  # with the horizon's rows, as is the calendar
    calendar: np.ndarray

    @classmethod
    def of(cls, series: Series, normaliser: Normaliser, earlier: "Track | None" = None) -> "Track":
        levels = normaliser.extend(earlier.levels if earlier else None, series.y)
        parts = [~np.isnan(series.y), series.past, series.future_and_static(), series.calendar]
        if earlier is None:
            return cls(0, levels, *parts)
        before = (earlier.observed, earlier.past, earlier.future, earlier.calendar)
        joined = (
            np.concatenate([b[: len(earlier)], p]) for b, p in zip(before, parts, strict=True)
        )
        return cls(earlier.first, levels, *joined)

    def __len__(self) -> int:
        return len(self.observed)

    def tail(self, size: int) -> "Track":
        start = max(0, len(self) - size)
        parts = (self.observed, self.past, self.future, self.calendar)
        return Track(self.first + start, self.levels.tail(size), *(p[start:].copy() for p in parts))


class Segments:
    """The tracks of many series in flat arrays, each with room for the horizon after it."""

    def __init__(self, tracks: Sequence[Track], units: np.ndarray, shape: Shape) -> None:
        self.shape, self.units = shape, units
        # If set, where each series begins on one shared clock. A cut then takes all series.
        self.phases: np.ndarray | None = None
        self.first = np.array([track.first for track in tracks])
        self.length = np.array([len(track) for track in tracks])
        self.offset = np.r_[0, np.cumsum(self.length + shape.horizon)]

        def flat(parts: list[np.ndarray], dtype: type) -> np.ndarray:
            joined: np.ndarray = np.zeros((self.offset[-1], *parts[0].shape[1:]), dtype)
            for start, part in zip(self.offset, parts, strict=False):
                joined[start : start + len(part)] = part
            return joined

        self.y = flat([t.levels.y for t in tracks], np.float64)
        self.loc = flat([t.levels.loc for t in tracks], np.float64)
        self.scale = flat([t.levels.scale for t in tracks], np.float64)
        self.observed = flat([t.observed for t in tracks], np.bool_)
        self.past = flat([t.past for t in tracks], np.float32)
        self.future = flat([t.future for t in tracks], np.float32)
        # Series on the same dates share one calendar.
        distinct: dict[tuple[int, int], int] = {}
        blocks: list[np.ndarray] = []
        starts, size = [], 0
        for track in tracks:
            key = (track.calendar.ctypes.data, len(track.calendar))
            if key not in distinct:
                distinct[key], size = size, size + len(track.calendar)
                blocks.append(track.calendar)
            starts.append(distinct[key])
        self.calendar, self.calendar_offset = np.concatenate(blocks), np.array(starts)

    @property
    def features(self) -> int:
        others = (self.past, self.past, self.future, self.calendar)  # past ones with their changes
        shape, covariates = self.shape, sum(part.shape[1] for part in others)
        if shape.bare:
            return 2 * shape.window
        if shape.wide:
            return shape.window * (2 + covariates)
        return len(shape.lags) + 2 * shape.window + 1 + covariates

    @property
    def series_per_cut(self) -> int:
        return 1 if self.phases is None else len(self.phases)

    def covariates(self, series: np.ndarray, local: np.ndarray) -> list[np.ndarray]:
        """Return what is known at these positions besides the values."""
        offset = self.offset[series]
        past = self.past[offset + np.maximum(local - 1, 0)]
        change = past - self.past[offset + np.maximum(local - 2, 0)]
        return [
            past,
            change,
            self.future[offset + local],
            self.calendar[self.calendar_offset[series] + local],
        ]

    def lag_inputs(
        self, series: np.ndarray, local: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        offset = self.offset[series]
        loc, scale = self.loc[offset + local], self.scale[offset + local]
        lagged = offset[..., None] + np.maximum(
            local[..., None] - np.array(self.shape.lags, int), 0
        )
        missing = ~self.observed[offset + np.maximum(local - 1, 0), None]
        return [
            (self.y[lagged] - loc[..., None]) / scale[..., None],
            missing,
            *self.covariates(series, local),
        ], scale

    def window_inputs(
        self, series: np.ndarray, local: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Centre each window on `loc`, and divide it by its mean absolute deviation or `scale`."""
        length, row = self.shape.window, self.offset[series] + local
        loc, back = self.loc[row], np.arange(length, 0, -1)
        inside, count = (
            back <= local[..., None],
            local.clip(1, length)[..., None].astype(np.float32),
        )
        values = (self.windows[0][row] - loc[..., None]) / self.units[series][..., None]
        values = np.where(inside, values, 0).astype(np.float32)
        if self.shape.rescaled:
            deviations = np.abs(values - values.sum(axis=-1, keepdims=True) / count) * inside
            spread = np.maximum(deviations.sum(axis=-1, keepdims=True) / count, SMALLEST_SPREAD)
        else:
            spread = (self.scale[row] / self.units[series]).astype(np.float32)[..., None]
        parts, scale = (
            [values / spread, self.windows[1][row] & inside],
            spread[..., 0] * self.units[series],
        )
        if self.shape.bare:
            return parts, scale
        if self.shape.wide:
            rows = self.covariates(series[..., None], np.maximum(local[..., None] - back + 1, 0))
            table = np.concatenate([np.stack(parts, axis=-1), *rows], axis=-1, dtype=np.float32)
            return [table.reshape(*local.shape, -1)], scale
        # A spread that is large against the level tells of growth by factors, and of a floor.
        relative = np.sqrt(scale / (np.abs(loc) + scale))[..., None]
        return [*parts, 2 * relative, *self.covariates(series, local)], scale

    @cached_property
    def windows(self) -> list[np.ndarray]:
        """Return views whose row j holds the values before j, and whether they were observed."""
        length = self.shape.window
        return [windows_of(np.pad(part, (length, 0)), length) for part in (self.y, self.observed)]

    def rows_of(self, series: int) -> slice:
        return slice(self.offset[series], self.offset[series] + self.length[series])

    def cover(self, begin: np.ndarray, end: np.ndarray, shift: np.ndarray | int = 0) -> np.ndarray:
        """Return (series, start) of the segments that cover positions begin..end - 1 of each."""
        size = self.shape.segment
        if self.phases is not None:  # as one series on the shared clock
            begin = (begin + self.phases).min(keepdims=True)
            end = (end + self.phases).max(keepdims=True)
            shift = np.ravel(shift)[:1]
        first = (begin + shift) // size
        counts = np.where(end > begin, (end - 1 + shift) // size - first + 1, 0)
        series = np.repeat(np.arange(len(counts)), counts)
        index = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        starts = (first[series] + index) * size - np.broadcast_to(shift, counts.shape)[series]
        return np.stack([series, starts], axis=1)

    def holding(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the cuts that hold these rising places of each track, and each place's number.

        It counts along the cuts' segments.
        """
        size = self.shape.segment
        series = np.repeat(np.arange(len(places)), [len(part) for part in places])
        segment, step = np.divmod(self.first[series] + np.concatenate(places), size)
        opens = (np.diff(series, prepend=-1) != 0) | (np.diff(segment, prepend=-1) != 0)
        cuts = np.stack([series[opens], segment[opens] * size], axis=1)
        return cuts, (opens.cumsum() - 1) * size + step

    def of_every_series(self, cuts: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return each cut of the shared clock as one cut of each series."""
        series = np.tile(np.arange(len(phases)), len(cuts))
        return np.stack([series, (cuts[:, 1:] - phases).ravel()], axis=1)

    def batch(self, cuts: np.ndarray, begin: np.ndarray, end: np.ndarray) -> Batch:
        """Return the segments at `cuts`, scoring the targets in rows begin..end - 1."""
        if self.phases is not None:
            cuts = self.of_every_series(cuts, self.phases)
        shape, series = self.shape, cuts[:, 0]
        first, length, offset, unit, begin, end = (
            values[series, None]
            for values in (self.first, self.length, self.offset, self.units, begin, end)
        )
        steps = shape.burn_in + shape.segment
        span = cuts[:, 1:] + np.arange(-shape.burn_in, shape.segment + shape.horizon - 1)
        position = span[:, :steps]
        local = np.clip(position - first, 0, length)
        row, before = offset + local, offset + np.maximum(local - 1, 0)
        wide = offset + np.clip(span - first, 0, length + shape.horizon - 1)
        loc, future = self.loc[row], self.future[wide]
        parts, scale = (self.window_inputs if shape.window else self.lag_inputs)(
            series[:, None], local
        )
        inputs = np.concatenate(parts, axis=2, dtype=np.float32)
        if shape.rescaled:
            inputs.clip(-LARGEST_INPUT, LARGEST_INPUT, out=inputs)

        def by_step(values: np.ndarray) -> np.ndarray:
            return np.lib.stride_tricks.sliding_window_view(values, shape.horizon, axis=1)

        known = by_step(self.observed[wide] & (span < end)) & (position > 0)[..., None]
        is_origin = (position >= np.maximum(begin, cuts[:, 1:])) & (position < end)
        scored = known & is_origin[..., None]
        target = np.where(known, (by_step(self.y[wide]) - loc[..., None]) / unit[..., None], 0)
        gain, previous = (scale / unit)[..., None], ((self.y[before] - loc) / unit)[..., None]
        floats = (
            a.astype(np.float32, copy=False) for a in (inputs, future, gain, target, previous)
        )
        others = (known[..., 0], scored, series.copy(), row, is_origin)
        return Batch(*map(torch.from_numpy, (*floats, *others)))
