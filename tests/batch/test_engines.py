"""Jobs in their own processes: here, on Dask, and on a stand-in for Slurm."""

import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from loops import COMMAND, interrupt, wait_for

from spikeinterface_nss.batch import on_slurm, process
from spikeinterface_nss.batch.jobs import Job
from spikeinterface_nss.batch.launcher import launch
from spikeinterface_nss.storage.result import Result

RAW = "--rate", "20000", "--channels", "4", "--no-report"
#: The launcher writes a script in Python, and sbatch reads % in a file's name.
AWKWARD = "it's 100%j {µ}" + '"\\n' * (os.name != "nt")
#: In place of a job. It dies if its recording's name says so.
DYING = """
import os, sys
if "dies" in sys.argv[1]:
    os.kill(os.getpid(), 9)
open(sys.argv[1].replace(".order", ".summary"), "w").write('{"units": 3}')
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """queue() gives the jobs that the stand-in has got."""
    if os.name == "nt":
        pytest.skip("Slurm does not run on Windows, and neither does SpikeInterface's launcher for it")
    for name in "bin", "queue":
        (tmp_path / name).mkdir()
    for program in "sbatch", "squeue", "scancel":
        command = shlex.join([sys.executable, "-S", str(Path(__file__).with_name("slurm_stand_in.py")), program])
        (tmp_path / "bin" / program).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (tmp_path / "bin" / program).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("QUEUE", str(tmp_path / "queue"))
    monkeypatch.setattr(on_slurm, "POLL_S", (0.01, 0.01))
    return lambda: [json.loads(file.read_text()) for file in sorted((tmp_path / "queue").iterdir())]


@pytest.fixture
def scheduler():
    from distributed import LocalCluster

    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    here = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=private, **here) as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_a_cluster_gives_what_this_machine_gives(raw, nss, rows, queue, scheduler, jobs_done):
    Path("stimuli.csv").write_text("1.0,1.001\n2.0,2.001\n3.0,3.001\n")
    command = "batch", raw(f"{AWKWARD}/a.bin"), *RAW, "--stimuli", "stimuli.csv", "--freq-min", 400, "-o"
    assert nss(*command, "here")[0] == 0
    assert nss(*command, "dask", "--engine", "dask", "--scheduler", scheduler)[0] == 0
    assert nss(*command, f"{AWKWARD}/slurm", "--engine", "slurm")[0] == 0
    here = Result.load("here/a")
    assert len(here.spikes) > 50 and jobs_done == ["a", "a"]  # Slurm's job alone had a process of its own
    for folder in "dask", f"{AWKWARD}/slurm":
        there = Result.load(f"{folder}/a")
        assert np.array_equal(here.spikes, there.spikes) and len(there.stimulation.stimuli) == 3
        assert rows(folder)["a"] | {"log": ""} == rows("here")["a"]


@pytest.mark.parametrize("engine", ["local", pytest.param("dask", marks=pytest.mark.slow)])
def test_a_job_that_is_killed_stops_no_other(batch, raw, rows, monkeypatch, engine):
    monkeypatch.setattr(process, "COMMAND", (sys.executable, "-S", "-c", DYING))
    assert batch(raw("dies.bin"), raw("lives.bin"), "--engine", engine)[0] == 1
    assert rows()["lives"]["units"] == "3"
    assert ("exit code 9" if os.name == "nt" else "SIGKILL") in rows()["dies"]["error"]


def test_slurms_refusals_and_limits_are_told_and_its_settings_are_passed_on(batch, raw, rows, queue, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    settings = "--sbatch", "time=1:00:00", "--sbatch", "exclusive", "--sbatch", "--mem-per-cpu=2G", "--n-jobs", 3
    assert batch(raw("refused.bin"), raw("slow.bin"), "--engine", "slurm", *settings)[0] == 1
    assert "Invalid account" in rows()["refused"]["error"] and "job 1 as TIMEOUT" in rows()["slow"]["error"]
    options = queue()[0]["options"]
    assert options.items() >= {"time": "1:00:00", "exclusive": "", "mem-per-cpu": "2G", "cpus-per-task": "3"}.items()
    assert "mem" not in options
    assert "not allowed" in batch("slow.bin", "--engine", "slurm", "--sbatch", "array=1-9")[1]


def test_without_slurm_nothing_is_begun(batch, raw, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "needs sbatch" in batch(raw("a.bin"), "--engine", "slurm")[1] and not Path("out").exists()


def test_a_worker_that_cannot_see_the_folder_says_so(tmp_path):
    with pytest.raises(FileNotFoundError, match="disk that the workers share"):
        launch(Job(tmp_path / "elsewhere", "a", "1"), "loop")


@pytest.mark.slow
def test_queued_jobs_outlive_a_killed_batch_and_are_cancelled_by_ctrl_c(raw, batch, queue, monkeypatch):
    command = [*COMMAND, "batch", raw("held.bin"), *RAW, "-o", "out", "--engine", "slurm"]
    with subprocess.Popen(command) as run:
        wait_for(lambda: list(Path("out/.jobs/held").glob("*.slurm")), 60)
        run.kill()
    assert [job["state"] for job in queue()] == ["PENDING"]
    monkeypatch.setattr(on_slurm, "_watch", lambda _: signal.raise_signal(signal.SIGINT))
    assert batch("held.bin", "--no-report", "--engine", "slurm")[0] == 130
    assert [job["state"] for job in queue()] == ["CANCELLED"]


@pytest.mark.slow
def test_ctrl_c_stops_the_job_and_the_same_command_goes_on(raw, batch, rows, jobs_done):
    command = [*COMMAND, "batch", raw("a.bin"), raw("b.bin"), *RAW, "-o", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        wait_for(Path("out/a/sorter_output/source.json").exists, 120)
        interrupt(run, Path())
        assert "run the same command again" in run.communicate()[1] and run.returncode == 130
    assert rows()["b"]["status"] == "unfinished" and not list(Path("out/.jobs").glob("*/*.order"))
    assert batch("a.bin", "b.bin", "--no-report")[0] == 0
    assert np.array_equal(Result.load("out/a").spikes, Result.load("out/b").spikes)
