"""`--transform auto`: a linear stand-in for the network tries each normalisation on validation."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from datamodules.batches.normalisation import TRANSFORMS, Normaliser
from datamodules.batches.segments import Segments, Shape, Track
from datamodules.numerics.arrays import thinned
from datamodules.numerics.ridge import ridge_outputs
from datamodules.series.series import Series
from datamodules.series.split import Split
from datamodules.series.stationarity import mostly_stationary

MOST_SERIES = 30
MOST_SEGMENTS = 200
MARGIN = 0.995  # differencing is safest, so another has to beat it clearly


def segments_of(
    panel: Sequence[Series],
    split: Split,
    kind: str,
    shape: Shape,
    known: Mapping[str, Normaliser] | None = None,
) -> tuple[Segments, list[Normaliser]]:
    normalisers = [
        (known or {}).get(series.id)
        or Normaliser.fit(kind, series, split, shape.period, shape.window > 0)
        for series in panel
    ]
    tracks = list(map(Track.of, panel, normalisers))
    return Segments(tracks, np.array([norm.step for norm in normalisers]), shape), normalisers


def choose_transform(
    panel: Sequence[Series], split: Split, shape_of: Callable[[str], Shape]
) -> str:
    sample = [split.before_test(series) for series in thinned(panel, MOST_SERIES)]
    stationary = mostly_stationary(series.y for series in sample)
    losses = {
        kind: linear_loss(sample, split, kind, shape_of(kind))
        for kind in TRANSFORMS
        if stationary or kind != "none"
    }
    losses["diff"] *= MARGIN
    return min(losses, key=losses.__getitem__)


def linear_loss(panel: Sequence[Series], split: Split, kind: str, shape: Shape) -> float:
    segments, _ = segments_of(panel, split, kind, shape)
    train_end = np.array([split.training_rows(series) for series in panel])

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
    weights = ridge_outputs(design.T @ design, design.T @ target, 1.0)
    design, target, scored = rows(train_end, segments.length)
    return float(np.sum(scored * (target - design @ weights) ** 2))
