"""A user's own window model as a backbone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from datamodules.errors import InputError
from datamodules.options import numbers

LONGEST_WINDOW = 10_000


@dataclass(frozen=True)
class Windowed:
    """`make(features, outputs)` gives a module: (batch, length, features) to (batch, outputs).

    Feature 0 is the value, centred on the window's last and free of scale. Feature 1 is 1 where it
    was observed. Covariates and the calendar follow.

    A `joint` module has the series for features: (batch, length, series) to (batch, outputs,
    series). With `quantiles`, the result has one more axis at the end, which holds those.
    """

    make: Callable[..., nn.Module]
    length: int
    joint: bool = False
    quantiles: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not callable(self.make) or isinstance(self.make, nn.Module):
            raise InputError(
                "Windowed needs a function of (features, outputs) that makes a module."
            )
        if not isinstance(self.length, int) or not 1 <= self.length <= LONGEST_WINDOW:
            raise InputError(f"A window's length cannot be {self.length!r}; use 1 to 10,000 rows.")
        if self.quantiles is not None:
            object.__setattr__(self, "quantiles", rising_probabilities(self.quantiles))

    def __call__(self, features: int, outputs: int) -> nn.Module:
        return EachWindow(self.make(features // self.length, outputs), self.length)


def rising_probabilities(quantiles: Sequence[float]) -> tuple[float, ...]:
    values = numbers(list(quantiles) if isinstance(quantiles, Sequence) else quantiles, "quantiles")
    rising = list(values) == sorted(set(values))
    if len(values) < 2 or not (rising and 0 < values[0] <= 0.5 <= values[-1] < 1):
        raise InputError(
            f"A module's quantiles cannot be {quantiles!r}; give two or more that rise, lie "
            "between 0 and 1 and span the median, as [0.1, 0.5, 0.9]."
        )
    return values


class EachWindow(nn.Module):
    """Runs the module on the flat window that each step of (batch, time, features) holds."""

    def __init__(self, module: nn.Module, length: int) -> None:
        super().__init__()
        self.module, self.length = module, length

    def forward(self, x: Tensor) -> Tensor:
        return self.module(x.flatten(0, 1).unflatten(1, (self.length, -1))).unflatten(
            0, x.shape[:2]
        )


class AllSeries(nn.Module):
    """Runs a joint module on a batch that has all series, one after another, at each time."""

    def __init__(self, module: nn.Module, length: int, series: int) -> None:
        super().__init__()
        self.module, self.length, self.series = module, length, series

    def forward(self, x: Tensor) -> Tensor:
        values = x[..., : self.length].unflatten(0, (-1, self.series))
        windows = values.movedim(1, 3)  # (groups, time, length, series)
        outputs = self.module(windows.flatten(0, 1).contiguous()).unflatten(0, windows.shape[:2])
        return outputs.movedim(3, 1).flatten(0, 1)
