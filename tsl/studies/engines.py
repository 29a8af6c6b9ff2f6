"""Where a study's tasks run. Each engine yields tasks as they end, with a crash's cause if any."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from datamodules.errors import InputError, extra
from tsl.cluster import start_private_ray
from tsl.studies.plan import Plan
from tsl.studies.task import Task

Ended = Iterator[tuple[Task, str | None]]
Engine = Callable[[list[Task]], Ended]
LARGEST_ARRAY = 1000  # SLURM's default MaxArraySize


def end_with_parent() -> None:
    """A worker must not outlive a study that was killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local(plan: Plan, out: Path) -> Iterator[Engine]:
    """One pool for each worker, so that a process that dies takes only its own run with it."""

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), end_with_parent)

    pools = [new_pool() for _ in range(plan.parallel)]

    def run(tasks: list[Task]) -> Ended:
        waiting, idle = tasks[::-1], list(range(len(pools)))
        running: dict[Future[None], tuple[Task, int]] = {}
        while waiting or running:
            while waiting and idle:
                task, worker = waiting.pop(), idle.pop()
                running[pools[worker].submit(task)] = task, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                task, worker = running.pop(future)
                if isinstance(error := future.exception(), BrokenProcessPool):
                    pools[worker] = new_pool()
                idle.append(worker)
                yield task, repr(error) if error else None

    try:
        yield run
    finally:
        for pool in pools:
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def on_ray(plan: Plan, out: Path) -> Iterator[Engine]:
    ray = extra("ray", "ray")
    cluster = {"logging_level": "ERROR", "log_to_driver": False} | plan.cluster
    gpus, started = cluster.pop("gpus", 0), not ray.is_initialized()
    try:
        if started and ("address" in cluster or "RAY_ADDRESS" in os.environ):
            ray.init(**cluster)
        elif started:
            start_private_ray(plan.parallel, cluster)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InputError(
            f"Ray did not start ({error}); check `cluster`, or use --engine local."
        ) from None
    remote = ray.remote(num_cpus=1, num_gpus=gpus)(Task.__call__)

    def run(tasks: list[Task]) -> Ended:
        running = {remote.remote(task): task for task in tasks}
        while running:
            (finished,), _ = ray.wait(list(running))
            try:
                ray.get(finished)
                yield running.pop(finished), None
            except ray.exceptions.RayError as error:
                yield running.pop(finished), repr(error)

    try:
        yield run
    finally:
        if started:
            ray.shutdown()


def submitit_executor(plan: Plan, out: Path) -> Any:
    submitit = extra("submitit", "slurm")
    try:
        cluster = "slurm" if plan.engine == "slurm" else "local"
        executor = submitit.AutoExecutor(out / "jobs", cluster=cluster, slurm_max_num_timeout=20)
    except RuntimeError:
        raise InputError(
            "There is no SLURM here; run on a login node, or use --engine local."
        ) from None
    limit = {} if plan.workers == "auto" else {"slurm_array_parallelism": plan.workers}
    try:
        executor.update_parameters(**{"name": "tsl", "timeout_min": 60} | limit | plan.cluster)
    except (NameError, ValueError, AssertionError) as error:
        raise InputError(
            f"`cluster` takes submitit's parameters: {str(error).splitlines()[0]}"
        ) from None
    return executor


@contextmanager
def on_submitit(plan: Plan, out: Path) -> Iterator[Engine]:
    executor = submitit_executor(plan, out)
    size = (
        LARGEST_ARRAY if plan.engine == "slurm" else plan.parallel
    )  # local jobs all start at once

    def run(tasks: list[Task]) -> Ended:
        for start in range(0, len(tasks), size):
            array = tasks[start : start + size]
            running = dict(zip(executor.submit_array(array), array, strict=True))
            while running:
                time.sleep(10 if plan.engine == "slurm" else 0.2)
                for job in [job for job in running if job.done()]:
                    error = job.exception()
                    yield running.pop(job), repr(error) if error else None

    yield run


ENGINES: dict[str, Callable[[Plan, Path], AbstractContextManager[Engine]]] = {
    "local": local,
    "ray": on_ray,
    "slurm": on_submitit,
    "submitit-local": on_submitit,
}
