"""A last row that falls far short, as that of a month that was not over when the file was made.

No later row tells it from a new level, so it is doubted until one does.
"""

import numpy as np

from datamodules.numerics.arrays import BoolArray
from datamodules.numerics.stacked import Ragged
from datamodules.series.rows import Rows
from datamodules.series.zeros import COMMON_ZEROS

COMPARED_ROWS = 200
FEWEST_ERRORS = 12
SHORTFALL = 0.15  # of what was expected, at least
DEVIATIONS = 4.5  # of the earlier errors; clean noise goes so far about once in ten thousand series


def unfinished(panel: Rows, period: int) -> BoolArray:
    """Mark the series whose last row is far below what either naive forecast expects of it."""
    y = panel.values.last(COMPARED_ROWS + period)
    spans = y.spans
    logs = np.log(np.where(y.values > 0, y.values, np.nan))
    moves = logs - spans.lagged(logs, 1)
    forecasts = [moves, moves - spans.lagged(moves, period)] if period > 1 else [moves]
    is_short = ~spans.any(y.values < 0) & (spans.means(1.0 * (y.values == 0)) < COMMON_ZEROS)
    is_unheard_of = np.zeros(len(panel), bool)
    for errors in forecasts:
        last = errors[spans.stops - 1]
        earlier = Ragged(y.lengths, errors).between(0, y.lengths - 1)
        deviations = np.sqrt(earlier.spans.means(earlier.values**2))
        lowest = np.minimum(earlier.spans.minima(earlier.values), -DEVIATIONS * deviations)
        enough = earlier.spans.counts(~np.isnan(earlier.values)) >= FEWEST_ERRORS
        is_short &= ~(last > np.log1p(-SHORTFALL))
        is_unheard_of |= enough & (last < lowest)
    return is_short & is_unheard_of
