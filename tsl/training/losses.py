"""Losses of a forecast move against the actual one, both measured from the last known value."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from datamodules.batches.segments import Batch
from datamodules.errors import InputError
from tsl.own_code import Own, cause_of
from tsl.training.network import Outputs

# From a batch, its forecasts and their quantiles' probabilities, to (B, T, horizon).
BatchLoss = Callable[[Batch, Outputs, Tensor], Tensor]


def squared(forecast: Tensor, actual: Tensor) -> Tensor:
    return (forecast - actual) ** 2


def absolute(forecast: Tensor, actual: Tensor) -> Tensor:
    return (forecast - actual).abs()


def cross_entropy(forecast: Tensor, actual: Tensor) -> Tensor:
    """Read the forecast move as the logit of a rise; no move is half a rise."""
    rise = (actual.sign() + 1) / 2
    return functional.binary_cross_entropy_with_logits(forecast, rise, reduction="none")


def log(forecast: Tensor, actual: Tensor) -> Tensor:
    """Return -log P(the actual direction): the cross-entropy, except that ties teach nothing."""
    return functional.softplus(-actual.sign() * forecast)


def hinge(forecast: Tensor, actual: Tensor) -> Tensor:
    return (1 - actual.sign() * forecast).relu()


def exponential(forecast: Tensor, actual: Tensor) -> Tensor:
    return torch.exp((-actual.sign() * forecast).clamp(max=30))


LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "squared": squared,
    "absolute": absolute,
    "cross-entropy": cross_entropy,
    "log": log,
    "hinge": hinge,
    "exponential": exponential,
}


def moves_of(batch: Batch, forecast: Outputs) -> tuple[Tensor, Tensor]:
    """Return the forecast moves and the actual ones. Quantiles add a last axis to both."""
    point = forecast.point - batch.previous
    actual = batch.target - batch.previous
    if forecast.offsets is None:
        return point, actual
    return point[..., None] + forecast.offsets, actual[..., None]


def named_loss(name: str, batch: Batch, forecast: Outputs, probabilities: Tensor) -> Tensor:
    return LOSSES[name](*moves_of(batch, forecast))


def pinball(batch: Batch, forecast: Outputs, probabilities: Tensor) -> Tensor:
    """Twice the mean over the quantiles, which for the median alone is the absolute error."""
    quantiles, actual = moves_of(batch, forecast)
    misses = actual - quantiles
    return 2 * torch.maximum(probabilities * misses, (probabilities - 1) * misses).mean(dim=-1)


def own_loss(own: Own, batch: Batch, forecast: Outputs, probabilities: Tensor) -> Tensor:
    """Whatever it makes of the targets that are not scored reaches neither loss nor gradient."""
    moves, actual = moves_of(batch, forecast)
    scored = batch.scored.reshape(actual.shape)
    try:
        losses = own.code(torch.where(scored, moves, moves.detach()), actual.expand_as(moves))
    except Exception as error:  # whatever the user's code raises
        raise InputError(
            f"--loss {own} failed ({cause_of(error)}); it must take (forecast, target)."
        ) from error
    shape = tuple(losses.shape) if isinstance(losses, Tensor) else "no tensor"
    if shape not in (moves.shape, batch.scored.shape):
        raise InputError(
            f"--loss {own} gave {shape} for forecasts of {tuple(moves.shape)}; return a loss for "
            'each of them, with no mean or sum, as reduction="none" does.'
        )
    by_step = losses if shape == batch.scored.shape else losses.mean(dim=-1)
    return torch.where(batch.scored, by_step, 0)


def loss_for(loss: str | Own, of_quantiles: bool) -> BatchLoss:
    if isinstance(loss, Own):
        return partial(own_loss, loss)
    if not of_quantiles:
        return partial(named_loss, loss)
    if loss != "auto":
        raise InputError(
            f"--loss {loss} scores a point, and this model gives quantiles; leave it out for the "
            "pinball loss, or give your own."
        )
    return pinball
