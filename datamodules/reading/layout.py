"""What a table's columns turned out to mean."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layout:
    """What a table's columns turned out to mean. Later rows are read the same way."""

    time: tuple[str, ...]
    id: tuple[str, ...]
    target: tuple[str, ...]
    past: tuple[str, ...]
    future: tuple[str, ...]
    categorical: tuple[str, ...]
    date_order: str
    decimal: str
    dated: bool
    folder: bool

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.past + self.future


def covariate_key(name: str) -> str:
    """Return a covariate's column in the long frame, where it cannot clash with `y` or `ds`."""
    return f"x:{name}"
