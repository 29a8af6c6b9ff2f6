"""Whether there are rows enough for a model, and what to use if not."""

from dataclasses import replace

from datamodules.errors import log
from tsl.catalogue import CATALOGUE
from tsl.models.interface import Job


def shortfall(model: str, job: Job) -> str:
    """Return what the model lacks, or "" if it can be fitted."""
    entry, horizon = CATALOGUE[model], job.settings.horizon
    rows = [one.train_end for one in job.panel.series]
    needed = entry.least_rows + 2 * horizon * entry.pooled
    if (count := sum(rows) if entry.pooled else max(rows)) < needed:
        return f"{needed} training rows at horizon {horizon}, and there are {count}"
    if entry.pooled and max(rows) < horizon + 2:
        return f"a series with {horizon + 2} training rows, and the longest has {max(rows)}"
    return ""


def supported(job: Job) -> Job:
    """Return the job, with `auto` in place of a model that the series are too short for."""
    if not (lack := shortfall(job.settings.model, job)):
        return job
    asked = "your module" if job.backbone is not None else job.settings.model
    log.warning(
        f"Too short for {asked}, which needs {lack}; used the average of simpler models that "
        "`auto` picks."
    )
    return replace(job, settings=replace(job.settings, model="auto"), backbone=None, previous=None)
