"""`tsl inspect`: how a file is read, and what would change that."""

from typing import NamedTuple

from datamodules.errors import some
from datamodules.options import DataOptions
from datamodules.reading.files import Source
from datamodules.reading.layout import Layout
from datamodules.series.clock import Clock
from datamodules.sources import load

SHAPES = {
    "columns": "times run down the rows",
    "dates": "a row for each series, a column for each date",
    "steps": "a row for each series, a column for each step",
    "grid": "a row for each year, a column for each month",
}
SHOWN_ROWS = 4


class Decision(NamedTuple):
    topic: str
    outcome: str
    flags: str  # that would change it


def decisions_on(layout: Layout, clock: Clock) -> list[Decision]:
    codes = [f"{code:g} in {name}" for name, numbers in layout.codes.items() for code in numbers]
    order = {"dmy": "day first", "mdy": "month first"}.get(layout.date_order, "not in doubt")
    ids = some(layout.id) or ("the files' names" if layout.folder else "none")
    pace = f"{clock.describe()} in {clock.zone}" if clock.zone else clock.describe()
    return [
        Decision("layout", SHAPES[layout.shape], "--layout, --sheet, --encoding"),
        Decision("time", some(layout.time) or "none; rows are numbered", "--time, --timezone"),
        Decision("day and month", order, "--date_order"),
        Decision("ids", ids, "--id, --duplicates"),
        Decision("target", some(layout.target, 5), "--target"),
        Decision("past covariates", some(layout.past) or "none", "--past"),
        Decision("future covariates", some(layout.future) or "none", "--future"),
        Decision("static columns", some(layout.static) or "none", "--static"),
        Decision("not used", some(layout.unused, 5) or "none", "--future, --past, --static"),
        Decision("decimal mark", "comma" if layout.decimal == "comma" else "point", "--decimal"),
        Decision("codes for missing", some(codes) or "none found", "--missing"),
        Decision("clock", pace, "--every, --gaps"),
    ]


def inspection(source: Source, options: DataOptions) -> str:
    data = load(source, options)
    decisions = decisions_on(data.layout, data.clock)
    width = max(len(decision.outcome) for decision in decisions)
    lines = [f"{topic:18} {outcome:{width}}  {flags}" for topic, outcome, flags in decisions]
    frame = data.on_the_clock()
    counts = (
        f"{frame.unique_id.nunique():,} series, {len(frame):,} rows, "
        f"{frame.y.isna().sum():,} of them gaps or missing."
    )
    rows = frame.to_string(index=False, max_rows=2 * SHOWN_ROWS)
    return "\n".join([f"\n{data.name}", *lines, "", counts, rows])
