"""One run of a study, as any engine carries it out."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from datamodules.writing import write_json
from tsl.compute.threads import one_thread
from tsl.format import FORMAT_VERSION, check_version
from tsl.studies.plan import key_of


@dataclass(frozen=True)
class Task:
    cell: dict[str, Any]  # the settings that vary
    settings: dict[str, Any]
    data: str
    study: Path
    keep_run: bool
    digest: str = ""  # of the data

    @property
    def result_path(self) -> Path:
        return self.study / "results" / f"{key_of(self.settings)}.json"

    def result(self) -> dict[str, Any] | None:
        try:
            result = json.loads(self.result_path.read_text())
        except (OSError, ValueError):
            return None
        check_version(result, str(self.result_path))
        return result if result.get("digest", self.digest) == self.digest else None

    @property
    def done(self) -> bool:
        return "metrics" in (self.result() or {})

    def record(self, **content: Any) -> None:
        about = {"format_version": FORMAT_VERSION, "cell": self.cell, "settings": self.settings}
        write_json(about | {"digest": self.digest} | content, self.result_path)

    def __call__(self) -> None:
        """Run on one thread, so that every engine gives the same figures. Failures are recorded."""
        import torch  # noqa: F401  (so that one_thread finds it)

        from datamodules.notes import collected_notes
        from tsl.forecaster import Forecaster

        if self.done:
            return
        flags = {"jobs": 1} | {
            name: value for name, value in self.settings.items() if name != "data"
        }
        name = "-".join(filter(None, (key_of(self.settings), self.digest[:8])))
        out = self.study / "runs" / name if self.keep_run else None
        began, cpu = time.perf_counter(), time.process_time()
        try:
            with one_thread(), collected_notes(silent=True):
                metrics = (
                    Forecaster(**flags).fit(self.data, out=out, resume=out is not None).metrics
                )
        except Exception as error:
            self.record(error=str(error) if isinstance(error, InputError) else repr(error))
        else:
            self.record(
                metrics=metrics,
                seconds=time.perf_counter() - began,
                cpu_seconds=time.process_time() - cpu,
            )

    def checkpoint(self) -> Any:
        """submitit calls this on pre-emption or time-out; the new job resumes from last.ckpt."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)
