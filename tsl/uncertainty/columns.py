"""The columns that intervals and quantiles have in a frame."""

from collections.abc import Sequence

import pandas as pd

from datamodules.numerics.arrays import Array


def interval_columns(
    bounds: Array | tuple[Array, Array], levels: Sequence[float]
) -> dict[str, Array]:
    """Return the columns `lo-90` and `hi-90`, and so on, from bounds (2, rows, levels)."""
    low, high = bounds
    columns = {}
    for place, level in enumerate(levels):
        columns[f"lo-{level:g}"] = low[:, place]
        columns[f"hi-{level:g}"] = high[:, place]
    return columns


def with_quantiles(
    frame: pd.DataFrame, quantiles: Array, probabilities: Sequence[float]
) -> pd.DataFrame:
    return frame.assign(**{f"q{p:g}": quantiles[:, k] for k, p in enumerate(probabilities)})
