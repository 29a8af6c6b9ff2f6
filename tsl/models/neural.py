"""A trained network as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from datamodules.base import SeriesDataModule
from datamodules.batches.loader import EVALUATION_STEPS
from datamodules.batches.normalisation import Normaliser
from datamodules.batches.segments import Segments, Shape, Track
from datamodules.errors import InputError
from datamodules.series.series import Series
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Job, Run
from tsl.settings import TrainingOptions
from tsl.training.module import ErrorCorrected
from tsl.training.network import Backbone, Network, Sizes
from tsl.training.phases import KeepBest
from tsl.training.trainer import build_trainer, quiet_and_seeded

OWN = "own module"


@dataclass(frozen=True)
class Neural:
    """Runs segments on a grid that starts with the series, whatever rows arrive when.

    So an update needs one segment of history, and repeats the backtest exactly.
    """

    name: str
    sizes: Sizes
    shape: Shape
    weights: dict[str, np.ndarray]
    normalisers: dict[str, Normaliser]
    head: ErrorHead | None
    epochs: int
    own: Backbone | None = field(default=None, metadata={"stored": False})

    @cached_property
    def network(self) -> Network:
        if self.name == OWN and self.own is None:
            raise InputError(
                "This run used your own module; pass it as Forecaster.load(path, backbone=)."
            )
        with torch.random.fork_rng(devices=[]):
            network = Network(self.name if self.own is None else self.own, self.sizes)
        try:
            network.load_state_dict({k: torch.from_numpy(v) for k, v in self.weights.items()})
        except RuntimeError:
            raise InputError(
                "The saved weights do not fit this backbone; pass the one that was trained."
            ) from None
        return network.cpu().eval()

    @torch.inference_mode()
    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        normalisers = [self.normalisers[one.id] for one in series]
        tracks = [Track.of(*given) for given in zip(series, normalisers, states, strict=True)]
        segments = Segments(tracks, np.array([norm.step for norm in normalisers]), self.shape)
        end = segments.first + segments.length + 1
        cuts = segments.cover(end - 1 - [len(one) for one in series], end)
        paths = np.empty((segments.offset[-1], self.shape.horizon))
        size, burn_in = max(1, EVALUATION_STEPS // self.shape.segment), self.shape.burn_in
        for start in range(0, len(cuts), size):
            part = cuts[start : start + size]
            batch = segments.batch(part, end, end)
            position = part[:, 1:] + np.arange(self.shape.segment)
            wanted = (position >= segments.first[part[:, :1]]) & (position < end[part[:, :1]])
            moves = self.network(batch)[:, burn_in:].numpy() * segments.units[part[:, :1], None]
            rows = batch.row[:, burn_in:].numpy()[wanted]
            paths[rows] = segments.loc[rows, None] + moves[wanted]
        stops = segments.offset[:-1] + segments.length + 1
        return [
            (paths[stop - len(one) - 1 : stop], track.tail(self.shape.memory))
            for one, track, stop in zip(series, tracks, stops, strict=True)
        ]

    def refit(self, series: Sequence[Series]) -> "Neural":
        return self

    def describe(self) -> str:
        kind = next(iter(self.normalisers.values())).kind
        return f"{self.name} on the `{kind}` normalisation, trained for {self.epochs} epochs"


def fit_neural(job: Job) -> Neural:
    settings, folder = job.settings, job.folder
    highest = max(settings.orders)
    previous = job.previous if isinstance(job.previous, Neural) else None
    if previous:
        settings = replace(settings, transform=next(iter(previous.normalisers.values())).kind)
    data = SeriesDataModule.of(job.panel, replace(settings, burn_in=max(settings.burn_in, highest)))
    callbacks: list[Any] = [KeepBest(settings.patience)]
    if folder and settings.report:
        from tsl.callbacks import default_callbacks

        callbacks += default_callbacks()
    with quiet_and_seeded(settings.seed):
        backbone = settings.model if job.backbone is None else job.backbone
        module = ErrorCorrected(backbone, **settings.subset(TrainingOptions))
        if previous:
            data.shape = previous.shape
            module.build(previous.sizes, len(job.panel.series))
            module.network.load_state_dict(previous.network.state_dict())
        trainer = build_trainer(settings.trainer, callbacks, folder, settings.report)
        last = folder and folder / "checkpoints" / "last.ckpt"
        trainer.fit(module, datamodule=data, ckpt_path=last if last and last.exists() else None)
        if folder:
            trainer.save_checkpoint(folder / "checkpoints" / "best.ckpt")
        if not trainer.is_global_zero:
            raise SystemExit(0)  # one process writes the run
    assert module.sizes is not None
    return Neural(
        settings.model if job.backbone is None else OWN,
        module.sizes,
        data.shape,
        {name: value.cpu().numpy().copy() for name, value in module.network.state_dict().items()},
        {one.id: norm for one, norm in zip(job.panel.series, data.prepared[1], strict=True)},
        module.head(),
        trainer.current_epoch,
        job.backbone,
    )
