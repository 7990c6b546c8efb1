"""`nss sort --resume`, as a user meets it."""

import errno
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import spikeinterface as si
from loops import COMMAND, interrupt

from spikeinterface_nss.engine.offline import checkpointing
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow
SORT = ("sort", "data.bin", "--rate", "20000", "--channels", "4", "--no-report")


def test_ctrl_c_and_a_full_disk_say_how_to_go_on_to_the_same_spikes(counts, nss, monkeypatch):
    counts.tofile("data.bin")
    run = subprocess.Popen([*COMMAND, *SORT], stderr=subprocess.PIPE, text=True)
    while not list(Path().glob("nss_data_*/sorter_output/source.json")) and run.poll() is None:
        time.sleep(0.005)
    interrupt(run, Path())
    command = shlex.split(run.communicate()[1].split("To go on, run: ")[1])
    assert run.returncode == 130 and command[-1] == "--resume"
    assert "add --resume" in "".join(nss(*command[1:-1])[1:])
    assert "with freq_min=" in "".join(nss(*command[1:], "--freq-min", 400)[1:])

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(Result, "save", full)
        assert "is full" in "".join(nss(*command[1:])[1:])
    assert nss(*SORT, "--resume")[0] == 0 and nss(*SORT, "-o", "whole", "--resume")[0] == 0
    assert np.array_equal(si.load(command[-2]).to_spike_vector(), si.load("whole").to_spike_vector())
    counts[::-1].tofile("data.bin")
    assert "another recording" in "".join(nss(*command[1:])[1:])


def test_a_folder_of_other_files_is_not_taken_for_a_stopped_sort(counts, nss):
    counts.tofile("data.bin")
    assert "No sort of data" in "".join(nss(*SORT, "--resume")[1:])
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("kept")
    assert "holds no sort" in "".join(nss(*SORT, "-o", "mine", "--resume")[1:])
    assert Path("mine/notes.txt").read_text() == "kept"


def test_several_recordings_go_on_from_the_one_that_was_stopped(counts, nss, monkeypatch):
    counts[:100_000].tofile("data.bin")
    counts[100_000:].tofile("later.bin")
    command, save = (*SORT, "later.bin", "-o"), Result.save

    def full_on_the_second(result, path):
        if "later" in str(path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        save(result, path)

    with monkeypatch.context() as patch:
        patch.setattr(Result, "save", full_on_the_second)
        assert nss(*command, "week")[0] == 1
    written = Path("week/data/sorter_output/result.npz").stat().st_mtime_ns
    assert nss(*command, "week", "--resume")[0] == nss(*command, "whole")[0] == 0
    assert Path("week/data/sorter_output/result.npz").stat().st_mtime_ns == written
    assert np.array_equal(si.load("week/later").to_spike_vector(), si.load("whole/later").to_spike_vector())


@pytest.fixture
def stopped(counts, nss, monkeypatch):
    """A sort in "out" that was stopped after a checkpoint."""

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    counts.tofile("data.bin")
    with monkeypatch.context() as patch:
        patch.setattr(checkpointing, "EVERY_S", 0.0)
        patch.setattr(Result, "save", full)
        assert nss(*SORT, "-o", "out")[0] == 1
    return Path("out/sorter_output")


def flip(path, offset):
    data = bytearray(Path(path).read_bytes())
    data[offset] ^= 1
    Path(path).write_bytes(data)


def test_a_changed_sample_or_damaged_features_stop_a_resume_until_they_are_restored(stopped, nss):
    for path, cause in ("data.bin", "samples have changed"), (stopped / "features.tmp", "features.tmp is damaged"):
        flip(path, 7001)
        code, text = nss(*SORT, "-o", "out", "--resume")
        assert code == 1 and cause in text
        flip(path, 7001)
    assert nss(*SORT, "-o", "out", "--resume")[0] == 0

    (stopped / "features.tmp").write_text("left by a kill just after the save")
    assert nss(*SORT, "-o", "out", "--resume")[0] == 0
    assert sorted(path.name for path in stopped.iterdir()) == ["model.nss", "result.npz", "source.json"]
    flip("data.bin", 7001)
    assert "samples have changed" in nss(*SORT, "-o", "out", "--resume")[1]


def test_a_second_process_is_kept_out_of_the_folder_until_the_first_is_killed(stopped, nss):
    hold = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"
    command = [sys.executable, "-c", hold, stopped / ".lock"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        code, text = nss(*SORT, "-o", "out", "--resume")
        other.kill()
    assert code == 1 and "Another process is at work" in text
    assert nss(*SORT, "-o", "out", "--resume")[0] == 0
