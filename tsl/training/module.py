"""The LightningModule: step the backbone, solve for alpha, repeat (Zhang et al. 2022, §4)."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import Tensor

from datamodules.batches.segments import Batch
from tsl.autoregression.fit import Sums, choose_order, solve
from tsl.evaluation.overview import tags_of
from tsl.settings import TrainingOptions
from tsl.training.base import BackboneWithHead
from tsl.training.losses import LOSSES
from tsl.training.network import Backbone, takes_windows
from tsl.training.passes import lagged_errors, to_device
from tsl.training.phases import WarmUp


class ErrorCorrected(BackboneWithHead):
    """A backbone and an AR(p) model of its errors, trained in turns on a `SeriesDataModule`.

    `backbone` is a name, a causal `nn.Module`, or a function `(features, outputs)` that makes one.
    The keywords are the training flags of `tsl train`, such as `order` and `lr`. It logs
    `val_loss`, and every checkpoint holds the alpha that belongs to its weights.
    """

    def __init__(self, backbone: Backbone = "lstm", **options: Any) -> None:
        TrainingOptions.check_names(options)
        super().__init__(backbone, TrainingOptions(**options).resolved(takes_windows(backbone)))
        named = {"backbone": backbone} if isinstance(backbone, str) else {}
        self.save_hyperparameters(named | asdict(self.options), logger=False)
        self.val_loss = self.backbone_val_loss = np.inf

    def corrected(self, batch: Batch, forecast: Tensor) -> Tensor:
        """Return f_t + sum_i alpha_i e_{t-i}: `autoregression.fit.correction`, with a gradient."""
        if not (order := int(self.order)):
            return forecast
        lags = lagged_errors(batch.target[..., 0] - forecast[..., 0], batch.known, order)
        with torch.autocast(self.device.type, enabled=False):  # alpha near 1 needs its digits
            return forecast + lags @ self.alpha[batch.series, :, :order].mT

    def losses(self, batch: Batch, forecast: Tensor) -> Tensor:
        return LOSSES[self.options.loss](forecast - batch.previous, batch.target - batch.previous)

    # 1. With alpha fixed, step the backbone. The gradient flows through the lagged errors too.

    def training_step(self, batch: Batch, index: int) -> None:
        weights = self.weighting.of(batch) if self.options.weight_backbone else batch.scored.float()
        weights = weights / (weights.sum() + 1e-9)
        with self.differentiable_enough():
            forecast = self(batch) if self.warming_up else self.corrected(batch, self(batch))
            self.descend((weights * self.losses(batch, forecast)).sum(), forecast, weights)

    # 2. With the backbone fixed, solve for alpha on all training rows.

    def solve_alpha(self, validation: Sums | None) -> None:
        options, self.solved_at = self.options, self.global_step
        if options.order == 0 and (self.data.shape.window or not self.keeps_training_errors):
            return
        training = self.training_sums()
        if options.weighting == "discrepancy" and not self.warming_up:
            self.weighting.renew(self.errors, self.data, options)
            training = self.training_sums()
        if validation is None:
            order = int(self.order) if options.order == "auto" else int(options.order)
            alpha = solve(training, order, options)
        else:
            order, alpha = choose_order(training, validation, options.orders, options)
        self.order.fill_(order)
        self.alpha.copy_(torch.from_numpy(alpha).to(self.alpha.dtype))

    @torch.no_grad()
    def training_sums(self) -> Sums:
        found = self.new_pass()
        for batch in self.data.training_sweep():
            batch = to_device(batch, self.alpha)
            found.add(batch, self(batch), self.weighting.of(batch))
        if self.keeps_training_errors:
            found.write_errors(self.errors)
        return found.total()

    # 3. After each epoch, validation picks the order. `phases` ends the warm-up and the training.

    def on_train_epoch_start(self) -> None:
        self.solved_at = -1

    def on_validation_epoch_start(self) -> None:
        self.seen: list[tuple[Batch, Tensor]] = []

    def validation_step(self, batch: Batch, index: int) -> None:
        self.seen.append((batch._replace(inputs=batch.gain, future=batch.gain), self(batch)))

    def on_validation_epoch_end(self) -> None:
        self.finish_validation(self.trainer.state.fn == "fit" and not self.trainer.sanity_checking)
        losses = {"val_loss": self.val_loss, "val_backbone_loss": self.backbone_val_loss}
        logged = {tag: loss for name, loss in losses.items() for tag in tags_of(name)}
        self.log_dict(logged | {"order": float(self.order)}, sync_dist=self.trainer.world_size > 1)

    def finish_validation(self, solving: bool) -> None:
        validation = self.new_pass()
        for batch, forecast in self.seen:
            validation.add(batch, forecast, batch.scored)
        validation.write_errors(self.errors)
        if solving:
            self.solve_alpha(validation.total())
        totals = np.zeros(3)
        for batch, forecast in self.seen:
            for k, candidate in enumerate((self.corrected(batch, forecast), forecast)):
                totals[k] += float(self.losses(batch, candidate)[batch.scored].sum())
            totals[2] += int(batch.scored.sum())
        totals, self.seen = self.finite_sum(totals), []
        self.val_loss, self.backbone_val_loss = (totals[:2] / max(totals[2], 1)).tolist()

    def on_train_epoch_end(self) -> None:
        if self.solved_at != self.global_step:  # no validation ran in this epoch
            self.eval()
            self.solve_alpha(None)
            self.train()
        self.close_epoch(self.val_loss)

    @torch.no_grad()
    def evaluate(self) -> None:
        """Solve and validate outside Lightning's loop."""
        self.eval()
        self.seen = []
        for index, batch in enumerate(self.data.val_dataloader()):
            self.validation_step(to_device(batch, self.alpha), index)
        self.finish_validation(solving=True)
        self.train()

    def configure_callbacks(self) -> list[Callback]:
        self.take_over_clipping()
        return [WarmUp(self.options.warmup, self.options.patience)]
