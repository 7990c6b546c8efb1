"""A sort that is stopped goes on to the very same result."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenarios
from spikeinterface_nss.engine import runner
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline import checkpointing, source
from spikeinterface_nss.engine.offline.spool import Packed
from spikeinterface_nss.pipeline import sort_recording


class Killed(Exception):
    pass


@pytest.fixture(scope="module")
def moving():
    places = scenarios._column(16, 20)
    return scenarios.make("probe32", 22, positions=places, fs=12_000, seconds=24, units=6, snr=(9, 20), drift_um=15)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("moving", {}),
        ("moving", {"n_jobs": 2}),
        ("humming", {}),
        ("short", {"causal": True}),
        ("short", {"backend": "chip"}),
        ("short", {"preset": "paper", "num_steps": 20}),
    ],
)
def test_a_sort_that_is_killed_again_and_again_gives_the_same_result(request, tmp_path, monkeypatch, name, params):
    case, groups = request.getfixturevalue("short" if name == "humming" else name), None
    if name == "humming":
        hum = 60 * np.sin(2 * np.pi * 350 * np.arange(len(case.traces)) / case.fs)
        case, groups = replace(case, traces=case.traces + hum[:, None].astype("f4")), [0, 0, 1, 1]
    starts, lengths = [0, cut := len(case.traces) * 2 // 3], [cut, len(case.traces) - cut]

    def run(folder):
        model = Model.start(case.fs, case.traces.shape[1], case.positions, groups, params)
        read = lambda segment, start, stop: case.traces[starts[segment] :][start:stop]  # noqa: E731
        return sort_recording(model, read, lengths, range(case.traces.shape[1]), folder)

    def save_and_die(checkpointer, schedules):
        save(checkpointer, schedules)
        passes.append(checkpointer.progress.is_second_pass)
        if next(turns) % 2:
            checkpointer.spool.put(Packed.of([np.ones(100)]))
            raise Killed

    whole, save, turns, passes = run(None), checkpointing.Checkpointer.save, itertools.count(), []
    monkeypatch.setattr(runner, "READ_SAMPLES", 23_456)
    monkeypatch.setattr(checkpointing, "EVERY_S", 0.0)
    monkeypatch.setattr(checkpointing.Checkpointer, "save", save_and_die)
    for _ in range(100):
        try:
            result = run(tmp_path)
            break
        except Killed:
            continue
    assert len(passes) > 6 and len(whole.spikes) > 100 and any(passes) == (not params.keys() & {"causal", "preset"})
    for field, value in vars(whole).items():
        mine = getattr(result, field)
        assert mine.tobytes() == value.tobytes() if isinstance(value, np.ndarray) else mine == value, field


@pytest.mark.parametrize(
    ("name", "other", "message"),
    [("package_checksum", lambda: "another", "another build of release"), ("__version__", "0.1.0", "release 0.1.0")],
)
def test_a_checkpoint_of_other_code_is_refused_and_left_whole(short, tmp_path, monkeypatch, name, other, message):
    def run():
        model = Model.start(short.fs, 4, short.positions, None, {})
        return sort_recording(model, lambda _, a, b: short.traces[a:b], [len(short.traces)], range(4), tmp_path)

    def save_and_die(checkpointer, schedules):
        save(checkpointer, schedules)
        raise Killed

    save = checkpointing.Checkpointer.save
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(source, "package_checksum", lambda: "another")
        patch.setattr(source, name, other)
        patch.setattr(checkpointing, "EVERY_S", 0.0)
        patch.setattr(checkpointing.Checkpointer, "save", save_and_die)
        run()
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"begun with {message}.* Finish it with the one that began it"):
        run()
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before

    (tmp_path / checkpointing.CHECKPOINT_FILE).unlink()  # then nothing of the other code's work is used
    assert len(run().spikes) > 100
