"""Share work among processes through joblib. Each piece has one thread, so results never vary."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from datamodules.errors import log
from datamodules.notes import collected_notes

Item = TypeVar("Item")
Result = TypeVar("Result")

TRIAL_SECONDS = 0.1
WORTHWHILE_SECONDS = 2.0  # starting processes costs about half of this


def granted_cores() -> int:
    """Return the cores that the affinity mask, a container's quota and SLURM all allow."""
    from joblib import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    return max(1, min(cpu_count(), int(granted))) if granted.isdigit() else cpu_count()


@contextmanager
def one_thread() -> Iterator[None]:
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1))
        yield


def with_notes(
    work: Callable[[Item], Result], items: Sequence[Item]
) -> tuple[list[Result], list[str]]:
    with collected_notes(silent=True) as notes, one_thread():
        return [work(item) for item in items], notes


def each(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    jobs: int | str,
    unit: str,
    heavy: bool = False,
) -> list[Result]:
    """Return work(item) for each item. Unless known to be `heavy`, a first few are timed here."""
    results: list[Result] = []
    workers = granted_cores() if jobs == "auto" else jobs
    hidden = None if log.isEnabledFor(logging.INFO) else True
    with tqdm(total=len(items), unit=unit, leave=False, disable=hidden, delay=2) as bar:
        with one_thread():
            began = time.perf_counter()
            while left := len(items) - len(results):
                spent = time.perf_counter() - began
                slow = spent > TRIAL_SECONDS and spent * left > WORTHWHILE_SECONDS * len(results)
                if workers != 1 and left > 1 and (heavy or slow or jobs == "ray"):
                    break
                results.append(work(items[len(results)]))
                bar.update()
        for done, notes in shared(work, items[len(results) :], workers) if left else ():
            results += done
            bar.update(len(done))
            for note in notes:
                log.warning(note)
    return results


def shared(work: Callable[[Item], Any], items: Sequence[Item], workers: int | str) -> Iterator[Any]:
    from joblib import Parallel, delayed, parallel_config

    size = -(-len(items) // (16 * (workers if isinstance(workers, int) else 16)))
    calls = (delayed(with_notes)(work, items[at : at + size]) for at in range(0, len(items), size))
    if workers == "ray":
        from tsl.cluster import joblib_on_ray

        with joblib_on_ray(granted_cores()):
            yield from Parallel(-1, batch_size=1)(calls)
    else:
        with parallel_config("loky", inner_max_num_threads=1):
            yield from Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)(
                calls
            )
