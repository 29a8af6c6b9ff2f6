"""A refit learns from its data alone, so that data must not be a mere part of the history."""

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.numerics.stacked import places_of
from datamodules.series.panel import Panel
from tsl.runs.run import Run

# Of the rows of the last fit. A moving window, or a few series that were delisted, still pass.
LEAST_SHARE = 0.9


def check_whole_history(run: Run, panel: Panel, chunked_rows: int | None) -> None:
    """Where the panel is only the first chunk of a table, `chunked_rows` counts the table's."""
    rows = chunked_rows or np.count_nonzero(~np.isnan(panel.every_series.y))
    fitted_rows = run.backtest.metrics.get("all_chunks", {}).get("rows", run.results.fitted_rows)
    if rows < LEAST_SHARE * fitted_rows:
        raise InputError(
            f"{panel.name}: has {rows:,} rows and the run was fitted on {fitted_rows:,}, so a "
            "refit would lose history; give the whole history with any revised rows in it, or "
            "train anew to learn from these rows alone."
        )
    if chunked_rows:
        return
    places = places_of(run.ends.ids, panel.edges.ids)
    lost = run.ends.ids[(places < 0) | (panel.edges.last.time[places] < run.ends.time)]
    if len(lost):
        log.warning(
            f"{panel.name}: lacks the latest rows of {some(lost, 5)}, or all of them; the refitted "
            "run no longer has those."
        )
