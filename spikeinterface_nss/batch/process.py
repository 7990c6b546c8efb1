"""Does a job in a process of its own, so that a crash ends nothing else. Every engine comes down to this."""

import signal
import subprocess
import sys
from collections.abc import Generator

from .jobs import Ended, Job
from .summary import Summary

#: Its argument is the job's order.
COMMAND = sys.executable, "-u", "-m", "spikeinterface_nss.cli.batch_job"


def run_here(jobs: list[Job]) -> Generator[Ended, None, None]:
    """One after the other."""
    for job in jobs:
        run_job(job)
        yield Ended(job)


def run_job(job: Job) -> None:
    """It leaves a summary, unless it was withdrawn."""
    with (
        open(job.log_file, "ab") as log,
        subprocess.Popen(
            [*COMMAND, str(job.order_file)], cwd=job.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as process,
    ):
        try:
            code = process.wait()
        except BaseException:
            process.kill()
            process.wait()
            raise
    if job.is_wanted and job.read_summary() is None:
        job.write_summary(Summary(error=_explain(code)))


def _explain(code: int) -> str:
    if code >= 0:
        return f"Its process crashed, with the exit code {code}."
    name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
    return f"Its process was ended by {name}." + " The memory may have run out." * (name == "SIGKILL")
