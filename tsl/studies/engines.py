"""Where a study's tasks run. Each engine yields tasks as they end, with a crash's cause if any."""

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from datamodules.errors import InputError, extra
from datamodules.writing import write_text
from tsl.compute.cluster import running_ray
from tsl.studies.plan import Plan
from tsl.studies.slurm import jobs_under_way
from tsl.studies.task import Task

Ended = Iterator[tuple[Task, str | None]]
Engine = Callable[[list[Task]], Ended]
LARGEST_ARRAY = 1000  # SLURM's default MaxArraySize
POLL_SECONDS = {"slurm": 30, "submitit-local": 0.2}  # each poll is a question to SLURM


def gpu_of(worker: int) -> str | None:
    """Return the GPU of a local worker; they take the visible ones in turn."""
    import torch

    if not (count := torch.cuda.device_count()):
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[worker % count].strip() if visible else str(worker % count)


def start_worker(gpu: str | None) -> None:
    """Keep to one GPU, and do not outlive a study that was killed."""
    if gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local(plan: Plan, out: Path) -> Iterator[Engine]:
    """One pool for each worker, so that a process that dies takes only its own run with it."""

    def new_pool(worker: int) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), start_worker, (gpu_of(worker),)
        )

    pools = [new_pool(worker) for worker in range(plan.parallel)]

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
                    pools[worker] = new_pool(worker)
                idle.append(worker)
                yield task, repr(error) if error else None

    try:
        yield run
    finally:
        for pool in pools:
            pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def on_ray(plan: Plan, out: Path) -> Iterator[Engine]:
    cluster = dict(plan.cluster)
    gpus = cluster.pop("gpus", 0)
    with running_ray(plan.parallel, cluster) as ray:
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

        yield run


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


def job_record(task: Task, folder: Path) -> Path:
    return folder / f"{task.result_path.stem}-{task.digest[:8]}.job"


def still_running(tasks: list[Task], folder: Path) -> dict[Any, Task]:
    """Return the jobs that an earlier, killed command submitted, and that SLURM has not ended."""
    from submitit import SlurmJob

    recorded = [task for task in tasks if job_record(task, folder).exists()]
    under_way = jobs_under_way() if recorded else set()
    if under_way is None:
        raise InputError("Jobs of this study may still run; start it again once squeue answers.")
    ids = [job_record(task, folder).read_text() for task in recorded]
    return {
        SlurmJob(folder, job_id): task
        for job_id, task in zip(ids, recorded, strict=True)
        if job_id in under_way
    }


def ended_on_slurm(running: dict[Any, Task], missed: set[Any]) -> Iterator[tuple[Any, str | None]]:
    """A shared disk may show a result late, so a job must be missed in two polls in a row."""
    under_way = jobs_under_way()
    for job in list(running):
        if job.paths.result_pickle.exists():
            yield job, cause_of(job)
        elif under_way is None or job.job_id in under_way:
            missed.discard(job)
        elif job not in missed:
            missed.add(job)
        else:
            yield job, f"SLURM ended job {job.job_id} without a result; see {job.paths.stderr}"


def ended_here(running: dict[Any, Task]) -> Iterator[tuple[Any, str | None]]:
    for job in [job for job in running if job.done()]:
        yield job, cause_of(job)


def cause_of(job: Any) -> str | None:
    error = job.exception()
    return repr(error) if error else None


@contextmanager
def on_submitit(plan: Plan, out: Path) -> Iterator[Engine]:
    executor = submitit_executor(plan, out)
    on_slurm = plan.engine == "slurm"
    size = LARGEST_ARRAY if on_slurm else plan.parallel  # local jobs all start at once
    ended = partial(ended_on_slurm, missed=set()) if on_slurm else ended_here

    def run(tasks: list[Task]) -> Ended:
        for start in range(0, len(tasks), size):
            array = tasks[start : start + size]
            running = still_running(array, out / "jobs") if on_slurm else {}
            new = [task for task in array if task not in running.values()]
            for job, task in zip(executor.submit_array(new) if new else (), new, strict=True):
                write_text(job.job_id, job_record(task, out / "jobs"))
                running[job] = task
            while running:
                time.sleep(POLL_SECONDS[plan.engine])
                for job, crash in ended(running):
                    yield running.pop(job), crash

    yield run


ENGINES: dict[str, Callable[[Plan, Path], AbstractContextManager[Engine]]] = {
    "local": local,
    "ray": on_ray,
    "slurm": on_submitit,
    "submitit-local": on_submitit,
}
