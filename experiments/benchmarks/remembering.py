"""Keep each member's fits and forecasts on disk, so that an ablation pays only for what it changes.

The keys are of the rows and the member's settings, and not of the code: empty the folder after an
edit to a model.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import TypeVar
from unittest.mock import patch

from datamodules.numerics.stacked import Stacked, Subset
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.models.ensemble.auto import MemberFit
from tsl.models.ensemble.members import Member
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.runs.codec import encode

Result = TypeVar("Result")


def digest(*parts: object) -> str:
    text, block = encode(parts)
    return sha256(text.encode() + block).hexdigest()


def rows_digest(rows: Rows) -> str:
    return digest(rows.ids, rows.lengths, rows.y, rows.time, rows.past, rows.future)


@dataclass(frozen=True)
class Memory:
    folder: Path

    def recalled(self, key: str, work: Callable[[], Result]) -> Result:
        path = self.folder / key
        if path.exists():
            return pickle.loads(path.read_bytes())
        result = work()
        self.folder.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(result))
        path.with_suffix(".part").replace(path)
        return result


@dataclass(frozen=True)
class Remembered(Model):
    model: Model
    key: str
    memory: Memory = field(repr=False)

    def start(self, panel: Rows) -> Stacked:
        return self.model.start(panel)

    def admit(self, panel: Rows) -> Subset:
        return self.model.admit(panel)

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        origins = request.origins
        key = digest(self.key, rows_digest(panel), state, origins.lengths, origins.values)
        return self.memory.recalled(key, lambda: self.model.run(panel, state, request))

    def reads_other_series(self) -> bool:
        return self.model.reads_other_series()

    def describe(self) -> str:
        return self.model.describe()


@dataclass(frozen=True)
class Remembering(Estimator):
    estimator: Estimator
    key: str
    memory: Memory

    def kept(self, key: str, work: Callable[[], Model]) -> Remembered:
        return Remembered(self.memory.recalled(key, work), key, self.memory)

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Remembered:
        starts = split.validation_starts(panel.series)
        key = digest(self.key, rows_digest(panel.series), panel.seasons, starts)
        return self.kept(key, lambda: self.estimator.fit(panel, split, context))

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Remembered:
        assert isinstance(model, Remembered)
        key = digest(model.key, rows_digest(panel.series))
        return self.kept(key, lambda: self.estimator.refit(model.model, panel, context))


@contextmanager
def remembering(folder: Path) -> Iterator[None]:
    estimator_of = MemberFit.estimator_of

    def with_memory(fit: MemberFit, member: Member) -> Estimator:
        key = repr(
            (
                member.name,
                member.settings,
                member.arguments,
                fit.settings.seed,
                fit.settings.calendar,
            )
        )
        return Remembering(estimator_of(fit, member), key, Memory(folder))

    with patch.object(MemberFit, "estimator_of", with_memory):
        yield
