"""Ground-truth recordings that are built once, and short ways to sort them."""

import sys
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import scenarios
from spikeinterface_nss._kernels.ahead import compile_all
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.pipeline import sort_recording

pytest_plugins = ["rigs"]

try:
    from hypothesis import HealthCheck, settings
except ImportError:  # tests/loihi runs without it
    pass
else:
    settings.register_profile(
        "seeded",
        derandomize=True,
        deadline=None,
        max_examples=12,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Otherwise each of xdist's workers would compile every kernel."""
    if session.config.getoption("numprocesses", None):
        with suppress(OSError):  # the tests will show what is wrong
            compile_all()


@pytest.fixture(scope="session")
def tetrode():
    """40 s of five clear neurons. Tests must not write to it."""
    case = scenarios.make("tetrode", 20, fs=20_000, seconds=40, units=5, snr=(7, 20), rates=(4, 12))
    case.traces.flags.writeable = False
    return case


@pytest.fixture(scope="session")
def short(tetrode):
    """Its first 10 s."""
    kept = tetrode.frames < 200_000
    return replace(tetrode, traces=tetrode.traces[:200_000], frames=tetrode.frames[kept], units=tetrode.units[kept])


def _sort(case, traces=None, groups=None, **params):
    traces = case.traces if traces is None else traces
    model = Model.start(case.fs, traces.shape[1], case.positions, groups, params)
    result = sort_recording(model, lambda _, start, stop: traces[start:stop], [len(traces)], range(traces.shape[1]))
    return model, result


@pytest.fixture(scope="session")
def sort():
    """sort(case, traces=None, groups=None, **params) gives the model and the result, as `run_sorter` makes them."""
    return _sort


@pytest.fixture(scope="session")
def score():
    """score(case, traces=None, skip=(), after_s=0, **params) sorts, and scores outside the stretches in ``skip``."""

    def run(case, traces=None, skip=(), after_s=0, **params):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spikes = _sort(case, traces, **params)[1].spikes

        def outside(frames):
            return np.searchsorted(np.ravel(skip), frames) % 2 == 0

        truth = replace(case, frames=case.frames[outside(case.frames)], units=case.units[outside(case.frames)])
        kept = spikes[outside(spikes["sample_index"])]
        found = scenarios.score(truth, kept["sample_index"], kept["unit_id"], after_s)
        found["spurious_units"] += len(np.unique(spikes["unit_id"])) - len(np.unique(kept["unit_id"]))
        return found

    return run


@pytest.fixture(scope="session")
def counts(short):
    """The short recording as a converter gives it."""
    return np.rint(short.traces / 0.195).astype("int16")


@pytest.fixture
def nss(tmp_path, monkeypatch, capsys):
    """nss(*arguments) runs the command in an empty folder, and gives its exit code and what it printed."""
    from spikeinterface_nss.cli import main

    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["nss", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capsys.readouterr())

    return run
