"""One run of a study, as any engine carries it out."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from datamodules.errors import InputError
from datamodules.writing import write_json
from tsl.format import FORMAT_VERSION, check_version
from tsl.studies.plan import key_of


@dataclass(frozen=True)
class Task:
    cell: dict[str, Any]  # the settings that vary
    settings: dict[str, Any]
    data: str
    study: Path
    keep_run: bool

    @property
    def result_path(self) -> Path:
        return self.study / "results" / f"{key_of(self.settings)}.json"

    def result(self) -> dict[str, Any] | None:
        try:
            result = json.loads(self.result_path.read_text())
        except (OSError, ValueError):
            return None
        check_version(result, str(self.result_path))
        return result

    @property
    def done(self) -> bool:
        return "metrics" in (self.result() or {})

    def record(self, **content: Any) -> None:
        about = {"format_version": FORMAT_VERSION, "cell": self.cell, "settings": self.settings}
        write_json(about | content, self.result_path)

    def __call__(self) -> None:
        """Run on one thread, so that every engine gives the same figures. Failures are recorded."""
        import torch
        from threadpoolctl import threadpool_limits

        from datamodules.notes import collected_notes
        from tsl.forecaster import Forecaster

        if self.done:
            return
        torch.set_num_threads(1)
        flags = {name: value for name, value in self.settings.items() if name != "data"}
        out = self.study / "runs" / key_of(self.settings) if self.keep_run else None
        began, cpu = time.perf_counter(), time.process_time()
        try:
            with threadpool_limits(1), collected_notes(silent=True):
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
