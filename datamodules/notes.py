"""Keep the warnings of a fit for its report, and say each only once."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from datamodules.errors import log

CHANGING = threading.Lock()


@contextmanager
def collected_notes(silent: bool = False) -> Iterator[list[str]]:
    notes: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:  # another fit's
            return True
        if record.levelno < logging.WARNING:
            return not silent
        if record.getMessage() in notes:
            return False
        notes.append(record.getMessage())
        return not silent

    with CHANGING:  # to a new list, since another thread may be going through the old one
        log.filters = [collect, *log.filters]  # the innermost listener hears first
    try:
        yield notes
    finally:
        with CHANGING:
            log.filters = [other for other in log.filters if other is not collect]
