"""A backbone with the small parts around it that turn a batch into forecasts."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor, nn

from datamodules.batches.segments import Batch
from datamodules.errors import InputError, log
from tsl.backbones import BACKBONES, WINDOW_BACKBONES
from tsl.backbones.windowed import Windowed

Backbone = str | nn.Module | Callable[[int, int], nn.Module]


@dataclass(frozen=True)
class Sizes:
    features: int
    future: int  # covariates known in advance
    horizon: int
    hidden: int | str
    linear_path: bool
    window: int = 0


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
        known = BACKBONES | {
            name: partial(make, sizes.window) for name, make in WINDOW_BACKBONES.items()
        }
        if backbone not in known:
            raise InputError(f'There is no backbone "{backbone}"; use {", ".join(known)}.')
        width = () if sizes.hidden == "auto" else (sizes.hidden,)
        module = known[backbone](sizes.features, sizes.horizon, *width)
        if init == "auto":  # start near the normalisation's own forecast
            for parameter in module.get_submodule("readout").parameters():
                parameter.data *= 0.1
    else:
        module = (
            backbone if isinstance(backbone, nn.Module) else backbone(sizes.features, sizes.horizon)
        )
        check_shape(module, sizes)
        check_causal(module, sizes)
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
    if sizes.window:
        features = sizes.features // sizes.window
        wanted = f"map (batch, {sizes.window}, {features}) to (batch, {sizes.horizon})"
    probe = torch.zeros(2, 16, sizes.features).to(next(module.parameters(), torch.empty(0)))
    try:
        shape = getattr(module(probe), "shape", "no tensor")
    except (RuntimeError, AttributeError, AssertionError) as error:
        raise InputError(f"The backbone must {wanted}, but it failed: {error}") from None
    if shape != (2, 16, sizes.horizon):
        raise InputError(f"The backbone must {wanted}, but for (2, 16, ...) it gave {shape}.")


def takes_windows(backbone: Backbone) -> bool:
    return (
        backbone in WINDOW_BACKBONES
        if isinstance(backbone, str)
        else isinstance(backbone, Windowed)
    )


def check_causal(module: nn.Module, sizes: Sizes) -> None:
    """Change later inputs, and see that earlier outputs stay.

    A copy is tried, with its weights shaken: a layer that starts at zero would hide a leak. It is
    tried in training mode too, where batch normalisation mixes the steps.
    """
    if sizes.window:
        return
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        trial = deepcopy(module).cpu().float()
        for weight in trial.parameters():
            weight.add_(0.1 * torch.randn_like(weight))
        x = torch.randn(2, 32, sizes.features)
        for training, step in product((False, True), (1, 7, 16, 31)):
            changed, outputs = torch.cat([x[:, :step], 3 - 2 * x[:, step:]], dim=1), []
            for given in (x, changed):
                torch.default_generator.manual_seed(0)  # the same dropout for both
                outputs.append(trial.train(training)(given)[:, :step])
            if (outputs[0] - outputs[1]).abs().max() > 1e-5 * outputs[0].abs().max():
                if not training:
                    raise InputError(
                        "The backbone looks ahead: its output at a step changes with later "
                        "inputs. Make it causal, or pass it as tsl.Windowed(make, length)."
                    )
                log.warning(
                    "While training, the backbone mixes later steps into earlier ones, as batch "
                    "normalisation does. Its forecasts and scores do not."
                )
                return
