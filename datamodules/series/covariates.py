"""Covariates and calendar features as numbers of about unit size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.reading.layout import covariate_key
from datamodules.series.clock import DAY, MONTH, WEEK, YEAR, Clock

MOST_CATEGORIES = 50
FEW_CODES = 12  # whole numbers with this few values may be codes, as weekdays are


@dataclass(frozen=True)
class Encoding:
    """One covariate: its standard score if it is a number, and an indicator per category."""

    name: str
    mean: float | None
    deviation: float
    categories: tuple[float | str, ...]
    compass: bool = False  # degrees, where 359 lies next to 0

    @classmethod
    def fit(cls, name: str, training: pd.Series) -> "Encoding":
        values = training.dropna()
        if values.dtype.kind != "f":
            return cls(
                name, None, 1.0, tuple(sorted(values.value_counts().index[:MOST_CATEGORIES]))
            )
        codes = np.unique(values)
        coded = 2 < len(codes) <= min(FEW_CODES, len(values) / 8) and not (codes % 1).any()
        mean, deviation = (values.mean(), values.std(ddof=0)) if len(values) else (0.0, 0.0)
        compass = len(codes) > FEW_CODES and 0 <= codes[0] < 25 and 335 < codes[-1] <= 360
        categories = tuple(codes.tolist()) if coded else ()
        return cls(name, float(mean), float(deviation) or 1.0, categories, bool(compass))

    @property
    def width(self) -> int:
        return (self.mean is not None) + len(self.categories) + 2 * self.compass

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Return (rows, width), NaN where the covariate is missing."""
        column = frame.get(covariate_key(self.name), pd.Series(np.nan, frame.index))
        parts = [(column == category).to_numpy(np.float32) for category in self.categories]
        if self.mean is not None:
            parts.insert(
                0, ((column.to_numpy(float) - self.mean) / self.deviation).astype(np.float32)
            )
        if self.compass:
            angle = np.radians(column.to_numpy(np.float32))
            parts += [np.sin(angle), np.cos(angle)]
        encoded = np.stack(parts, axis=1) if parts else np.zeros((len(frame), 0), np.float32)
        encoded[column.isna().to_numpy()] = np.nan
        return encoded


def encoded(encodings: tuple[Encoding, ...], frame: pd.DataFrame) -> np.ndarray:
    return np.hstack([np.zeros((len(frame), 0), np.float32), *(e.encode(frame) for e in encodings)])


def calendar_cycles(clock: Clock, span: int) -> tuple[tuple[int, int], ...]:
    """Return (period, harmonics) for the cycles that the training span has seen come round."""
    if not clock.dated:
        return ()
    wanted = {DAY: 4, WEEK: 3, YEAR: 6 if clock.step >= MONTH else 3 if clock.step > DAY else 2}
    return tuple(
        (period, min(harmonics, period // clock.step // 2))
        for period, harmonics in wanted.items()
        if period >= 2 * clock.step and span >= (1.5 if period == YEAR else 3) * period
    )


def calendar_features(
    clock: Clock, cycles: tuple[tuple[int, int], ...], times: np.ndarray
) -> np.ndarray:
    """Return a sine and a cosine for each harmonic of each cycle."""
    local = clock.local(times) if cycles else times
    waves = []
    for period, harmonics in cycles:
        if clock.day_of_month:
            turns = (
                local.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64) % 12 / 12
            )
        else:
            turns = local % period / period
        angles = 2 * np.pi * turns[:, None] * np.arange(1, harmonics + 1)
        waves += [np.sin(angles), np.cos(angles)]
    return (
        np.hstack([np.zeros((len(times), 0)), *waves]).round(7).astype(np.float32)
    )  # so that sin(pi) is 0
