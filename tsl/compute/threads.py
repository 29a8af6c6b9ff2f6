"""Be a good guest: one thread for small work, and no state that two fits in threads could share."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

# torch has one random generator for the whole process, so its seeded users take turns.
SEEDING = threading.RLock()
LARGE_NETWORK = 500_000  # parameters
MOST_THREADS = 4  # more would mostly wait for Python's own lock
ALLOWED_THREADS = ContextVar("allowed_threads", default=1)

Item = TypeVar("Item")
Result = TypeVar("Result")


class OneThreadForBlas:
    """The limit holds for the whole process, so it is lifted when its last user leaves."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit = ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit.enter_context(threadpool_limits(1, "blas"))
            self.users += 1

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.close()


ONE_THREAD_FOR_BLAS = OneThreadForBlas()


@contextmanager
def one_thread() -> Iterator[None]:
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(ONE_THREAD_FOR_BLAS)
        yield


@contextmanager
def threads_for(parameters: int) -> Iterator[None]:
    """A small network gains nothing from threads, which on a busy machine slow it down."""
    small = parameters < LARGE_NETWORK and "OMP_NUM_THREADS" not in os.environ
    with one_thread() if small else ExitStack():
        yield


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    """Let `in_threads` use so many. Other threads and processes still have one."""
    token = ALLOWED_THREADS.set(min(count, MOST_THREADS))
    try:
        yield
    finally:
        ALLOWED_THREADS.reset(token)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return work(item) for each item, where the work is mostly in compiled code.

    Unlike OpenMP's, these threads do not spin on a busy machine, and none is left over at a fork.
    """
    count = min(ALLOWED_THREADS.get(), len(items))
    if count < 2:
        return list(map(work, items))
    errors = np.geterr()

    def as_here(item: Item) -> Result:
        with np.errstate(**errors):
            return work(item)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(as_here, items))
