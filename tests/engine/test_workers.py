"""A sort whose groups are divided among processes, and the room that it needs on the disk."""

import errno
import shutil
import threading

import numpy as np
import psutil
import pytest

from spikeinterface_nss.engine import runner
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline import checkpointing, spool, workers
from spikeinterface_nss.pipeline import sort_recording

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def run(short, monkeypatch):
    """Two groups and two segments, with a dead channel in the group that another process learns."""
    monkeypatch.setattr(workers, "MIN_PROCESS_CHANNEL_S", 1.0)
    traces = np.c_[short.traces, short.traces[::-1] * -1]
    traces[:, 6] = 0
    positions = np.r_[short.positions, short.positions + 1000]
    cut = len(traces) * 2 // 3

    def run(n_jobs, folder=None, on_read=lambda segment: None):
        def read(segment, start, stop):
            on_read(segment)
            return traces[segment * cut :][start:stop]

        model = Model.start(short.fs, 8, positions, [0] * 4 + [1] * 4, {"n_jobs": n_jobs, "progress_bar": False})
        return sort_recording(model, read, [cut, len(traces) - cut], range(8), folder)

    return run


def helpers():
    return [child for child in psutil.Process().children() if "offline.worker" in " ".join(child.cmdline())]


def assert_same(result, other):
    assert len(result.spikes) > 100
    assert result.spikes.tobytes() == other.spikes.tobytes()
    assert result.events.tolist() == other.events.tolist()
    assert result.warnings == other.warnings


@pytest.mark.slow
def test_processes_give_the_result_of_one_thread_also_after_one_is_killed(run, tmp_path, monkeypatch):
    alone = run(1)
    assert any("6" in message for message in alone.warnings)
    seen = set()
    assert_same(run(2, on_read=lambda _: seen.update(helpers())), alone)
    assert len(seen) == 1
    assert not helpers()

    def kill_in_the_second_segment(segment):
        for helper in helpers() if segment else ():
            helper.kill()

    monkeypatch.setattr(runner, "READ_SAMPLES", 50_000)
    monkeypatch.setattr(checkpointing, "EVERY_S", 0.0)
    with pytest.raises(OSError, match="processes ended with code"):
        run(2, tmp_path, kill_in_the_second_segment)
    assert (tmp_path / checkpointing.CHECKPOINT_FILE).exists()
    assert_same(run(2, tmp_path), alone)


@pytest.mark.slow
def test_a_full_disk_stops_all_processes(run, monkeypatch):
    def put_unless_sent(self, packed):
        if threading.current_thread().name == "nss-worker":
            raise OSError(errno.ENOSPC, "No space left on device")
        return put(self, packed)

    put = spool.Spool.put
    monkeypatch.setattr(spool.Spool, "put", put_unless_sent)
    with pytest.raises(OSError, match="No space"):
        run(2)
    assert not helpers()


def test_a_disk_without_room_is_refused_before_the_sort_and_one_with_little_is_warned_of(run, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 10**9, 1000))
    with pytest.raises(OSError, match="MB free, and this sort may need"):
        run(1, tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 10**9, 100_000))
    with pytest.warns(UserWarning, match="Make room"):
        assert len(run(1, tmp_path).spikes) > 100
