"""A pretrained Chronos model (Ansari et al. 2024) as a backbone. Nothing of it is trained."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from datamodules.errors import InputError, extra
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Forecast, OneByOne, Output
from tsl.models.recent import RecentRows
from tsl.settings import Settings

if TYPE_CHECKING:
    from chronos import BaseChronosPipeline

CONTEXT = 2_048
BATCH = 64
MOST_REMEMBERED = 50_000


@lru_cache(maxsize=2)
def pipeline_of(name: str) -> "BaseChronosPipeline":
    pipelines = extra("chronos", "chronos").BaseChronosPipeline
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return pipelines.from_pretrained(name, device_map=device)
    except (OSError, ValueError, KeyError, AssertionError) as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"Cannot load {name} ({cause}); give --pretrained a Chronos model's hub name or folder."
        ) from None


@lru_cache(maxsize=2)
def remembered(name: str, horizon: int) -> dict[bytes, Array]:
    """Hold medians by context: the backtest and the fit on all rows ask for the same ones."""
    return {}


def medians_after(contexts: list[Array], name: str, horizon: int) -> list[Array]:
    import torch

    known = remembered(name, horizon)
    if len(known) > MOST_REMEMBERED:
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
class Chronos(OneByOne[RecentRows]):
    pretrained: str  # a run keeps the name, not the weights
    context: int = CONTEXT

    def run_one(
        self, series: Series, state: RecentRows | None, origins: IntArray
    ) -> Output[RecentRows]:
        y = np.r_[state.values, series.y] if state else series.y
        rows_seen = origins + len(y) - len(series)
        points = np.full((len(origins), series.horizon), np.nan)
        answerable = np.flatnonzero(rows_seen)
        for start in range(0, len(answerable), BATCH):
            batch = answerable[start : start + BATCH]
            contexts = [y[max(0, stop - self.context) : stop] for stop in rows_seen[batch]]
            points[batch] = medians_after(contexts, self.pretrained, series.horizon)
        return Output(Forecast(origins, points), RecentRows.last(y, self.context))

    def with_series(self, panel: Sequence[Series]) -> "Chronos":
        return self

    def describe(self) -> str:
        return f"the pretrained {self.pretrained}"


@dataclass(frozen=True)
class Pretrained(Estimator[RecentRows]):
    name: str

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Chronos:
        folder = Path(self.name).expanduser()
        return Chronos(str(folder.resolve()) if folder.is_dir() else self.name)


def estimator(settings: Settings) -> Estimator[RecentRows]:
    return BesideEffects(Pretrained(str(settings.pretrained)))
