"""How tsl speaks to its user: one error type, and one logger for notes."""

import logging
from collections.abc import Iterable
from importlib import import_module
from typing import Any

log = logging.getLogger("tsl")


class InputError(ValueError):
    """A mistake that the user can put right. The message is one line: what, where, what to do."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


def some(names: Iterable[object], limit: int = 12) -> str:
    """Return the names as a list short enough for a message.

    >>> some("abc", limit=2)
    'a, b and 1 more'
    """
    texts = [str(name)[:40] for name in names]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def extra(module: str, name: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}; install it with pip install ".[{name}]" in tsl\'s folder.'
        ) from None
