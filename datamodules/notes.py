"""Keep the warnings of a fit for its report, and say each only once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from datamodules.errors import log


@contextmanager
def collected_notes(silent: bool = False) -> Iterator[list[str]]:
    notes: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return not silent
        if record.getMessage() in notes:
            return False
        notes.append(record.getMessage())
        return not silent

    log.filters.insert(0, collect)  # the innermost listener hears first
    try:
        yield notes
    finally:
        log.removeFilter(collect)
