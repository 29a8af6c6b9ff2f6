"""`tsl inspect`: how a file is read, and what would change that."""

from datamodules.errors import some
from datamodules.options import DataOptions
from datamodules.reading.files import Source
from datamodules.sources import load

SHAPES = {
    "columns": "times run down the rows",
    "dates": "a row for each series, a column for each date",
    "steps": "a row for each series, a column for each step",
    "grid": "a row for each year, a column for each month",
}
SHOWN_ROWS = 4


def inspection(source: Source, options: DataOptions) -> str:
    data = load(source, options)
    layout, frame = data.layout, data.on_the_clock()
    codes = [f"{code:g} in {column}" for column, found in layout.codes.items() for code in found]
    order = {"dmy": "day first", "mdy": "month first"}.get(layout.date_order, "not in doubt")
    decisions = [
        ("layout", SHAPES[layout.shape], "--layout, --sheet, --encoding"),
        ("time", some(layout.time) or "none; rows are numbered", "--time, --timezone"),
        ("day and month", order, "--date_order"),
        (
            "ids",
            some(layout.id) or ("the files' names" if layout.folder else "none"),
            "--id, --duplicates",
        ),
        ("target", some(layout.target, 5), "--target"),
        ("past covariates", some(layout.past) or "none", "--past"),
        ("future covariates", some(layout.future) or "none", "--future"),
        ("static columns", some(layout.static) or "none", "--static"),
        ("not used", some(layout.unused, 5) or "none", "--future, --past, --static"),
        ("decimal mark", "comma" if layout.decimal == "comma" else "point", "--decimal"),
        ("codes for missing", some(codes) or "none found", "--missing"),
        (
            "clock",
            data.clock.describe() + f" in {data.clock.zone}" * bool(data.clock.zone),
            "--gaps",
        ),
    ]
    width = max(len(found) for _, found, _ in decisions)
    lines = [f"{what:18} {found:{width}}  {flags}".rstrip() for what, found, flags in decisions]
    counts = f"{frame.unique_id.nunique():,} series, {len(frame):,} rows, "
    counts += f"{frame.y.isna().sum():,} of them gaps or missing."
    return "\n".join(
        [
            f"\n{data.name}",
            *lines,
            "",
            counts,
            frame.to_string(index=False, max_rows=2 * SHOWN_ROWS),
        ]
    )
