"""Optimisers and schedules by name, and the natural gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn, optim
from torch.nn.utils import parameters_to_vector
from torch.optim import lr_scheduler

from datamodules.errors import InputError
from tsl.own_code import Own, cause_of

OPTIMISERS: dict[str, Callable[..., optim.Optimizer]] = {
    "adam": optim.Adam,
    "adamw": optim.AdamW,
    "sgd": optim.SGD,
    "momentum": partial(optim.SGD, momentum=0.9),
    "adagrad": optim.Adagrad,
    "rmsprop": optim.RMSprop,
    "natural": optim.SGD,  # on gradients that `precondition` has turned
}
SCHEDULES: dict[str, Callable[[optim.Optimizer, int], lr_scheduler.LRScheduler]] = {
    "step": lambda optimiser, epochs: lr_scheduler.StepLR(optimiser, 10, 0.5),
    "exponential": lambda optimiser, epochs: lr_scheduler.ExponentialLR(optimiser, 0.95),
    "cosine": lr_scheduler.CosineAnnealingLR,
    "plateau": lambda optimiser, epochs: lr_scheduler.ReduceLROnPlateau(optimiser, "min", 0.5, 1),
}
CONJUGATE_STEPS = 30


def own_optimiser(own: Own, parameters: list[nn.Parameter]) -> optim.Optimizer:
    try:
        optimiser = own.code(parameters)
    except Exception as error:  # whatever the user's code raises
        raise InputError(
            f"--optimizer {own} failed ({cause_of(error)}); it must take the parameters alone."
        ) from error
    if not isinstance(optimiser, optim.Optimizer):
        raise InputError(
            f"--optimizer {own} gave {type(optimiser).__name__}; return a torch.optim.Optimizer."
        )
    if isinstance(optimiser, optim.LBFGS):
        raise InputError(
            f"--optimizer {own} scores each batch many times; use one that steps on a gradient."
        )
    return optimiser


@contextmanager
def unfused() -> Iterator[None]:
    """Turn off the fused recurrent kernels, which have no second derivative."""
    backends = torch.backends.mkldnn, torch.backends.cudnn
    before = [backend.enabled for backend in backends]
    try:
        for backend in backends:
            backend.enabled = False  # type: ignore[attr-defined]
        yield
    finally:
        for backend, enabled in zip(backends, before, strict=True):
            backend.enabled = enabled  # type: ignore[attr-defined]


def precondition(
    outputs: Tensor,
    weights: Tensor,
    parameters: list[nn.Parameter],
    damping: float,
    average: Callable[[Tensor], Tensor] = lambda vector: vector,
) -> None:
    """Replace each gradient g by (F + damping I)^-1 g, for the Fisher matrix F = 2 J'WJ.

    J is the Jacobian of the outputs and W their weights in the loss. Conjugate gradients need
    only products with F, so it is never formed. `average` takes the mean over processes.
    """
    gradients = [p.grad for p in parameters if p.grad is not None]
    parameters = [p for p in parameters if p.grad is not None]
    probe = torch.zeros_like(outputs, requires_grad=True)
    pulled = flat(torch.autograd.grad(outputs, parameters, probe, create_graph=True))

    def fisher(vector: Tensor) -> Tensor:
        (pushed,) = torch.autograd.grad(pulled, probe, vector, retain_graph=True)
        back = torch.autograd.grad(outputs, parameters, 2 * weights * pushed, retain_graph=True)
        return average(flat(back)) + damping * vector

    residual = direction = parameters_to_vector(gradients)
    solution, tolerance = torch.zeros_like(residual), 1e-12 * (residual @ residual)
    for _ in range(CONJUGATE_STEPS):
        size, product = residual @ residual, fisher(direction)
        if size <= tolerance or (curvature := direction @ product) <= 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * product
        direction = residual + (residual @ residual) / size * direction
    for gradient, part in zip(
        gradients, solution.split([g.numel() for g in gradients]), strict=True
    ):
        gradient.copy_(part.view_as(gradient))


def flat(tensors: tuple[Tensor, ...]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
