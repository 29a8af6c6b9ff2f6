"""How tsl speaks to its user: one error type, and one logger for notes."""

import errno
import logging
from collections.abc import Iterable
from importlib import import_module
from typing import Any

log = logging.getLogger("tsl")

NO_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")


class InputError(ValueError):
    """A mistake that the user can put right. The message is one line: what, where, what to do."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


class SetupError(InputError):
    """A mistake in how the work is to be done, which no other model would get round."""


def ran_out_of_memory(error: BaseException | None) -> bool:
    """Say whether that lies behind this error, even one that blames a damaged file."""
    while error is not None:
        # torch and LightGBM have no type for it on a processor.
        in_words = not isinstance(error, InputError) and any(w in str(error) for w in NO_MEMORY)
        no_memory = getattr(error, "errno", None) == errno.ENOMEM
        if isinstance(error, MemoryError) or no_memory or in_words:
            return True
        error = error.__context__
    return False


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
