"""A user's own window model as a backbone."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from datamodules.errors import InputError


@dataclass(frozen=True)
class Windowed:
    """`make(features, outputs)` gives a module: (batch, length, features) to (batch, outputs).

    Feature 0 is the value, centred on the window's last and free of scale. Feature 1 is 1 where it
    was observed. Covariates and the calendar follow.
    """

    make: Callable[[int, int], nn.Module]
    length: int

    def __post_init__(self) -> None:
        if not callable(self.make) or isinstance(self.make, nn.Module):
            raise InputError(
                "Windowed needs a function of (features, outputs) that makes a module."
            )
        if not isinstance(self.length, int) or not 1 <= self.length <= 10_000:
            raise InputError(f"A window's length cannot be {self.length!r}; use 1 to 10,000 rows.")

    def __call__(self, features: int, outputs: int) -> nn.Module:
        return EachWindow(self.make(features // self.length, outputs), self.length)


class EachWindow(nn.Module):
    """Runs the module on the flat window that each step of (batch, time, features) holds."""

    def __init__(self, module: nn.Module, length: int) -> None:
        super().__init__()
        self.module, self.length = module, length

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x.flatten(0, 1).unflatten(1, (self.length, -1))).unflatten(
            0, x.shape[:2]
        )
