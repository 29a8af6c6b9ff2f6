"""Helper processes from joblib's loky, which take pieces of work from the first process."""

import gc
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from functools import cache, partial
from multiprocessing.util import Finalize
from typing import Any

from datamodules.errors import InputError

Work = Callable[[Sequence[Any]], Any]
Pieces = Sequence[Sequence[Any]]

IDLE_SECONDS = 300
WATCH_SECONDS = 0.5
BEFORE_QUEUES_CLOSE = 20  # multiprocessing closes them at a priority of 10


def with_helpers(work: Work, pieces: Pieces, jobs: int, count: Callable[[int], Any]) -> list[Any]:
    """Work here too. A helper takes a piece only once it has started, so none is waited for."""
    pools = [helper(os.getpid(), number) for number in range(min(jobs, len(pieces)) - 1)]
    waiting = deque(range(len(pieces)))
    lock = threading.RLock()
    results: list[Any] = [None] * len(pieces)
    sent: dict[int, Future] = {}

    def send_next(pool: Any, finished: Future) -> None:
        with lock:
            if waiting and not finished.exception():
                number = waiting[0]
                sent[number] = pool.submit(work, pieces[number])
                waiting.popleft()
                sent[number].add_done_callback(lambda _: count(len(pieces[number])))
                sent[number].add_done_callback(partial(send_next, pool))

    def take_next() -> int | None:
        with lock:
            return waiting.popleft() if waiting else None

    try:
        number = take_next()
        for pool in pools:
            pool.submit(work, []).add_done_callback(partial(send_next, pool))
        while number is not None:
            results[number] = work(pieces[number])
            count(len(pieces[number]))
            number = take_next()
        for number, future in sent.items():
            results[number] = future.result()
    except BaseException as error:
        with lock:
            waiting.clear()
        helper.cache_clear()
        for pool in pools:
            pool.shutdown(kill_workers=True)
        if isinstance(error, BrokenExecutor):
            raise InputError(
                "A helper process died, most likely for lack of memory; lower --jobs."
            ) from None
        raise
    return results


@cache
def helper(parent: int, number: int) -> Any:
    """Return a pool of one process. It outlives the call, since its imports take seconds.

    A fork of the parent cannot use the parent's pools, so it gets its own.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
    pool = ProcessPoolExecutor(
        1, timeout=IDLE_SECONDS, initializer=settle_in, initargs=(parent,), env=threads
    )
    # A worker of someone's process pool waits for its children before any `atexit` handler runs.
    Finalize(None, pool.shutdown, exitpriority=BEFORE_QUEUES_CLOSE)
    return pool


def settle_in(parent: int) -> None:
    from joblib.externals.loky import process_executor

    # loky would take the import of torch for a leak, and restart the helper after it.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    gc.set_threshold(100_000, 50, 100)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process answers Ctrl-C
    if sys.platform != "win32":  # where a parent's id outlives it, and IDLE_SECONDS must do
        threading.Thread(target=end_with, args=(parent,), daemon=True).start()


def end_with(parent: int) -> None:
    """A parent that is killed cannot say goodbye. Its children then get another."""
    while os.getppid() == parent:
        time.sleep(WATCH_SECONDS)
    os._exit(1)
