"""Puts a job in the form that SpikeInterface's ``run_sorter_jobs`` takes: a sorter's name and a recording.

To send it the real recording would not do. Its Slurm script drops a recording's annotations, and writes text between
quotes as it is; it takes no spike files, cannot resume, and writes no report. So the recording that it gets only names
the job's order, and the sorter that it gets does that job. A worker imports this module to rebuild the recording, which
registers the sorter.
"""

from pathlib import Path
from typing import Any

from spikeinterface.core import BaseRecording
from spikeinterface.sorters import run_sorter_jobs, sorterlist

from .jobs import Job
from .process import run_job

SORTER_NAME = "nss-batch-job"


class JobRecording(BaseRecording):
    def __init__(self, order_file: str) -> None:
        super().__init__(sampling_frequency=1.0, channel_ids=[0], dtype="int16")
        self.order_file = Path(order_file)
        self._kwargs = {"order_file": order_file}


class JobSorter:
    """The steps that ``run_sorter`` calls, in their order. Each gets the "folder" that the first returns."""

    @staticmethod
    def initialize_folder(recording: JobRecording, *_: Any, **__: Any) -> Path:
        return recording.order_file

    @staticmethod
    def set_params_to_folder(*_: Any, **__: Any) -> None:
        """The order has them."""

    @staticmethod
    def setup_recording(*_: Any, **__: Any) -> None:
        """The job opens it."""

    @staticmethod
    def run_from_folder(order_file: Path, *_: Any, **__: Any) -> None:
        """A failure is raised too, so that the cluster's own accounts show it."""
        job = Job.at(order_file)
        if not job.folder.is_dir():
            raise FileNotFoundError(f"The worker cannot see {job.root}. It must be on a disk that the workers share.")
        if job.is_wanted:
            run_job(job)
        summary = job.read_summary()
        if summary and summary.error:
            raise JobFailed(summary.error)


class JobFailed(RuntimeError):
    """The job's summary says why."""


def launch(job: Job, engine: str, **engine_kwargs: Any) -> None:
    run_sorter_jobs(
        [{"sorter_name": SORTER_NAME, "recording": JobRecording(str(job.order_file))}], engine, engine_kwargs
    )


sorterlist.sorter_dict[SORTER_NAME] = JobSorter
