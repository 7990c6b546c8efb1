"""One run of a batch: finds what is missing, has an engine do it, and keeps the tables up to date."""

import os
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from ..storage.lock import locked
from .jobs import JOBS_FOLDER, Ended, Job, Order
from .ledger import Entry, Ledger
from .options import Options, stamp_of_inputs, stamp_of_options
from .summary import Summary
from .table import write_tables

#: It gives each job back as it ends. Closing it lets go of the rest.
Engine = Callable[[list[Job]], Generator[Ended, None, None]]
NO_SUMMARY = "Its job ended without a result. Its log may say why; a worker must see the batch's folder, and have nss."


@contextmanager
def opened(root: Path) -> Iterator[Ledger]:
    """The batch's folder, for this process alone, with what its jobs have finished since a batch last ran."""
    if root.exists() and not (root / JOBS_FOLDER).is_dir() and (root.is_file() or os.listdir(root)):
        raise FileExistsError(
            f"{root} holds no batch, and nss never writes over other files. Name a new folder with -o."
        )
    (root / JOBS_FOLDER).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(root / JOBS_FOLDER))
        except BlockingIOError:
            raise BlockingIOError(f"Another batch is at work in {root}. Wait for it, or name another folder.") from None
        ledger = Ledger(root)
        for entry in ledger.entries:
            job = ledger.job_of(entry)
            if job and (summary := job.read_summary()):
                _close(ledger, entry, job, summary)
        yield ledger


def is_done(entry: Entry, options: Options, root: Path) -> bool:
    """A recording that has been taken away since, as to an archive, stays done."""
    summary = entry.summary
    if summary is None or summary.error or summary.options_stamp != stamp_of_options(options):
        return False
    if not all((root / entry.name / name).exists() for name in summary.outputs):
        return False
    return not os.path.exists(entry.path) or summary.inputs_stamp == stamp_of_inputs(summary.inputs, root)


def sort_entries(
    ledger: Ledger, entries: list[Entry], options: Options, engine: Engine, tell: Callable[[Entry], None]
) -> None:
    """Each is told as it ends. However this is left, but for a kill, no job goes on."""
    jobs = {_job_for(ledger, entry, options): entry for entry in entries}
    try:
        ledger.save()
        _try_tables(ledger)
        with closing(engine(list(jobs))) as ending:
            for job, remark in ending:
                summary = job.read_summary() or Summary(error=remark or NO_SUMMARY)
                if summary.error and remark:
                    summary.error = remark
                _close(ledger, jobs[job], job, summary)
                _try_tables(ledger)
                tell(jobs[job])
    finally:
        for job in jobs:
            job.withdraw()
    write_tables(ledger.root, ledger.entries)


def _job_for(ledger: Ledger, entry: Entry, options: Options) -> Job:
    """A job that Slurm got from a batch that was killed is kept, if it has the same order."""
    order = Order(Path(entry.path), options)
    job = ledger.job_of(entry)
    if job and job.slurm_id_file.exists() and job.has_order(order):
        return job
    if job:
        job.withdraw()
    job = Job.create(ledger.root, entry.name, order)
    entry.attempt = job.attempt
    entry.summary = None
    return job


def _close(ledger: Ledger, entry: Entry, job: Job, summary: Summary) -> None:
    entry.summary = summary
    entry.attempt = None
    ledger.save()
    job.withdraw()


def _try_tables(ledger: Ledger) -> None:
    """On Windows, a spreadsheet that shows the table keeps it from being replaced. That must not stop the sorting."""
    try:
        write_tables(ledger.root, ledger.entries)
    except PermissionError as error:
        warnings.warn(f"The table could not be brought up to date: {error}", stacklevel=2)
