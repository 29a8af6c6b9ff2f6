"""Share work among processes through joblib. Each piece has one thread, so results never vary."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from datamodules.errors import log
from datamodules.notes import collected_notes
from tsl.compute.helpers import Pieces, Work, with_helpers

Item = TypeVar("Item")
Result = TypeVar("Result")

TRIAL_SECONDS = 0.1
WORTHWHILE_SECONDS = 2.0  # about what a helper needs to start
PIECES = 16  # for each process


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
    workers = granted_cores() if isinstance(jobs, str) else jobs
    hidden = None if log.isEnabledFor(logging.INFO) else True
    with tqdm(total=len(items), unit=unit, leave=False, disable=hidden, delay=2) as bar:
        with one_thread():
            began = time.perf_counter()
            while left := len(items) - len(results):
                spent = time.perf_counter() - began
                slow = spent > TRIAL_SECONDS and spent * left > WORTHWHILE_SECONDS * len(results)
                if left > 1 and (jobs == "ray" or (workers > 1 and (heavy or slow))):
                    break
                results.append(work(items[len(results)]))
                bar.update()
        if left:
            size = -(-left // (PIECES * workers))
            pieces = [items[at : at + size] for at in range(len(results), len(items), size)]
            share = on_ray if jobs == "ray" else with_helpers
            for done, notes in share(partial(with_notes, work), pieces, workers, bar.update):
                results += done
                for note in notes:
                    log.warning(note)
    return results


def on_ray(work: Work, pieces: Pieces, cpus: int, count: Callable[[int], Any]) -> list[Any]:
    from joblib import Parallel, delayed

    from tsl.compute.cluster import joblib_on_ray

    with joblib_on_ray(cpus):
        results = Parallel(-1, batch_size=1)(delayed(work)(piece) for piece in pieces)
    count(sum(map(len, pieces)))
    return results
