"""The LightningModule: step the backbone, solve for alpha, repeat (Zhang et al. 2022)."""

from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback
from torch import Tensor

from datamodules.base import SeriesDataModule
from datamodules.errors import InputError
from datamodules.loader import Sweep
from datamodules.segments import Batch
from tsl.autoregression.fit import Sums, choose_order, solve
from tsl.autoregression.head import ErrorHead, Errors, choose_recency, head_of
from tsl.autoregression.weighting import Recency, step_weights
from tsl.evaluation.metrics import Scorer
from tsl.evaluation.outcome import Outcome
from tsl.runs.format import FORMAT_VERSION, check_version
from tsl.settings import TrainingOptions
from tsl.training.descent import ManualDescent
from tsl.training.losses import LOSSES
from tsl.training.network import Backbone, Network, Sizes
from tsl.training.optimisers import precondition, twice_differentiable
from tsl.training.passes import Pass, lagged_errors, to_device
from tsl.training.phases import WarmUp


class ErrorCorrected(ManualDescent):
    """A backbone and an AR(p) model of its errors, trained in turns on a `SeriesDataModule`.

    `backbone` is a name, a causal `nn.Module`, or a function `(features, outputs)` that makes one.
    The keywords are the training flags of `tsl train`, such as `order` and `lr`. It logs
    `val_loss`, and every checkpoint holds the alpha that belongs to its weights.
    """

    alpha: Tensor  # (series, horizon, highest order)
    order: Tensor

    def __init__(self, backbone: Backbone = "lstm", **options: Any) -> None:
        TrainingOptions.check_names(options)
        super().__init__(TrainingOptions(**options))
        named = {"backbone": backbone} if isinstance(backbone, str) else {}
        self.save_hyperparameters(named | asdict(self.options), logger=False)
        self.recipe = (backbone,)  # in a tuple, so that a module is registered once only
        self.sizes: Sizes | None = None
        self.warming_up = self.options.warmup != 0
        self.recency: Recency | None = None
        self.recency_chosen = False
        self.keeps_training_errors = self.options.weighting != "uniform"  # callbacks may ask too
        self.val_loss = self.backbone_val_loss = np.inf

    def build(self, sizes: Sizes, series: int) -> None:
        self.sizes = sizes
        self.network = Network(self.recipe[0], sizes, self.options.init)
        highest = max(self.options.orders)
        self.register_buffer("alpha", torch.zeros(series, sizes.horizon, highest))
        self.register_buffer("order", torch.tensor(0))
        if self.options.warmup == 0:  # the paper's start
            self.order.fill_(1 if self.options.order == "auto" else highest)
            self.alpha[..., : self.order].uniform_(-1, 1)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SeriesDataModule):
            raise InputError("ErrorCorrected needs its data as a tsl DataModule; pass datamodule=.")
        self.data, segments, options = data, data.segments, self.options
        if self.sizes is None:
            future = segments.future.shape[1]
            sizes = Sizes(data.features, future, data.horizon, options.hidden, options.linear_path)
            self.build(sizes, len(segments.length))
            self.network.match_spread(next(iter(Sweep(segments, *data.edges[:2]))))
        self.errors = np.full(segments.offset[-1], np.nan, np.float32)  # one step ahead, by row
        self.weights: Tensor | None = None

    def forward(self, batch: Batch) -> Tensor:
        """Return the backbone's forecasts, (B, T, horizon)."""
        return self.network(batch)

    def corrected(self, batch: Batch, forecast: Tensor) -> Tensor:
        if not (order := int(self.order)):
            return forecast
        lags = lagged_errors(batch.target[..., 0] - forecast[..., 0], batch.known, order)
        return forecast + lags @ self.alpha[batch.series, :, :order].mT

    def losses(self, batch: Batch, forecast: Tensor) -> Tensor:
        return LOSSES[self.options.loss](forecast - batch.previous, batch.target - batch.previous)

    def weights_of(self, batch: Batch, weighted: bool) -> Tensor:
        if weighted and self.weights is not None:
            return batch.scored * self.weights.to(self.device)[batch.row, None]
        return batch.scored.float()

    # With alpha fixed, step the backbone. The gradient flows through the lagged errors too.

    def on_train_epoch_start(self) -> None:
        self.solved_at = -1

    def training_step(self, batch: Batch, index: int) -> None:
        optimiser: Any = self.optimizers()
        natural = self.options.optimizer == "natural"
        with twice_differentiable() if natural else nullcontext():
            forecast = self(batch) if self.warming_up else self.corrected(batch, self(batch))
            weights = self.weights_of(batch, self.options.weight_backbone)
            weights = weights / (weights.sum() + 1e-9)
            loss = (weights * self.losses(batch, forecast)).sum()
            optimiser.zero_grad()
            self.manual_backward(loss, retain_graph=natural)
            if natural:
                mean: Any = self.trainer.strategy.reduce
                precondition(forecast, weights, list(self.parameters()), self.options.damping, mean)
        optimiser.step()
        self.epoch_losses.append(loss.detach())

    # With the backbone fixed, solve for alpha on all training rows; validation picks the order.

    def on_validation_epoch_start(self) -> None:
        self.seen: list[tuple[Batch, Tensor]] = []

    def validation_step(self, batch: Batch, index: int) -> None:
        self.keep(batch)

    def keep(self, batch: Batch) -> None:
        self.seen.append(
            (batch._replace(inputs=batch.gain, future=batch.gain), self(batch).float())
        )

    def on_validation_epoch_end(self) -> None:
        self.finish_validation(self.trainer.state.fn == "fit" and not self.trainer.sanity_checking)
        logged = {"val_loss": self.val_loss, "val_backbone_loss": self.backbone_val_loss}
        self.log_dict(logged | {"order": float(self.order)}, sync_dist=self.trainer.world_size > 1)

    @torch.no_grad()
    def evaluate(self) -> None:
        """Solve and validate outside Lightning's loop."""
        self.eval()
        self.seen = []
        for batch in self.data.val_dataloader():
            self.keep(to_device(batch, self.device))
        self.finish_validation(solving=True)
        self.train()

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
        totals, self.seen = self.reduce(totals), []
        self.val_loss, self.backbone_val_loss = (totals[:2] / max(totals[2], 1)).tolist()
        self.check_finite(totals)

    def solve_alpha(self, validation: Sums | None) -> None:
        options, self.solved_at = self.options, self.global_step
        if options.order == 0 and not self.keeps_training_errors:
            return
        training = self.training_pass()
        if options.weighting == "discrepancy" and not self.warming_up:
            self.reweigh()
            training = self.training_pass()
        self.check_finite(training.squares)
        if validation is None:
            order = int(self.order) if options.order == "auto" else int(options.order)
            alpha = solve(training, order, options)
        else:
            self.check_finite(validation.squares)
            order, alpha = choose_order(training, validation, options.orders, options)
        self.order.fill_(order)
        self.alpha.copy_(torch.from_numpy(alpha))

    @torch.no_grad()
    def training_pass(self) -> Sums:
        found = self.new_pass()
        for batch in self.data.sweep(*self.data.edges[:2]):
            batch = to_device(batch, self.device)
            found.add(batch, self(batch), self.weights_of(batch, True))
        if self.keeps_training_errors:
            found.write_errors(self.errors)
        return found.total()

    def reweigh(self) -> None:
        series, rows = self.data.panel.series, self.data.segments.rows_of
        errors = [
            Errors(
                one.id,
                self.errors[rows(i)][: one.validation_end, None].astype(float),
                one.train_end,
            )
            for i, one in enumerate(series)
        ]
        if not self.recency_chosen:
            self.recency, self.recency_chosen = choose_recency(errors, self.options), True
        weights = np.ones_like(self.errors)
        for i, one in enumerate(errors):
            weights[rows(i)][: one.train_end] = step_weights(one.training[:, 0], self.recency)
        self.weights = torch.from_numpy(weights)

    def on_train_epoch_end(self) -> None:
        if self.solved_at != self.global_step:  # no validation ran in this epoch
            self.eval()
            self.solve_alpha(None)
            self.train()
        self.close_epoch(self.val_loss)

    # Testing.

    def on_test_epoch_start(self) -> None:
        self.tested = self.new_pass()

    def test_step(self, batch: Batch, index: int) -> None:
        self.tested.add(batch, self(batch), batch.scored)

    def on_test_epoch_end(self) -> None:
        self.tested.write_errors(self.errors)
        mine = range(self.global_rank, len(self.alpha), self.trainer.world_size)
        for name, naive in (("test", False), ("naive", True)):
            scorer = Scorer(across_processes=True).to(self.device)
            for outcome in self.outcomes(mine, "test"):
                scorer.add(outcome.naive_errors if naive else outcome.after, outcome)
            scores = {f"{name}/{key}": value for key, value in asdict(scorer.scores()).items()}
            self.log_dict({key: float(value) for key, value in scores.items() if value is not None})

    def outcomes(self, which: range, split: str = "validation") -> list[Outcome]:
        """Return the latest one-step errors of some series, in original units."""
        head, segments, result = self.head(), self.data.segments, []
        for index in which:
            one, rows = self.data.panel.series[index], segments.rows_of(index)
            start, stop = self.data.edges[[1, 2] if split == "validation" else [2, 3], index]
            before = self.errors[rows][:stop] * segments.units[index]
            weights = None if self.weights is None else self.weights[rows][:start].numpy()
            alpha = head.alpha[one.id][0]
            result.append(Outcome.of_errors(one.id, one.y[:stop], before, alpha, start, weights))
        return result

    def head(self) -> ErrorHead:
        names = [one.id for one in self.data.panel.series]
        return head_of(names, self.alpha.cpu().numpy(), int(self.order), self.recency)

    def new_pass(self) -> Pass:
        return Pass(Sums.zeros(*self.alpha.shape), self.reduce)

    def configure_callbacks(self) -> list[Callback]:
        self.take_over_clipping()
        return [WarmUp(self.options.warmup, self.options.patience)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        checkpoint["tsl"] = {
            "sizes": self.sizes and asdict(self.sizes),
            "warming_up": self.warming_up,
            "recency": self.recency and asdict(self.recency),
            "recency_chosen": self.recency_chosen,
            "weights": self.weights,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint, "The checkpoint")
        state = checkpoint["tsl"]
        if self.sizes is None:
            self.build(Sizes(**state["sizes"]), len(checkpoint["state_dict"]["alpha"]))
        self.warming_up, self.recency_chosen = state["warming_up"], state["recency_chosen"]
        self.recency, self.weights = (
            state["recency"] and Recency(**state["recency"]),
            state["weights"],
        )
