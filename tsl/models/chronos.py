"""A pretrained Chronos model (Ansari et al. 2024) as a backbone. Nothing of it is trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.errors import InputError, extra
from datamodules.series.series import Series
from tsl.models.effects import with_effects
from tsl.models.interface import Job, Model, Run

CONTEXT = 2_048
BATCH = 64


@lru_cache(maxsize=2)
def pipeline_of(name: str) -> Any:
    pipelines = extra("chronos", "chronos").BaseChronosPipeline
    import torch

    try:
        return pipelines.from_pretrained(
            name, device_map="cuda" if torch.cuda.is_available() else "cpu"
        )
    except (OSError, ValueError, KeyError, AssertionError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"Cannot load {name} ({cause}); give --pretrained a Chronos model's hub name or folder."
        ) from None


@dataclass(frozen=True)
class Chronos:
    pretrained: str  # a run keeps the name, not the weights

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        import torch

        runs = []
        for one, state in zip(series, states, strict=True):
            y = np.r_[[] if state is None else state, one.y]
            before, paths = len(y) - len(one), np.full((len(one) + 1, one.horizon), np.nan)
            positions = np.arange(max(one.wanted_from, 1 - before), len(one) + 1)
            for part in np.array_split(positions, -(-len(positions) // BATCH)):
                contexts = [
                    torch.tensor(y[max(0, stop - CONTEXT) : stop], dtype=torch.float32)
                    for stop in before + part
                ]
                medians, _ = pipeline_of(self.pretrained).predict_quantiles(
                    contexts, prediction_length=one.horizon, quantile_levels=[0.5]
                )
                paths[part] = [median.flatten().numpy() for median in medians]
            runs.append((paths, y[-CONTEXT:].copy()))
        return runs

    def adopt(self, series: Sequence[Series]) -> "Chronos":
        return self

    def describe(self) -> str:
        return f"the pretrained {self.pretrained}"


def fit_chronos(job: Job) -> Model:
    folder = Path(name := str(job.settings.pretrained)).expanduser()
    return with_effects(job, lambda _: Chronos(str(folder.resolve()) if folder.is_dir() else name))
