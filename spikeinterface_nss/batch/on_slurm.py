"""Submits jobs to Slurm, and watches its queue until they have ended."""

import io
import os
import re
import shutil
import subprocess
import time
import warnings
from collections.abc import Generator
from contextlib import redirect_stdout

from ..storage.container import atomic_write
from .jobs import Ended, Job
from .launcher import launch

DEFAULT_MEMORY = "4G"
#: With these, a job would not be one job in this cluster's queue, or its log would be lost.
RESERVED = ("array", "clusters", "error", "output", "test-only", "wait", "wrap")
#: The queue is asked after this share of the time so far, to spare the controller.
POLL_SHARE = 0.1
#: The limits of that wait.
POLL_S = (0.5, 30.0)
#: The states in which a job has ended by itself.
OWN_ENDS = ("COMPLETED", "FAILED")
#: Those in which Slurm has ended it, with advice.
FORCED_ENDS = {
    "TIMEOUT": " Run the batch again to go on, or give more with --sbatch time=.",
    "OUT_OF_MEMORY": " Give more with --sbatch mem=.",
    **dict.fromkeys(("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "PREEMPTED", "REVOKED"), ""),
}


def sbatch_settings(given: list[str], num_threads: int) -> dict[str, str | None]:
    """Each option's value, from words such as "time=2:00:00". A flag has None."""
    for program in "sbatch", "squeue", "scancel":
        if not shutil.which(program):
            raise FileNotFoundError(f"--engine slurm needs {program}, which is not here. Run it on a login node.")
    settings: dict[str, str | None] = {}
    for word in given:
        name, equals, value = word.removeprefix("--").partition("=")
        if not re.fullmatch("[a-z][a-z-]+", name):
            raise ValueError(f"--sbatch takes a long option of sbatch, such as time=2:00:00, and not {word!r}.")
        if name in RESERVED:
            raise ValueError(f"--sbatch {name} is not allowed: the batch could not follow such a job.")
        settings[name] = value if equals else None
    has_memory = any(name.startswith("mem-per-") for name in settings)
    return {"cpus-per-task": str(num_threads)} | ({} if has_memory else {"mem": DEFAULT_MEMORY}) | settings


def run_on_slurm(jobs: list[Job], settings: dict[str, str | None]) -> Generator[Ended, None, None]:
    """A job that an earlier batch left in the queue keeps its place. If this is stopped, it cancels them all."""
    waiting: dict[str, Job] = {}
    try:
        states = _states()
        for job in jobs:
            earlier_id = job.slurm_id_file.read_text() if job.slurm_id_file.exists() else ""
            try:
                is_queued = earlier_id in states and not _has_ended(states[earlier_id])
                waiting[earlier_id if is_queued else _submit(job, settings)] = job
            except ChildProcessError as error:
                yield Ended(job, str(error))
        yield from _watch(waiting)
    finally:
        if waiting:
            subprocess.run(["scancel", *waiting], capture_output=True)


def _submit(job: Job, settings: dict[str, str | None]) -> str:
    """Returns Slurm's id. The launcher only prints what sbatch said, and warns of its errors."""
    log = str(job.log_file).replace("%", "%%")
    settings = {"job-name": f"nss-{job.name}", **settings, "output": log, "open-mode": "append"}
    # The launcher passes "--KEY VALUE", which neither a flag nor an optional value allows. So the key is the whole
    # option, and the value is a flag that may be repeated.
    arguments = {name if value is None else f"{name}={value}": "--parsable" for name, value in settings.items()}
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        launch(job, "slurm", tmp_script_folder=job.folder, sbatch_args=arguments)
    complaint = " ".join(" ".join(str(warning.message) for warning in caught).split())
    found = re.search(r"^(\d+)(;.*)?$", printed.getvalue(), re.MULTILINE)
    if not found:
        raise ChildProcessError(f"Slurm refused it: {complaint}")
    if complaint:
        warnings.warn(complaint, stacklevel=2)
    with atomic_write(job.slurm_id_file) as file:
        file.write(found[1].encode())
    return found[1]


def _watch(waiting: dict[str, Job]) -> Generator[Ended, None, None]:
    """Takes each job out of ``waiting`` as it ends."""
    began = time.monotonic()
    while waiting:
        time.sleep(min(max(POLL_SHARE * (time.monotonic() - began), POLL_S[0]), POLL_S[1]))
        try:
            states = _states()
        except ChildProcessError as error:  # the jobs go on while the controller is busy or restarts
            warnings.warn(f"{error} It will be asked again.", stacklevel=2)
            continue
        for slurm_id in list(waiting):
            state = states.get(slurm_id, "COMPLETED")  # Slurm forgets a job some minutes after its end
            if _has_ended(state):
                yield Ended(waiting.pop(slurm_id), _remark(slurm_id, state))


def _has_ended(state: str) -> bool:
    return state in OWN_ENDS or state in FORCED_ENDS


def _remark(slurm_id: str, state: str) -> str:
    return f"Slurm ended its job {slurm_id} as {state}.{FORCED_ENDS[state]}" if state in FORCED_ENDS else ""


def _states() -> dict[str, str]:
    """Of this user's jobs, by their ids. A filter such as SQUEUE_PARTITION would make the others seem to have ended."""
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    command = ["squeue", "--noheader", "--all", "--states=all", "--me", "--format=%i %T"]
    answer = subprocess.run(command, capture_output=True, text=True, errors="replace", env=unfiltered)
    if answer.returncode:
        raise ChildProcessError(f"Slurm does not answer: {' '.join(answer.stderr.split()).rstrip('.')}.")
    return dict(re.findall(r"^\s*(\d+) (\w+)", answer.stdout, re.MULTILINE))
