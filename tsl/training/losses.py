"""Losses of a forecast move against the actual one, both measured from the last known value."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional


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
