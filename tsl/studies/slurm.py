"""Which of a study's jobs SLURM still has.

submitit's `done()` cannot tell. It takes a suspended or configuring job for ended, and it asks
`sacct`, without which a killed job never ends. `squeue` works on every cluster.
"""

import subprocess

from datamodules.errors import log

# Every other state is one that a job comes back from, or is still to start in.
ENDED = "BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY TIMEOUT".split()
SQUEUE = ["squeue", "--me", "--all", "--array", "--noheader", "--format", "%i %T"]
SQUEUE_SECONDS = 120


def jobs_under_way() -> set[str] | None:
    """Return the ids of the user's jobs that have not ended, or None if SLURM does not answer."""
    try:
        answer = subprocess.check_output(
            SQUEUE, text=True, stderr=subprocess.DEVNULL, timeout=SQUEUE_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        log.warning("squeue does not answer, so it is not known which jobs still run.")
        return None
    rows = [line.split() for line in answer.splitlines()]
    return {row[0] for row in rows if len(row) == 2 and row[1] not in ENDED}
