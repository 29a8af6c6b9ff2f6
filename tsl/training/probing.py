"""Try a user's module before it is trained: its shapes, and whether it looks ahead."""

from itertools import product

import torch
from torch import nn

from datamodules.errors import InputError, log
from tsl.backbones.windowed import AllSeries, EachWindow
from tsl.own_code import cause_of
from tsl.training.blueprint import Blueprint, Sizes, copied

PROBED = (2, 16)  # batch and time


def check_shape(backbone: nn.Module, blueprint: Blueprint, sizes: Sizes) -> None:
    """Run it once, which also gives its lazy layers their sizes."""
    module = backbone.module if isinstance(backbone, EachWindow | AllSeries) else backbone
    leading: tuple[int, ...] = (PROBED[0] * PROBED[1],)
    names = "batch"
    takes: tuple[int, ...]
    gives: tuple[int, ...]
    if blueprint.is_joint:
        takes, gives = (sizes.window, sizes.series), (sizes.horizon, sizes.series)
    elif blueprint.takes_windows:
        takes, gives = (sizes.window, sizes.features // sizes.window), (sizes.horizon,)
    else:
        takes, gives = (sizes.features,), (sizes.horizon,)
        leading, names = PROBED, "batch, time"
    if blueprint.quantiles:
        gives += (len(blueprint.quantiles),)

    def shown(shape: tuple[int, ...]) -> str:
        return f"({', '.join([names, *map(str, shape)])})"

    wanted = f"The backbone must map {shown(takes)} to {shown(gives)}"
    weight = next(module.parameters(), None)
    if weight is None:
        raise InputError("The backbone has no parameters to train; give it a layer that has some.")
    probe = torch.zeros(*leading, *takes, dtype=weight.dtype, device=weight.device)
    try:
        output = module(probe)
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{wanted}, but it failed: {cause_of(error)}") from error
    shape = tuple(output.shape) if isinstance(output, torch.Tensor) else "no tensor"
    if shape != (*leading, *gives):
        raise InputError(f"{wanted}, but for {tuple(probe.shape)} it gave {shape}.")


def check_causal(module: nn.Module, sizes: Sizes) -> None:
    """Change later inputs, and see that earlier outputs stay.

    A copy is tried, with its weights shaken: a layer that starts at zero would hide a leak. It is
    tried in training mode too, where batch normalisation mixes the steps.
    """
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        trial = copied(module).cpu().float()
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
