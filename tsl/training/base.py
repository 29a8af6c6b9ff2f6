"""All that the LightningModule needs besides its algorithm: building, testing and checkpoints."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from datamodules.base import SeriesDataModule
from datamodules.batches.loader import Sweep
from datamodules.batches.segments import Batch, Shape
from datamodules.batches.shapes import window_shape
from datamodules.errors import InputError
from datamodules.series.seasons import WINDOW_SPANS, window_length
from tsl.autoregression.fit import Sums
from tsl.autoregression.head import ErrorHead, head_of
from tsl.autoregression.weighting import Recency
from tsl.backbones.windowed import Windowed
from tsl.evaluation.outcome import Outcome
from tsl.format import FORMAT_VERSION, check_version
from tsl.settings import TrainingOptions
from tsl.training.descent import ManualDescent
from tsl.training.devices import float64_device
from tsl.training.metrics import HeldOutScores
from tsl.training.network import Backbone, Network, Sizes, takes_windows
from tsl.training.optimisers import unfused
from tsl.training.passes import Pass
from tsl.training.record import Weighting, outcomes_of
from tsl.training.view import View, plain, restored

SPREAD_WINDOWS = 1_000  # that set the scale of each step's output
PATCHTST_WINDOWS = 128  # in a batch; attention costs far more for each


class BackboneWithHead(ManualDescent):
    alpha: Tensor  # (series, horizon, highest order)
    order: Tensor

    def __init__(self, backbone: Backbone, options: TrainingOptions) -> None:
        super().__init__(options)
        self.recipe = (backbone,)  # in a tuple, so that a module is registered once only
        self.sizes: Sizes | None = None
        self.warming_up = options.warmup != 0
        self.weighting = Weighting()
        self.view: Callable[[SeriesDataModule], View] | None = (
            None  # of the data that it learnt from
        )
        self.keeps_training_errors = options.weighting != "uniform"  # callbacks may ask too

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
        self.attach(data)

    def attach(self, data: SeriesDataModule, spans: float = WINDOW_SPANS) -> None:
        """Have the data cut as the backbone needs it, and build the backbone to fit."""
        backbone = self.recipe[0]
        if getattr(self, "data", None) is not data:
            if self.view is not None:
                data.serve(*self.view(data))
            elif takes_windows(backbone):
                data.serve(self.window_shape(data, spans), "diff")
        if backbone == "patchtst":
            data.windows = PATCHTST_WINDOWS
        self.data = data
        if self.sizes is None:
            self.build_for(data)
        self.errors = np.full(data.segments.offset[-1], np.nan, np.float32)  # one step, by row

    def window_shape(self, data: SeriesDataModule, spans: float) -> Shape:
        backbone = self.recipe[0]
        panel = data.panel
        if isinstance(backbone, Windowed):
            length = backbone.length
        else:
            rows = int(data.validation_starts.max()) - data.horizon // 2
            length = window_length(data.horizon, panel.seasons or (panel.period,), rows, spans)
        wide = isinstance(backbone, Windowed)
        return window_shape(panel, data.options, length, wide, max(self.options.orders))

    def build_for(self, data: SeriesDataModule) -> None:
        sizes = Sizes(
            features=data.features,
            future=data.segments.future.shape[1],
            horizon=data.horizon,
            hidden=self.options.hidden,
            linear_path=self.options.linear_path,
            window=data.shape.window,
        )
        self.build(sizes, len(data.panel.series))
        stops = data.validation_starts
        most = SPREAD_WINDOWS if data.shape.window else 0
        sample = Sweep(data.segments, np.zeros_like(stops), stops, most=most)
        self.network.match_spread(next(iter(sample)))

    def forward(self, batch: Batch) -> Tensor:
        """Return the backbone's forecasts, (B, T, horizon), in alpha's precision."""
        if self.device.type == "cpu" and torch.is_autocast_enabled("cpu"):
            with unfused():  # oneDNN's recurrent kernels lack bf16 on most processors
                return self.network(batch).to(self.alpha.dtype)
        return self.network(batch).to(self.alpha.dtype)

    def head(self) -> ErrorHead:
        names = [one.id for one in self.data.panel.series]
        return head_of(names, self.alpha.cpu().numpy(), int(self.order), self.weighting.recency)

    def new_pass(self) -> Pass:
        return Pass(Sums.zeros(*self.alpha.shape), self.finite_sum)

    def on_test_epoch_start(self) -> None:
        self.tested = self.new_pass()

    def test_step(self, batch: Batch, index: int) -> None:
        self.tested.add(batch, self(batch), batch.scored)

    def on_test_epoch_end(self) -> None:
        self.tested.write_errors(self.errors)
        mine = range(self.global_rank, len(self.alpha), self.trainer.world_size)
        outcomes = self.outcomes(mine, "test")
        for group, which in (("test", "after"), ("naive", "naive_errors")):
            scores = HeldOutScores(which).to(float64_device(self.device))
            scores.update(outcomes)
            self.log_dict({f"{group}/{name}": value for name, value in scores.compute().items()})

    def outcomes(self, which: range, split: str = "validation") -> list[Outcome]:
        return outcomes_of(self.errors, self.data, self.head(), self.weighting, which, split)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION
        sizes = self.sizes and asdict(self.sizes)
        checkpoint["tsl"] = {"sizes": sizes, "warming_up": self.warming_up} | asdict(self.weighting)
        checkpoint["tsl"]["view"] = plain(self.data)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint, "The checkpoint")
        state = checkpoint["tsl"]
        if self.sizes is None:
            self.build(Sizes(**state["sizes"]), len(checkpoint["state_dict"]["alpha"]))
        self.view = partial(restored, state.get("view"))
        self.warming_up = state["warming_up"]
        recency = state["recency"] and Recency(**state["recency"])
        self.weighting = Weighting(state["weights"], recency, state["recency_chosen"])
