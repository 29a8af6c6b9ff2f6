"""Whether a series keeps returning to one level."""

import numpy as np

from datamodules.series.series import Series, interpolated

UNIT_ROOT_LIMIT = -3.43  # the 1% point of the Dickey-Fuller statistic


def reverts_to_mean(series: Series) -> bool:
    """Say whether the level stays put: no unit root, and the later half near the earlier one."""
    y = interpolated(series.y[: series.validation_end])
    level, move = y[:-1] - y[:-1].mean(), np.diff(y)
    if not level.any():
        return False
    slope = level @ move / (level @ level)
    error = np.std(move - slope * level) / np.sqrt(level @ level)
    earlier, later = np.array_split(y, 2)
    return bool(
        slope < UNIT_ROOT_LIMIT * error and abs(later.mean() - earlier.mean()) < earlier.std()
    )
