"""A refit learns from its data alone, so that data must not be a mere part of the history."""

from datamodules.errors import InputError, log, some
from datamodules.series.panel import Panel
from tsl.runs.saved import Run

# Of the rows of the last fit. A moving window, or a few series that were delisted, still pass.
LEAST_SHARE = 0.9


def check_whole_history(run: Run, panel: Panel, rows: int) -> None:
    """`rows` counts those of all chunks, of which the panel may be one."""
    outcomes = run.results.outcomes
    fitted_rows = sum(len(outcome.y) for outcome in outcomes)
    if rows < LEAST_SHARE * fitted_rows:
        raise InputError(
            f"{panel.name}: has {rows:,} rows and the run was fitted on {fitted_rows:,}, so a "
            "refit would lose history; give the whole history with any revised rows in it, or "
            "train anew to learn from these rows alone."
        )
    if run.shards.paths:
        return
    ends = {name: edge.last.time[0] for name, edge in panel.edges.items()}
    known = run.predictor.edges
    lost = [n for n, edge in known.items() if n not in ends or ends[n] < edge.last.time[0]]
    if lost:
        log.warning(
            f"{panel.name}: lacks the latest rows of {some(lost, 5)}, or all of them; the refitted "
            "run no longer has those."
        )
