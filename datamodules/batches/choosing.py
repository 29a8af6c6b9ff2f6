"""`--transform auto`: a linear stand-in for the network tries each normalisation on validation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from datamodules.batches.normalisation import TRANSFORMS, Normaliser
from datamodules.batches.segments import Segments, Shape, Track
from datamodules.series.series import Series
from datamodules.series.stationarity import reverts_to_mean

MOST_SERIES = 30
MOST_SEGMENTS = 200
MARGIN = 0.995  # differencing is safest, so another has to beat it clearly


def segments_of(
    series: Sequence[Series], kind: str, shape: Shape, known: Mapping[str, Normaliser] | None = None
) -> tuple[Segments, list[Normaliser]]:
    normalisers = [
        (known or {}).get(one.id) or Normaliser.fit(kind, one, shape.period, shape.window > 0)
        for one in series
    ]
    tracks = [Track.of(one, norm) for one, norm in zip(series, normalisers, strict=True)]
    return Segments(tracks, np.array([norm.step for norm in normalisers]), shape), normalisers


def choose_transform(series: Sequence[Series], shape_of: Callable[[str], Shape]) -> str:
    sample = [s.rows(0, s.validation_end) for s in series[:: max(1, len(series) // MOST_SERIES)]]
    stationary = np.mean([reverts_to_mean(one) for one in sample]) >= 0.8
    losses = {
        kind: linear_loss(sample, kind, shape_of(kind))
        for kind in TRANSFORMS
        if stationary or kind != "none"
    }
    losses["diff"] *= MARGIN
    return min(losses, key=losses.__getitem__)


def linear_loss(series: Sequence[Series], kind: str, shape: Shape) -> float:
    segments, _ = segments_of(series, kind, shape)
    train_end = np.array([one.train_end for one in series])

    def rows(begin: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cuts = segments.cover(begin, end)
        batch = segments.batch(cuts[:: max(1, len(cuts) // MOST_SEGMENTS)], begin, end)
        kept = batch.scored[..., 0]
        inputs, gain, target, scored = (
            part[kept].double().numpy()
            for part in (batch.inputs, batch.gain, batch.target, batch.scored)
        )
        return gain * np.c_[inputs, np.ones(len(inputs))], target, scored

    design, target, _ = rows(0 * train_end, train_end)
    weights = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ target)
    design, target, scored = rows(train_end, segments.length)
    return float(np.sum(scored * (target - design @ weights) ** 2))
