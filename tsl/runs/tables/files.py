"""A folder's tables on the disk.

A save writes the new files first, then the archive that lists them, and then removes the others. So
after a kill the archive has all that it lists, and the next save removes the rest.
"""

import shutil
from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path

from datamodules.errors import log
from datamodules.writing import atomically
from tsl.runs.folder import remove
from tsl.runs.tables.parts import NAMES, Part
from tsl.runs.tables.table import Table

Tables = dict[str, Table]  # by their folder within the run's
FORECASTS = "published/forecasts"  # which can be far too large to be held in memory
HELD_FORECASTS = 32  # the latest parts, of which a merge may replace those that are not full


def as_listed(tables: Tables) -> Tables:
    """Return written tables as an archive has them."""
    return {
        place: replace(table, parts=tuple(replace(part, source=None) for part in table.parts))
        for place, table in tables.items()
    }


def opened(tables: Tables, folder: Path) -> Tables:
    """Return an archive's tables with their files."""
    found = {}
    for place, table in tables.items():
        parts = []
        for from_end, part in enumerate(reversed(table.parts)):
            held = place != FORECASTS or (from_end < HELD_FORECASTS and not part.is_full)
            parts.append(part.found_in(folder / place, held) if part.is_lost else part)
        found[place] = replace(table, parts=tuple(parts[::-1]))
    return found


def note_lost(tables: Tables, folder: Path) -> None:
    """A history that is gone as a whole was left out on purpose."""
    for place, table in tables.items():
        is_left_out = place.startswith("history") and len(table.lost) == len(table.parts)
        paths = [folder / place / part.name for part in table.lost]
        damaged = [path for path in paths if path.exists()]
        if damaged:
            log.warning(f"{damaged[0]} is damaged, and left out; copy it again, or delete it.")
        elif paths and not is_left_out:
            log.warning(f"{len(paths):,} file(s) of {folder / place} are gone, and left out.")


def written(tables: Tables, folder: Path) -> Tables:
    return {place: table_written(table, folder, place) for place, table in tables.items()}


def table_written(table: Table, folder: Path, place: str) -> Table:
    """Write the files that the folder lacks, merged where that is due, and all with one schema."""
    table = table.packed()
    schemas = [schema for part in table.parts if (schema := part.schema())]
    if not schemas:
        return table
    common = table.parquet.common_schema(schemas)
    parts = []
    for group in table.groups():  # one at a time, since all of them may not fit in memory
        for part in table.merged(group):
            fits = (schema := part.schema()) is not None and schema.equals(common)
            packed = part if fits else part.packed(table.parquet, common)
            write_part(packed, folder / place)
            stays_on_disk = place == FORECASTS and (part.is_full or isinstance(part.source, Path))
            parts.append(packed.found_in(folder / place, held=False) if stays_on_disk else packed)
    return replace(table, parts=tuple(parts))


def write_part(part: Part, folder: Path) -> None:
    path = folder / part.name
    if not path.is_file() and (content := part.content()):
        with atomically(path) as draft:
            draft.write_bytes(content)


def remove_others(tables: Tables, folder: Path) -> None:
    """Remove the files that were replaced, or that a killed save left."""
    for place, table in tables.items():
        own = {part.name for part in table.parts}
        others = [path.name for path in (folder / place).glob(NAMES) if path.name not in own]
        remove(folder / place, [".*.part", *others])


def set_aside(places: Iterable[str], folder: Path) -> None:
    """Copy the files that a save is about to remove. The run that lists them stays whole."""
    files = [path for place in places for path in (folder / place).glob(NAMES)]
    if not files:
        return
    target = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
    for path in files:
        with atomically(target / path.relative_to(folder)) as draft:
            shutil.copyfile(path, draft)
    log.warning(f"The rows of the run that is replaced are kept in {target}.")
