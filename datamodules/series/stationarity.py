"""Whether a series keeps returning to one level."""

from collections.abc import Iterable

import numpy as np

from datamodules.numerics.arrays import Array, interpolated

UNIT_ROOT_LIMIT = -3.43  # the 1% point of the Dickey-Fuller statistic
STATIONARY_SHARE = 0.8  # a level is relied on only if nearly all series have one


def reverts_to_mean(values: Array) -> bool:
    """Say whether the level stays put: no unit root, and the later half near the earlier one."""
    y = interpolated(values)
    level, move = y[:-1] - y[:-1].mean(), np.diff(y)
    if not level.any():
        return False
    slope = level @ move / (level @ level)
    error = np.std(move - slope * level) / np.sqrt(level @ level)
    earlier, later = np.array_split(y, 2)
    return bool(
        slope < UNIT_ROOT_LIMIT * error and abs(later.mean() - earlier.mean()) < earlier.std()
    )


def mostly_stationary(histories: Iterable[Array]) -> bool:
    return bool(np.mean([reverts_to_mean(y) for y in histories]) >= STATIONARY_SHARE)
