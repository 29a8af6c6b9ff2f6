"""Share work among processes or Ray's workers. Each piece has one thread, so results never vary."""

import logging
import multiprocessing
import os
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from tqdm import tqdm

from datamodules.errors import InputError, log
from datamodules.notes import collected_notes
from tsl.compute.helpers import Count, Pieces, Results, Work, with_helpers
from tsl.compute.threads import allowing_threads, one_thread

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


def cores_for(jobs: int | str) -> int:
    return granted_cores() if isinstance(jobs, str) else jobs


def with_notes(
    work: Callable[[Item], Result], items: Sequence[Item]
) -> tuple[list[Result], list[str]]:
    with collected_notes(silent=True) as notes, one_thread(), allowing_threads(1):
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
    workers = cores_for(jobs)
    if multiprocessing.current_process().daemon:  # which may have no children
        workers = 1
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


def on_ray(work: Work, pieces: Pieces, cpus: int, count: Count) -> Results:
    """Ray runs a piece again if its worker dies."""
    from tsl.compute.cluster import running_ray

    with running_ray(cpus, {}) as ray:
        remote = ray.remote(num_cpus=1)(do)
        shared = ray.put(work)
        results = []
        for piece, running in [(piece, remote.remote(shared, piece)) for piece in pieces]:
            try:
                results.append(ray.get(running))
            except ray.exceptions.RayTaskError as error:
                raise error.cause from None
            except ray.exceptions.RayError:
                raise InputError(
                    "A Ray worker died again and again; give it more memory."
                ) from None
            count(len(piece))
    return results


def do(work: Work, piece: Sequence[Any]) -> Any:
    return work(piece)
