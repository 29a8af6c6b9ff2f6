"""A backbone with the small parts around it that turn a batch into forecasts."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from datamodules.batches.segments import Batch
from datamodules.errors import InputError
from tsl.backbones import BACKBONES

Backbone = str | nn.Module | Callable[[int, int], nn.Module]


@dataclass(frozen=True)
class Sizes:
    features: int
    future: int  # covariates known in advance
    horizon: int
    hidden: int | str
    linear_path: bool


class Network(nn.Module):
    spread: Tensor

    def __init__(self, backbone: Backbone, sizes: Sizes, init: str = "auto") -> None:
        super().__init__()
        self.backbone = build_backbone(backbone, sizes, init)
        self.linear = nn.Linear(sizes.features, sizes.horizon) if sizes.linear_path else None
        if self.linear is not None:
            nn.init.zeros_(self.linear.weight)
            nn.init.zeros_(self.linear.bias)
        # The backbone sees the first target's covariates. Later steps get theirs here, so that no
        # step depends on covariates further ahead than itself.
        self.later = None
        if sizes.future and sizes.horizon > 1:
            self.later = nn.Sequential(nn.Linear(sizes.future, 16), nn.Tanh(), nn.Linear(16, 1))
        self.register_buffer("spread", torch.ones(sizes.horizon))

    def match_spread(self, batch: Batch) -> None:
        """Scale each step's output to its targets, which grow with the horizon."""
        squares = ((batch.target / batch.gain) ** 2 * batch.scored).sum(dim=(0, 1))
        self.spread.copy_(
            (squares / batch.scored.sum(dim=(0, 1)).clamp(min=1)).sqrt().clamp(0.1, 30)
        )

    def forward(self, batch: Batch) -> Tensor:
        """Return (B, T, horizon), on the scale of `batch.target`."""
        outputs = self.backbone(batch.inputs)
        if self.linear is not None:
            outputs = outputs + self.linear(batch.inputs)
        if self.later is not None:
            outputs = outputs + self.later(batch.future)[..., 0].unfold(1, outputs.shape[2], 1)
        return outputs * (self.spread * batch.gain)


def build_backbone(backbone: Backbone, sizes: Sizes, init: str) -> nn.Module:
    if isinstance(backbone, str):
        if backbone not in BACKBONES:
            raise InputError(f'There is no backbone "{backbone}"; use {", ".join(BACKBONES)}.')
        width = () if sizes.hidden == "auto" else (sizes.hidden,)
        module = BACKBONES[backbone](sizes.features, sizes.horizon, *width)
        if init == "auto":  # start near the normalisation's own forecast
            for parameter in module.get_submodule("readout").parameters():
                parameter.data *= 0.1
    else:
        module = (
            backbone if isinstance(backbone, nn.Module) else backbone(sizes.features, sizes.horizon)
        )
        check_shape(module, sizes)
    for weight in module.parameters() if init != "auto" else ():
        if weight.ndim > 1 and init == "xavier":
            nn.init.xavier_uniform_(weight)
        elif weight.ndim > 1:
            bound = weight[0].numel() ** -0.5
            nn.init.uniform_(weight, -bound, bound)
    return module


def check_shape(module: nn.Module, sizes: Sizes) -> None:
    """Try a user's module once, which also gives its lazy layers their sizes."""
    wanted = f"map (batch, time, {sizes.features}) to (batch, time, {sizes.horizon})"
    probe = torch.zeros(2, 16, sizes.features).to(next(module.parameters(), torch.empty(0)).device)
    try:
        shape = getattr(module(probe), "shape", "no tensor")
    except RuntimeError as error:
        raise InputError(f"The backbone must {wanted}, but it failed: {error}") from None
    if shape != (2, 16, sizes.horizon):
        raise InputError(f"The backbone must {wanted}, but for (2, 16, ...) it gave {shape}.")
