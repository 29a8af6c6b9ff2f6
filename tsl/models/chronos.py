"""A pretrained Chronos model (Ansari et al. 2024) as a backbone. Nothing of it is trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.errors import InputError, extra
from datamodules.series.series import Series
from tsl.models.effects import with_effects
from tsl.models.interface import Job, Model, Run

CONTEXT = 2_048
BATCH = 64
MOST_REMEMBERED = 50_000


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


@lru_cache(maxsize=2)
def remembered(name: str, horizon: int) -> dict[bytes, np.ndarray]:
    """Hold medians by context: the backtest and the fit on all rows ask for the same ones."""
    return {}


def medians_after(contexts: list[np.ndarray], name: str, horizon: int) -> list[np.ndarray]:
    import torch

    if len(known := remembered(name, horizon)) > MOST_REMEMBERED:
        known.clear()
    keys = [sha256(context.tobytes()).digest() for context in contexts]
    new = {key: context for key, context in zip(keys, contexts, strict=True) if key not in known}
    if new:
        medians, _ = pipeline_of(name).predict_quantiles(
            [torch.tensor(context, dtype=torch.float32) for context in new.values()],
            prediction_length=horizon,
            quantile_levels=[0.5],
        )
        known.update(zip(new, (median.flatten().numpy() for median in medians), strict=True))
    return [known[key] for key in keys]


@dataclass(frozen=True)
class Chronos:
    pretrained: str  # a run keeps the name, not the weights

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        runs = []
        for one, state in zip(series, states, strict=True):
            y = np.r_[[] if state is None else state, one.y]
            before, paths = len(y) - len(one), np.full((len(one) + 1, one.horizon), np.nan)
            positions = np.arange(max(one.wanted_from, 1 - before), len(one) + 1)
            for part in np.array_split(positions, -(-len(positions) // BATCH)):
                contexts = [y[max(0, stop - CONTEXT) : stop] for stop in before + part]
                paths[part] = medians_after(contexts, self.pretrained, one.horizon)
            runs.append((paths, y[-CONTEXT:].copy()))
        return runs

    def adopt(self, series: Sequence[Series]) -> "Chronos":
        return self

    def describe(self) -> str:
        return f"the pretrained {self.pretrained}"


def fit_chronos(job: Job) -> Model:
    folder = Path(name := str(job.settings.pretrained)).expanduser()
    return with_effects(job, lambda _: Chronos(str(folder.resolve()) if folder.is_dir() else name))
