"""Threads change the time that a sort takes, and nothing else."""

import subprocess
import sys
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenarios
from spikeinterface_nss._kernels import simd
from spikeinterface_nss._kernels.threads import ahead, share, share_rows
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.frontend.conditioner import Conditioner
from spikeinterface_nss.matching.scanner import Scanner, match_alone


@pytest.fixture(scope="module")
def probe():
    return scenarios.make("probe32", 20, fs=12_000, seconds=14, units=12, snr=(8, 20), rates=(5, 15))


def test_one_dense_group_gives_the_same_spikes_on_any_number_of_threads(probe, sort):
    (model, one), (_, three) = (sort(probe, n_jobs=jobs) for jobs in (1, 3))
    assert len(one.spikes) > 1000 and np.array_equal(one.spikes, three.spikes)

    bank, design = replace(model.engines[0].labeller.bank), model.schedules[0].design
    bank.entries["shrinkage"] = 0  # which remembers spikes from before a stretch began
    signal, scanner = Conditioner.at_rest(32, design).filter(probe.traces, design), Scanner.at_rest(32)
    scanner.use(bank)
    whole, divided = scanner.match(signal, bank, keep_residual=True), match_alone(signal, bank, threads=2)
    assert np.array_equal(whole.matches[["place", "unit"]], divided.matches[["place", "unit"]])
    assert np.allclose(whole.residual, divided.residual, atol=1e-3)


def test_what_an_empty_array_held_changes_no_spike(probe, sort, monkeypatch):
    _, usual = sort(probe, n_jobs=1)
    aligned = simd._aligned

    def spoiled(shape, make):
        array = aligned(shape, make)
        if make is np.empty:
            array[:] = np.nan
        return array

    monkeypatch.setattr(simd, "_aligned", spoiled)
    assert np.array_equal(usual.spikes, sort(probe, n_jobs=1)[1].spikes)


def test_a_block_that_is_shared_out_however_small_teaches_the_same(probe, sort, monkeypatch):
    _, one = sort(probe, n_jobs=1)
    for name, module in list(sys.modules.items()):
        for limit in "THREAD_SPIKES", "THREAD_UNITS":
            if name.startswith("spikeinterface_nss.") and hasattr(module, limit):
                monkeypatch.setattr(module, limit, 2)
    assert np.array_equal(one.spikes, sort(probe, n_jobs=3)[1].spikes)


@pytest.mark.parametrize("count, sizes", [(0, [0]), (19, [19]), (25, [12, 13]), (100, [33, 33, 34])])
def test_rows_are_divided_in_order_and_never_finer_than_is_worth_it(count, sizes):
    parts = share_rows(lambda rows: list(range(count))[rows], count, threads=3, least=10)
    assert list(map(len, parts)) == sizes and sum(parts, []) == list(range(count))


def test_work_that_no_thread_was_free_for_is_not_kept_in_memory():
    both_busy = threading.Barrier(2, timeout=30)

    def is_freed(_):
        both_busy.wait()
        array = np.zeros(2)
        reference = weakref.ref(array)
        share(array.item, range(2), 2)
        del array
        answer = reference() is None
        both_busy.wait()
        return answer

    assert share(is_freed, range(2), 2) == [True, True]


def test_an_error_in_reading_ahead_reaches_the_caller(probe):
    def read(_, start, stop):
        if start:
            raise OSError("The disk has gone.")
        return probe.traces[start:stop]

    with pytest.raises(OSError, match="has gone"):
        feed_recording(Model.start(probe.fs, 32, probe.positions, None, {"n_jobs": 2}), read, [len(probe.traces)])
    assert not any(thread.name.startswith("nss-reader") for thread in threading.enumerate())


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_shared_work_keeps_its_order_and_may_nest(threads):
    assert share(lambda i: sum(share(abs, range(i), threads)), range(40), threads) == [sum(range(i)) for i in range(40)]
    assert list(ahead(str, range(9), threads - 1)) == list("012345678")
    with pytest.raises(ZeroDivisionError):
        share(lambda i: 1 / (i - 7), range(20), threads)


@pytest.mark.slow
def test_no_kernel_is_loaded_in_the_middle_of_a_live_run(probe, tmp_path):
    """In a new process, with hum that starts late and a jump of four contacts."""
    traces, half = probe.traces.copy(), len(probe.traces) // 2
    traces[half:] = np.roll(traces[half:], 4, axis=1) + 40 * np.sin(np.arange(half) * np.pi / 20)[:, None]
    np.savez(tmp_path / "case.npz", traces=traces, positions=probe.positions)
    code = """if True:
        import sys, numpy as np
        from numba.core import event
        from spikeinterface_nss import OnlineSorter
        traces, positions = np.load(sys.argv[1]).values()
        sorter = OnlineSorter(12_000, 32, positions)
        with event.install_recorder("numba:compiler_lock") as recorder:
            spikes = [len(sorter.process(chunk)) for chunk in np.array_split(traces, 300)] + [len(sorter.flush())]
        print(sum(spikes), len(recorder.buffer))"""
    run = subprocess.run([sys.executable, "-c", code, tmp_path / "case.npz"], capture_output=True, check=True)
    spikes, loads = map(int, run.stdout.split())
    assert spikes > 300 and loads == 0
