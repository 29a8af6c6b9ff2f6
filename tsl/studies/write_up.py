"""The table and figure of a script in `experiments/`."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from datamodules.writing import atomically, write_text
from tsl.studies.tables import markdown


def write_up(
    folder: Path, name: str, table: pd.DataFrame | None = None, figure: Figure | None = None
) -> None:
    if table is not None:
        write_text(markdown(table), folder / f"{name}.md")
        print(f"{name}\n\n{markdown(table)}")
    if figure is not None:
        with atomically(folder / f"{name}.png") as draft:
            figure.savefig(draft, format="png")
