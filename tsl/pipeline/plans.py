"""What is to be forecast: the steps after each series' edge, or the rows of a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import BoolArray, IntArray, is_among, preceded_by
from datamodules.reading.layout import covariate_key
from datamodules.series.schema import Edge, Rows, Schema
from datamodules.series.series import Series
from tsl.pipeline.arrivals import LONGEST_PAUSE, Update


@dataclass(frozen=True)
class Future:
    series: Series  # the missing rows up to the origin, if any, and the horizon after them
    wanted: BoolArray  # (horizon,)
    blanks: int  # wanted steps that lack some future covariate

    @property
    def times(self) -> IntArray:
        return self.series.time[len(self.series) :][self.wanted]


def blanks_at(times: IntArray, rows: Rows) -> int:
    if not rows.future.shape[1]:
        return 0
    complete = rows.time[~np.isnan(rows.future).any(axis=1)]
    return int(np.count_nonzero(~is_among(times, complete)))


def next_steps(schema: Schema, name: str, edge: Edge) -> Future:
    series, _ = schema.series(name, edge.pending, edge)
    return Future(series, np.ones(schema.horizon, bool), blanks_at(series.time, edge.pending))


def planned_steps(plan: Update, schema: Schema, edges: Mapping[str, Edge]) -> list[Future]:
    where = plan.where
    frame = plan.frame
    absent = [name for name in schema.layout.future if covariate_key(name) not in frame]
    futures = []
    for name, rows in schema.rows_by_series(frame):
        if name not in edges:
            raise InputError(
                f'{where}: the run has no series "{name}", only {some(edges, 5)}; give it that '
                "series' history first, with update or --data."
            )
        if absent and not np.isin(rows.time, edges[name].pending.time).all():
            raise InputError(
                f"{where}: lacks the future covariates {some(absent)}; add the columns."
            )
        futures.append(
            planned_future(schema, name, rows, edges[name], f'{where}: the plan of "{name}"')
        )
    return futures


def planned_future(schema: Schema, name: str, plan: Rows, edge: Edge, what: str) -> Future:
    """The origin is the edge or, if the horizon does not reach from there, just late enough."""
    clock = schema.clock
    last = edge.last.time[0]
    if plan.time[0] <= last:
        raise InputError(
            f"{what} starts at {clock.label(plan.time[0])}, and the series is known up to "
            f"{clock.label(last)}; leave out the rows up to then."
        )
    rows = plan.completed_by(edge.pending).over(edge.pending)
    if clock.steps_between(edge.last.time, plan.time[-1:])[0] > LONGEST_PAUSE + schema.horizon:
        raise InputError(
            f"{what} ends over {LONGEST_PAUSE:,} steps after its data; check the dates."
        )
    _, places = clock.filled(preceded_by(last, rows.time))
    steps = places[1:][is_among(rows.time, plan.time)]
    if steps[-1] - steps[0] >= schema.horizon:
        raise InputError(
            f"{what} spans {steps[-1] - steps[0] + 1:,} steps, and the run's horizon is "
            f"{schema.horizon}; shorten it, or train with a longer --horizon."
        )
    series, _ = schema.series(name, rows, edge, missing=max(0, steps[-1] - schema.horizon))
    wanted = is_among(series.time[len(series) :], plan.time)
    return Future(series, wanted, blanks_at(plan.time, rows))


def rows_of(futures: Sequence[Future], schema: Schema) -> pd.DataFrame:
    """Return `unique_id` and `ds` of the wanted steps."""
    ids = schema.layout.labels([future.series.id for future in futures])
    times = [future.times for future in futures]
    counts = [len(part) for part in times]
    return pd.DataFrame(
        {"unique_id": ids.repeat(counts), "ds": schema.clock.decode(np.concatenate(times))}
    )


def blank_plan(schema: Schema, edges: Mapping[str, Edge]) -> pd.DataFrame:
    """Return the next steps under the user's own column names, with the covariates left empty."""
    layout = schema.layout
    rows = rows_of([next_steps(schema, name, edge) for name, edge in edges.items()], schema)
    ids = [name for name in layout.id if name in layout.attributes]
    if ids:
        columns = {name: rows.unique_id.map(layout.attributes[name]) for name in ids}
    elif layout.id or layout.folder:
        columns = {layout.id[0] if len(layout.id) == 1 else "unique_id": rows.unique_id}
    else:
        columns = {}
    columns[layout.time[0] if len(layout.time) == 1 else "ds"] = rows.ds
    plan = pd.DataFrame(columns).drop_duplicates(ignore_index=True)  # targets share their rows
    return plan.assign(**dict.fromkeys(layout.future, np.nan))


def note_blanks(futures: Sequence[Future]) -> None:
    if names := [future.series.id for future in futures if future.blanks]:
        log.warning(
            f"{sum(future.blanks for future in futures):,} step(s) of {some(names, 5)} have a "
            "blank among their future covariates; it counts as the last value given."
        )
