"""Train a backbone through Lightning: first against validation, then on all rows."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from pytorch_lightning import Callback

from datamodules.base import SeriesDataModule
from datamodules.batches.normalisation import Normaliser
from datamodules.numerics.arrays import Array
from datamodules.series.panel import Panel
from datamodules.series.seasons import WINDOW_SPANS
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Model
from tsl.models.neural.model import USERS_MODULE, Neural
from tsl.settings import Settings, TrainingOptions
from tsl.training.module import ErrorCorrected
from tsl.training.network import Backbone, takes_windows
from tsl.training.phases import SLOWDOWN, KeepBest
from tsl.training.trainer import build_trainer, catching_up, quiet_and_seeded, weights_of

WINDOW_EPOCHS = 6  # a one-cycle schedule needs its length in advance
ENDLESS_PATIENCE = 10**9  # and must run to its end
# Catching up takes this share of the first fit's epochs.
WINDOW_CATCH_UP = 0.5
SEQUENCE_CATCH_UP = 0.25
CATCH_UP_STEPS = 32  # are enough for a sequence backbone, whose every step scores many rows


@dataclass(frozen=True)
class NetworkEstimator(Estimator):
    backbone: Backbone
    settings: Settings  # with nothing left at `auto` that depends on the backbone
    joint: bool  # the head is trained with it; otherwise that comes from held-out errors
    spans: float  # horizons or seasons in a window

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Neural:
        data = self.data_module(panel, split)
        earlier = context.warm_start if isinstance(context.warm_start, Neural) else None
        if earlier:
            data.serve(earlier.shape, earlier.transform)
        with quiet_and_seeded(self.settings.seed):
            module = ErrorCorrected(self.backbone, **self.settings.subset(TrainingOptions))
            if earlier and earlier.sizes.features == data.features:
                start_from(module, data, earlier, earlier.early or earlier.weights)
            module.attach(data, self.spans)
            epochs = self.train(module, context)
        return self.model_of(module, epochs)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Neural:
        """Go on from the model's weights, with its choices and a rate that falls to nothing."""
        assert isinstance(model, Neural)
        data = self.data_module(panel, Split.all_training(panel.series))
        data.serve(model.shape, model.transform)
        window = model.shape.window > 0
        epochs = max(1, round((WINDOW_CATCH_UP if window else SEQUENCE_CATCH_UP) * model.epochs))
        with quiet_and_seeded(self.settings.seed):
            module = self.continuing(model, data)
            limits = {"max_epochs": epochs}
            if not window:
                limits["max_steps"] = min(CATCH_UP_STEPS, epochs * len(data.train_dataloader()))
            trainer = build_trainer(catching_up(self.settings.trainer, limits), [], None, False)
            trainer.fit(module, datamodule=data)
            if context.folder:
                trainer.save_checkpoint(context.folder / "checkpoints" / "best.ckpt")
        return replace(self.model_of(module, model.epochs), early=model.early or model.weights)

    def data_module(self, panel: Panel, split: Split) -> SeriesDataModule:
        burn_in = max(self.settings.burn_in, *self.settings.orders)
        options = replace(self.settings, burn_in=burn_in, horizon=panel.horizon)
        return SeriesDataModule.of(panel, split, options)

    def train(self, module: ErrorCorrected, context: FitContext) -> int:
        """Return the number of epochs that it took."""
        settings = self.settings
        folder = context.folder
        window = takes_windows(self.backbone)
        patience = ENDLESS_PATIENCE if settings.schedule == "one-cycle" else settings.patience
        callbacks: list[Callback] = [KeepBest(patience)]
        if folder and settings.report and not window:
            from tsl.callbacks import default_callbacks

            callbacks += default_callbacks()
        arguments = {"max_epochs": WINDOW_EPOCHS} | settings.trainer if window else settings.trainer
        trainer = build_trainer(arguments, callbacks, folder, settings.report)
        last = folder / "checkpoints" / "last.ckpt" if folder and context.resume else None
        trainer.fit(
            module, datamodule=module.data, ckpt_path=last if last and last.exists() else None
        )
        if folder:
            trainer.save_checkpoint(folder / "checkpoints" / "best.ckpt")
        return trainer.current_epoch or trainer.max_epochs or 1

    def continuing(self, model: Neural, data: SeriesDataModule) -> ErrorCorrected:
        head = model.head
        rate = float(self.settings.lr) * (1 if model.shape.window else SLOWDOWN)
        order = head.order if head else 0
        choices = {"order": order, "warmup": 0, "schedule": "one-cycle", "lr": rate}
        module = ErrorCorrected(self.backbone, **self.settings.subset(TrainingOptions) | choices)
        start_from(module, data, model, model.weights)
        module.attach(data)
        if head:
            alpha = np.stack([head.alpha[series.id] for series in data.panel.series])
            module.alpha.copy_(torch.tensor(alpha).float())
            module.weighting.recency = head.recency
            module.weighting.recency_chosen = True
        return module

    def model_of(self, module: ErrorCorrected, epochs: int) -> Neural:
        assert module.sizes is not None
        data = module.data
        _, normalisers = data.prepared
        settings = self.settings
        if settings.keeps_learning and settings.transform == "auto" and not data.shape.window:
            trained_on = (data.split.training(series).y for series in data.panel.series)
            normalisers = list(map(Normaliser.with_home, normalisers, trained_on))
        named = isinstance(self.backbone, str)
        return Neural(
            name=str(self.backbone) if named else USERS_MODULE,
            sizes=module.sizes,
            shape=data.shape,
            weights=weights_of(module.network),
            normalisers={s.id: n for s, n in zip(data.panel.series, normalisers, strict=True)},
            head=module.head() if self.joint else None,
            epochs=epochs,
            backbone=None if named else self.backbone,
        )


def start_from(
    module: ErrorCorrected, data: SeriesDataModule, model: Neural, weights: dict[str, Array]
) -> None:
    module.data = data
    module.build(model.sizes, len(data.panel.series))
    module.network.load_state_dict({name: torch.tensor(value) for name, value in weights.items()})


def estimator(
    settings: Settings, backbone: Backbone | None = None, spans: float = WINDOW_SPANS
) -> Estimator:
    backbone = settings.model if backbone is None else backbone
    window = takes_windows(backbone)
    settings = settings.resolved(window)
    # A regression sizes a flag's effect better than a sequence network does. The papers have none.
    keeps_flags = not settings.keeps_learning
    joint = not window or settings.warmup != "auto"
    if not joint:
        settings = replace(settings, order=0, weighting="uniform")
    network = NetworkEstimator(backbone, settings, joint, spans)
    return BesideEffects(network, flexible=not window, keeps_flags=keeps_flags)
