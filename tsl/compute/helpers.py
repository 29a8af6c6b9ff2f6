"""Helper processes from joblib's loky, which take pieces of work from the first process."""

import gc
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import cache, partial
from multiprocessing.util import Finalize
from typing import Any

from datamodules.errors import InputError

Work = Callable[[Sequence[Any]], Any]
Pieces = Sequence[Sequence[Any]]
Results = list[Any]  # one for each piece
Count = Callable[[int], object]  # is told how many more items are done

IDLE_SECONDS = 300
WATCH_SECONDS = 0.5
BEFORE_QUEUES_CLOSE = 20  # multiprocessing closes them at a priority of 10


class Handout:
    """The pieces that no process has taken yet. Helpers ask for theirs from other threads."""

    def __init__(self, work: Work, pieces: Pieces, count: Count) -> None:
        self.work = work
        self.pieces = pieces
        self.count = count
        self.waiting = deque(range(len(pieces)))
        self.sent: dict[int, Future] = {}
        self.lock = threading.RLock()

    def take_next(self) -> int | None:
        with self.lock:
            return self.waiting.popleft() if self.waiting else None

    def enlist(self, pool: Executor) -> None:
        """A helper first gets an empty piece, so that no real one waits for its imports."""
        pool.submit(self.work, []).add_done_callback(partial(self.send_next, pool))

    def send_next(self, pool: Executor, finished: Future) -> None:
        with self.lock:
            if not self.waiting or finished.exception():
                return
            number = self.waiting[0]  # it stays there if the pool refuses it
            piece = self.pieces[number]
            future = pool.submit(self.work, piece)
            self.sent[number] = future
            self.waiting.popleft()
            future.add_done_callback(lambda _: self.count(len(piece)))
            future.add_done_callback(partial(self.send_next, pool))

    def results(self, pools: Sequence[Executor]) -> Results:
        """Do pieces here beside the helpers, and return all results in order."""
        done = {}
        number = self.take_next()
        for pool in pools:
            self.enlist(pool)
        while number is not None:
            done[number] = self.work(self.pieces[number])
            self.count(len(self.pieces[number]))
            number = self.take_next()
        done |= {number: future.result() for number, future in self.sent.items()}
        return [done[number] for number in range(len(self.pieces))]

    def withdraw(self) -> None:
        with self.lock:
            self.waiting.clear()


def with_helpers(work: Work, pieces: Pieces, jobs: int, count: Count) -> Results:
    """Return the work's result on each piece. After any failure, the helpers are ended."""
    pools = [helper(os.getpid(), number) for number in range(min(jobs, len(pieces)) - 1)]
    handout = Handout(work, pieces, count)
    try:
        return handout.results(pools)
    except BaseException as error:
        handout.withdraw()
        helper.cache_clear()
        for pool in pools:
            pool.shutdown(kill_workers=True)
        if isinstance(error, BrokenExecutor):
            raise InputError(
                "A helper process died, most likely for lack of memory; lower --jobs."
            ) from None
        raise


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
