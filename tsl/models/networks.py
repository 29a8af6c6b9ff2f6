"""Train a backbone through Lightning: first against validation, then on all rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from datamodules.base import SeriesDataModule
from tsl.models.effects import with_effects
from tsl.models.interface import Job, Model
from tsl.models.neural import OWN, Neural
from tsl.settings import Settings, TrainingOptions
from tsl.training.module import ErrorCorrected
from tsl.training.network import takes_windows
from tsl.training.phases import SLOWDOWN, KeepBest
from tsl.training.trainer import build_trainer, catching_up, quiet_and_seeded

WINDOW_EPOCHS = 6  # a one-cycle schedule needs its length in advance
CATCH_UP_SHARE = {False: 0.25, True: 0.5}  # of the first fit's epochs; window backbones get more
CATCH_UP_STEPS = 32  # are enough for a sequence backbone, whose every step scores many rows


def fit_network(job: Job) -> Model:
    backbone = job.settings.model if job.backbone is None else job.backbone
    return with_effects(job, train, flexible=not takes_windows(backbone))


def train(job: Job) -> Neural:
    backbone = job.settings.model if job.backbone is None else job.backbone
    window = takes_windows(backbone)
    settings = job.settings.resolved(window)
    joint = not window or settings.warmup != "auto"  # else the head comes from held-out errors
    if not joint:
        settings = replace(settings, order=0, weighting="uniform")
    previous = job.previous if isinstance(job.previous, Neural) else None
    data = SeriesDataModule.of(
        job.panel, replace(settings, burn_in=max(settings.burn_in, *settings.orders))
    )
    if previous:
        data.serve(previous.shape, previous.transform)
    with quiet_and_seeded(settings.seed):
        if previous and job.catching_up:
            module, epochs = catch_up(job, backbone, settings, data, previous), previous.epochs
        else:
            module = ErrorCorrected(backbone, **settings.subset(TrainingOptions))
            if previous and previous.sizes.features == data.features:
                start_from(module, data, previous, previous.early or previous.weights)
            module.attach(data, job.spans)
            epochs = first_fit(job, module, settings, window)
    assert module.sizes is not None
    weights = {
        name: value.cpu().float().numpy().copy()
        for name, value in module.network.state_dict().items()
    }
    return Neural(
        settings.model if job.backbone is None else OWN,
        module.sizes,
        data.shape,
        weights,
        {one.id: norm for one, norm in zip(job.panel.series, data.prepared[1], strict=True)},
        module.head() if joint else None,
        epochs,
        job.backbone,
        (previous.early or previous.weights) if previous and job.catching_up else None,
    )


def start_from(
    module: ErrorCorrected, data: SeriesDataModule, previous: Neural, weights: dict[str, np.ndarray]
) -> None:
    module.data = data
    module.build(previous.sizes, len(data.panel.series))
    module.network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


def first_fit(job: Job, module: ErrorCorrected, settings: Settings, window: bool) -> int:
    folder, cycling = job.folder, settings.schedule == "one-cycle"
    callbacks: list[Any] = [KeepBest(10**9 if cycling else settings.patience)]
    if folder and settings.report and not window:
        from tsl.callbacks import default_callbacks

        callbacks += default_callbacks()
    given = ({"max_epochs": WINDOW_EPOCHS} if window else {}) | settings.trainer
    trainer = build_trainer(given, callbacks, folder, settings.report)
    last = folder / "checkpoints" / "last.ckpt" if folder and job.resume else None
    trainer.fit(module, datamodule=module.data, ckpt_path=last if last and last.exists() else None)
    if folder:
        trainer.save_checkpoint(folder / "checkpoints" / "best.ckpt")
    return trainer.current_epoch or trainer.max_epochs or 1


def catch_up(
    job: Job, backbone: Any, settings: Settings, data: SeriesDataModule, previous: Neural
) -> ErrorCorrected:
    """Go on from the earlier weights, with the earlier choices and a rate that falls to nothing."""
    head, window = previous.head, previous.shape.window > 0
    order = head.order if head else 0
    rate = float(settings.lr) * (1 if window else SLOWDOWN)
    choices = {"order": order, "warmup": 0, "schedule": "one-cycle", "lr": rate}
    module = ErrorCorrected(backbone, **settings.subset(TrainingOptions) | choices)
    start_from(module, data, previous, previous.weights)
    module.attach(data)
    if head:
        module.alpha.copy_(
            torch.tensor(np.stack([head.alpha[one.id] for one in job.panel.series])).float()
        )
        module.weighting.recency, module.weighting.recency_chosen = head.recency, True
    epochs = max(1, round(CATCH_UP_SHARE[window] * previous.epochs))
    limits: dict[str, Any] = {"max_epochs": epochs}
    if not window:
        limits["max_steps"] = min(CATCH_UP_STEPS, epochs * len(data.train_dataloader()))
    trainer = build_trainer(catching_up(settings.trainer, limits), [], None, False)
    trainer.fit(module, datamodule=data)
    if job.folder:
        trainer.save_checkpoint(job.folder / "checkpoints" / "best.ckpt")
    return module
