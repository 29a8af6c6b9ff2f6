"""From a file, a frame or a benchmark to batches of causal segments."""

from importlib import import_module
from typing import Any

# Imported on first use, so that `tsl --help` does not wait for torch.
_HOMES = {
    "BerlinDataModule": "base",
    "CO2DataModule": "base",
    "InputError": "errors",
    "MacroDataModule": "base",
    "SeriesDataModule": "base",
    "YahooDataModule": "base",
    "YanchengDataModule": "base",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
