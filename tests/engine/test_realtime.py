"""``realtime=True``: the learner's process, and what happens when it is late, dead or orphaned."""

import gc
import io
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.engine.online import executor
from spikeinterface_nss.engine.process import messages as pipe
from spikeinterface_nss.engine.process import parent
from spikeinterface_nss.learning.review.review import review_units
from spikeinterface_nss.matching.scanner import MATCH
from spikeinterface_nss.storage.serialiser import write_message

BLOCK = 30_000  # samples of the tetrode in one of the learner's blocks


def process_of(sorter):
    return psutil.Process(sorter._runner.learner_process.connection.process.pid)


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def on_time(sorter, traces, size=2000):
    """Feed no faster than the learner answers."""
    parts = []
    for start in range(0, len(traces), size):
        parts.append(sorter.process(traces[start : start + size]))
        until(lambda: not any(schedule.executor.num_waiting for schedule in sorter._runner.schedules))
    return np.concatenate(parts)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_on_time_it_gives_the_causal_spikes_through_a_jump_a_pause_and_a_save(short, tmp_path):
    probe = scenarios.make("probe32", 20, fs=20_000, seconds=10, units=10, snr=(8, 20), rates=(8, 12))
    traces = np.hstack([probe.traces, *(np.roll(short.traces, 30_011 * k, axis=0) for k in range(5))])
    traces[150_000:, :32] = np.roll(traces[150_000:, :32], 2, axis=1)
    places = np.vstack([probe.positions, *(short.positions + 1000 * k for k in range(1, 6))])
    exact, prompt = (OnlineSorter(short.fs, 52, places, realtime=realtime) for realtime in (False, True))
    for schedule in prompt._runner.schedules:
        schedule.waits = True  # this test outruns the search for a jump
    assert process_of(prompt).nice() > psutil.Process().nice()
    expected = [exact.process(traces), exact.flush(), exact.process(traces[:50_000]), exact.process(traces[50_000:])]
    found = [on_time(prompt, traces), prompt.flush()]
    until(lambda: not any(schedule.executor.num_waiting for schedule in prompt._runner.schedules))
    found.append(on_time(prompt, traces[:50_000]))
    prompt.save(tmp_path / "model.nss")
    found.append(OnlineSorter.load(tmp_path / "model.nss").process(traces[50_000:]))
    assert len(found[0]) > 1000 and all(np.array_equal(*pair) for pair in zip(found, expected))
    assert "jump" in [event.kind for event in prompt.events]


def test_a_stopped_learner_delays_no_label_and_is_heard_again(tetrode):
    sorter = OnlineSorter(tetrode.fs, 4, realtime=True)
    on_time(sorter, tetrode.traces[: 6 * BLOCK])
    process_of(sorter).suspend()
    with pytest.warns(UserWarning, match="not learned from"):
        spikes = np.concatenate([sorter.process(tetrode.traces[6 * BLOCK : 16 * BLOCK]), sorter.flush()])
    assert len(spikes) > 0.8 * np.sum((tetrode.frames > 6 * BLOCK) & (tetrode.frames < 16 * BLOCK))
    assert sorter._runner.schedules[0].executor.num_waiting == parent.MAX_WAITING_BLOCKS
    process_of(sorter).resume()
    spikes = on_time(sorter, tetrode.traces[16 * BLOCK :])
    assert scenarios.score(tetrode, spikes["sample_index"], spikes["unit_id"], 25)["f1"] > 0.9


@pytest.mark.slow
def test_a_killed_learner_is_started_again_and_keeps_its_ids(tmp_path):
    case = scenarios.make("late", 20, fs=20_000, seconds=80, units=4, snr=(8, 20), rates=(4, 8))
    sorter, cut = OnlineSorter(case.fs, 4, realtime=True), 8 * BLOCK
    on_time(sorter, case.traces[:cut])
    before, first = set(sorter.units["unit_id"]), process_of(sorter)
    learner = sorter._runner.learner_process
    first.kill()
    until(lambda: learner.warnings)
    with pytest.warns(UserWarning, match="ended with code -9"):
        assert len(sorter.process(case.traces[cut : cut + BLOCK])) > 5
    until(lambda: learner.is_alive)
    on_time(sorter, case.traces[cut + BLOCK :], BLOCK // 2)
    assert process_of(sorter) != first and before and before < set(sorter.units["unit_id"])
    begun = [event.unit_id for event in sorter.events if event.kind in ("birth", "split")]
    assert len(set(begun)) == len(begun)
    sorter.save(tmp_path / "model.nss")
    assert set(OnlineSorter.load(tmp_path / "model.nss").units["unit_id"]) == set(sorter.units["unit_id"])
    second = process_of(sorter)
    del sorter
    gc.collect()
    assert is_gone(second)


@pytest.mark.slow
def test_a_hung_learner_leaves_a_model_with_the_ids_that_were_told(short, tmp_path, monkeypatch):
    monkeypatch.setattr(parent, "MAX_SILENCE_S", 0.2)
    monkeypatch.setattr(parent.ProcessExecutor, "keep_backup", lambda *_: None)  # so the first one stays
    sorter = OnlineSorter(short.fs, 4, realtime=True)
    on_time(sorter, short.traces)
    told = set(sorter.units["unit_id"])
    process_of(sorter).suspend()
    sorter.save(tmp_path / "model.nss")
    loaded = OnlineSorter.load(tmp_path / "model.nss")
    loaded.process(short.traces)
    assert told and told <= {event.unit_id for event in loaded.events if event.kind == "retirement"}
    assert min(loaded.units["unit_id"]) > max(told)


@pytest.mark.slow
def test_a_script_needs_no_guard_and_its_learner_ends_with_it(tmp_path):
    """Even when it is killed, and a fork of it holds the pipes open."""
    (tmp_path / "script.py").write_text("""if True:
        import multiprocessing, os, time
        multiprocessing.set_start_method("spawn")
        from spikeinterface_nss import OnlineSorter
        sorter = OnlineSorter(30_000, 4, realtime=True)
        if fork := os.fork():
            print(sorter._runner.learner_process.connection.process.pid, fork, flush=True)
        time.sleep(120)""")
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as script:
        try:
            learner, fork = (psutil.Process(int(pid)) for pid in script.stdout.readline().split())
            learner.send_signal(signal.SIGINT)
            time.sleep(0.2)
            assert not is_gone(learner)
        finally:
            script.kill()
        until(lambda: is_gone(learner))
        assert not is_gone(fork)
        fork.kill()


def test_a_sorter_that_does_not_learn_in_the_background_starts_no_process():
    assert OnlineSorter(30_000, 4, realtime=True, preset="paper")._runner.learner_process is None
    with pytest.raises(ValueError, match="True or False"):
        OnlineSorter(30_000, 4, realtime="yes")


def test_a_message_comes_through_whole_or_not_at_all():
    arrays = [np.ones((3, 4), "f4")[:, ::2], np.zeros((0, 2), bool), np.ones(2, MATCH), np.array(["a", "bc"])]
    write_message(stream := io.BytesIO(), {"kind": "test"}, {"arrays": arrays, "rate": np.inf})
    head, body = pipe.receive(io.BytesIO(stream.getvalue()))
    assert head == {"kind": "test"} and body["rate"] == np.inf
    assert all(a.dtype == b.dtype and np.array_equal(a, b) for a, b in zip(arrays, body["arrays"], strict=True))
    with pytest.raises(EOFError):
        pipe.receive(io.BytesIO(stream.getvalue()[:-1]))


def test_a_deadline_that_is_not_reached_changes_no_spike(monkeypatch):
    case = scenarios.make("tetrode", 1, fs=15_000, seconds=30, units=8)
    unhurried = OnlineSorter(case.fs, 4, case.positions).process(case.traces)
    monkeypatch.setattr(executor, "review_units", lambda *args, **_: review_units(*args, is_live=True, seconds=1e6))
    assert np.array_equal(OnlineSorter(case.fs, 4, case.positions).process(case.traces), unhurried)
