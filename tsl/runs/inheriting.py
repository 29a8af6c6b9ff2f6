"""The log and the history in a folder outlive the run that a new one replaces there."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import log
from datamodules.series.edges import differs
from tsl.runs.history import History, no_rows
from tsl.runs.run import Run
from tsl.runs.tables.files import set_aside
from tsl.runs.tables.keys import are_among

MOSTLY = 0.5  # of the rows that two runs both have; if more differ, they are of different things


def inheriting(run: Run, earlier: Run | None, folder: Path) -> Run:
    """`earlier` is None if the folder holds no run that opens. Other data's files are set aside."""
    if earlier is None or not is_same_data(run, earlier):
        if earlier is None or earlier.history.updates or earlier.log.forecasts.parts:
            set_aside(run.tables, folder)
        return run
    history = with_earlier_rows(run, earlier.history)
    published = run.log.completed_by(earlier.log).with_actuals_of(run.history)
    if kept := history.rows.rows - run.history.rows.rows:
        log.warning(
            f"The history in {folder} keeps {kept:,} rows that this training did not have. They "
            "count at the next refit; train in another folder to be without them."
        )
        run = run.with_attributes(earlier.predictor.schema.layout.attributes)
    return replace(run, history=history, log=published).with_tally()


def is_same_data(run: Run, earlier: Run) -> bool:
    now, before = (one.predictor.schema for one in (run, earlier))
    clocks = [(clock.step, clock.dated, clock.zone) for clock in (now.clock, before.clock)]
    shared = set(now.layout.covariates) & set(before.layout.covariates)
    labels = [shared & set(layout.categorical) for layout in (now.layout, before.layout)]
    has_series = are_among(run.ends.ids, earlier.ends.ids).any()
    if clocks[0] != clocks[1] or labels[0] != labels[1] or not has_series:
        return False
    earlier_rows = earlier.history.rows.on(now.clock)
    for rows in run.history.rows.each_part():
        known = earlier_rows.at(no_rows(now).only(["unique_id", "ds", "y"]), rows).y
        if (in_both := ~np.isnan(rows.y + known)).any():
            return bool(differs(rows.y[in_both], known[in_both]).mean() <= MOSTLY)
    return now.layout.target == before.layout.target


def with_earlier_rows(run: Run, earlier: History) -> History:
    """Between a series' first and last value, the new training has the last word."""
    history = run.history
    if not history.is_whole:
        return history
    times = []
    for rows in history.rows.each_part():
        valued = rows[~np.isnan(rows.y)]
        times.append(pd.Series(valued.ds).groupby(valued.unique_id).agg(["min", "max"]))
    spans = pd.concat(times).groupby(level=0).agg({"min": "min", "max": "max"}).astype("Int64")
    headings = earlier.rows.parquet.headings | history.rows.parquet.headings
    table = replace(history.rows, parquet=replace(history.rows.parquet, headings=headings))
    is_ahead = history.is_ahead
    for rows in earlier.rows.on(run.predictor.schema.clock).each_part():
        own = spans.reindex(rows.unique_id)
        is_later = (rows.ds > own["max"]).to_numpy(bool, na_value=True)
        is_earlier = (rows.ds < own["min"]).to_numpy(bool, na_value=False)
        has_value = ~np.isnan(rows.y)
        kept = rows[has_value & (is_later | is_earlier)]
        as_of_the_fit = np.zeros(len(kept), int)
        table = table.with_rows(kept.assign(given=as_of_the_fit, valued=as_of_the_fit)).packed()
        is_ahead |= bool((has_value & is_later).any())
    return replace(history, rows=table, is_ahead=is_ahead)
