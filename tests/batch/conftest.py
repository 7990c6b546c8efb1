"""Small recordings for a batch, and a way to do its jobs without starting Python for each."""

import csv
from pathlib import Path

import pytest

from spikeinterface_nss.batch import launcher, process
from spikeinterface_nss.cli.batch_job import do_job


@pytest.fixture
def raw(counts, nss):
    """raw(name, start_s) writes 4 s of the tetrode, and gives that name."""

    def write(name, start_s=0):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        counts[20_000 * start_s :][:80_000].tofile(name)
        return name

    return write


@pytest.fixture
def batch(nss):
    """batch(*arguments) sorts raw files into "out", and gives the exit code and what was printed."""
    return lambda *arguments: nss("batch", "--rate", 20_000, "--channels", 4, "-o", "out", *arguments)


@pytest.fixture
def rows():
    """rows(folder) gives those of its table, by their names."""

    def read(folder="out"):
        with open(Path(folder) / "batch.csv", newline="", encoding="utf-8") as file:
            return {row["recording"]: row for row in csv.DictReader(file)}

    return read


@pytest.fixture
def jobs_done(monkeypatch):
    """The jobs are done in the test's own process. This lists their names."""
    names = []

    def run_job(job):
        names.append(job.name)
        job.write_summary(do_job(job))

    monkeypatch.setattr(process, "run_job", run_job)
    monkeypatch.setattr(launcher, "run_job", run_job)
    return names
