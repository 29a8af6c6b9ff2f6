"""The log of published forecasts and of their actuals, as Parquet files that are never rewritten.

A save writes the new files first, and then the archive, which lists them. So a kill between the two
leaves files that the run does not count, and the next save removes them.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.series.clock import Clock
from datamodules.series.edges import Delivery
from datamodules.writing import atomically
from tsl.runs.folder import remove

FOLDER = "published"
FORECASTS = "forecasts"
ACTUALS = "actuals"
ROW = ["unique_id", "ds"]
KEY = ["unique_id", "cutoff", "ds"]


@dataclass(frozen=True)
class Part:
    kind: str  # FORECASTS or ACTUALS
    number: int
    digest: str
    rows: int
    first: int  # of its times
    last: int
    source: bytes | Path = field(default=b"", metadata={"stored": False})

    def path_in(self, folder: Path) -> Path:
        return (
            folder
            / FOLDER
            / Path(self.kind).name
            / Path(f"{self.number:06}-{self.digest}.parquet").name
        )

    def content(self) -> bytes | None:
        """Return None for a file that is gone, as when someone has pruned the log."""
        if isinstance(self.source, bytes):
            return self.source
        try:
            content = self.source.read_bytes()
        except FileNotFoundError:
            return None
        if digest_of(content) != self.digest:
            raise InputError(f"{self.source} is damaged; copy it again, or delete it.")
        return content


def digest_of(content: bytes) -> str:
    return sha256(content).hexdigest()[:12]


@dataclass(frozen=True)
class Log:
    parts: tuple[Part, ...] = ()

    def of_kind(self, kind: str) -> list[Part]:
        return [part for part in self.parts if part.kind == kind]

    def appended(self, kind: str, frame: pd.DataFrame, clock: Clock) -> "Log":
        """A command that is run twice adds its rows once."""
        buffer = io.BytesIO()
        frame.assign(unique_id=frame.unique_id.astype(str)).to_parquet(buffer, index=False)
        content = buffer.getvalue()
        digest = digest_of(content)
        if [part.digest for part in self.of_kind(kind)[-1:]] == [digest]:
            return self
        times = clock.encode(frame.ds)
        number = self.parts[-1].number + 1 if self.parts else 1
        part = Part(kind, number, digest, len(frame), times.min(), times.max(), content)
        return Log((*self.parts, part))

    def with_actuals(self, delivery: Delivery, clock: Clock) -> "Log":
        """Add those at times that were forecast. A later one replaces an earlier."""
        forecasts = self.of_kind(FORECASTS)
        if not forecasts:
            return self
        rows = delivery.rows.values
        first = min(part.first for part in forecasts)
        covered = (rows.time >= first) & (rows.time <= max(part.last for part in forecasts))
        if not covered.any():
            return self
        ids = delivery.rows.spans.each(delivery.ids)
        actuals = {"unique_id": ids[covered], "ds": clock.decode(rows.time[covered])}
        return self.appended(ACTUALS, pd.DataFrame(actuals | {"y": rows.y[covered]}), clock)

    def latest(self, rows: int, known_until: int) -> "Log":
        """Return the last forecasts that can have been scored, up to about so many rows."""
        begun = [part for part in self.of_kind(FORECASTS) if part.first <= known_until][::-1]
        count = np.searchsorted(np.cumsum([part.rows for part in begun]), rows) + 1
        forecasts = begun[:count][::-1]
        first = min((part.first for part in forecasts), default=known_until + 1)
        return Log((*forecasts, *(part for part in self.of_kind(ACTUALS) if part.last >= first)))

    def frames(self, kind: str) -> Iterator[pd.DataFrame]:
        contents = [part.content() for part in self.of_kind(kind)]
        if None in contents:
            log.warning(
                f"{contents.count(None):,} file(s) of {FOLDER}/{kind} are gone, and left out."
            )
        return (pd.read_parquet(io.BytesIO(content)) for content in contents if content)

    def frame(self, level: float, clock: Clock) -> pd.DataFrame:
        """Return the last word on each forecast, with its actual. The ids are text."""
        no_times = clock.decode(np.empty(0, int))
        no_rows = pd.DataFrame({"unique_id": pd.Series(dtype=str), "ds": no_times})
        figures = dict.fromkeys(["forecast", f"lo-{level:g}", f"hi-{level:g}", "backbone"], np.nan)
        forecasts = [*self.frames(FORECASTS)] or [no_rows.assign(cutoff=no_times, **figures)]
        actuals = [*self.frames(ACTUALS)] or [no_rows.assign(y=np.nan)]
        rows = pd.concat(forecasts).drop_duplicates(KEY, keep="last")
        rows = rows.merge(pd.concat(actuals).drop_duplicates(ROW, keep="last"), "left", ROW)
        return rows.sort_values(KEY, ignore_index=True)

    def found_in(self, folder: Path) -> "Log":
        place = folder.resolve()
        return Log(tuple(replace(part, source=part.path_in(place)) for part in self.parts))

    def write(self, folder: Path) -> None:
        for part in self.parts:
            path = part.path_in(folder)
            if not path.is_file() and (content := part.content()):
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomically(path) as draft:
                    draft.write_bytes(content)

    def remove_others(self, folder: Path) -> None:
        """Remove the files of a run that was replaced, or of a save that was killed."""
        own = {part.path_in(folder) for part in self.parts}
        for kind in (FORECASTS, ACTUALS):
            place = folder / FOLDER / kind
            found = place.glob("[0-9]" * 6 + "-" + "[0-9a-f]" * 12 + ".parquet")
            remove(place, [".*.part", *(path.name for path in found if path not in own)])
