"""A model holds on any gain and offset, and channels that are sampled in turn are brought to one instant."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss import OnlineSorter, sort_waveforms
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.frontend.intake import Intake, Sampling

pytestmark = pytest.mark.filterwarnings("ignore:The noise is")


@pytest.fixture(scope="module", params=["adaptive", "paper"])
def saved(request, short, sort, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.nss"
    sort(short, preset=request.param)[0].save(path)
    return path


def frozen(path, traces, cuts=(), reload=None):
    sorter, found = OnlineSorter(20_000, 4, model=path, learn=False), []
    for chunk in np.split(traces, cuts):
        found.append(sorter.process(chunk))
        if reload:
            sorter.save(reload)
            sorter = OnlineSorter.load(reload)
    return np.concatenate([*found, sorter.flush()])


@pytest.mark.parametrize(("gain", "offset"), [(1 / 0.195, 32768), (1e-6, 0), (2, -500), ([8, 8, 20, 8], 0)])
def test_a_model_finds_its_units_on_any_gain(short, saved, gain, offset):
    traces = short.traces[:100_000].copy()
    traces[:9000] = 0
    before, after = frozen(saved, traces), frozen(saved, traces * np.array(gain) + offset)
    near = np.abs(before["sample_index"][:, None] - after["sample_index"]) <= 2
    same = (near & (before["unit_id"][:, None] == after["unit_id"])).any(axis=1)
    assert len(before) > 100 and same.mean() > 0.9 and len(after) < 1.1 * len(before)


def test_the_scale_depends_on_neither_chunks_nor_a_save(short, saved, tmp_path):
    traces = 5 * short.traces[:30_000]
    with pytest.warns(UserWarning, match="another gain"):
        whole = frozen(saved, traces)
    assert len(whole) and np.array_equal(whole, frozen(saved, traces, [1, 400, 5999, 6001], tmp_path / "later.nss"))


def test_shifts_are_undone_before_the_common_reference():
    shifts, rng = np.arange(48) % 12 / 13, np.random.default_rng(0)
    common = 100 * np.sin(2 * np.pi * 2000 / 30_000 * (np.arange(9000)[:, None] + shifts))
    traces, levels = (common + rng.normal(0, 5, common.shape)).astype("float32"), []
    for sampling in (Sampling(), Sampling(shifts=shifts)):
        model = Model.start(30_000, 48, 20.0 * np.arange(48), None, {}, sampling)
        feed_recording(model, lambda _, start, stop: traces[start:stop], [len(traces)])
        levels.append(model.engines[0].learner.noise.levels.max())
    assert levels[0] > 10 and levels[1] < 4


def test_a_model_of_snippets_holds_on_another_gain(short, tmp_path):
    frames = short.frames[2:-2]
    snippets = short.traces[frames[:, None] + np.arange(-24, 36)]
    sort_waveforms(snippets, frames, short.fs, save_model=tmp_path / "model.nss")
    frozen_model = {"model": tmp_path / "model.nss", "learn": False}
    same, other = (sort_waveforms(gain * snippets, frames, short.fs, **frozen_model) for gain in (1, 0.195))
    assert (same >= 0).mean() > 0.5 and (same == other).mean() > 0.95


@given(cuts=st.lists(st.integers(0, 60), max_size=8), dtype=st.sampled_from(["int16", "uint16", "float64"]))
def test_shifted_channels_are_aligned_whatever_the_chunks(cuts, dtype):
    shifts, cycles = np.arange(12) / 13, 2 * np.pi * 3000 / 30_000
    traces = (2000 + 1000 * np.sin(cycles * (np.arange(60)[:, None] + shifts))).astype(dtype)

    def aligned(chunks):
        intake = Intake.of(Sampling(shifts=shifts), 12)
        return np.concatenate([*map(intake.aligned, chunks), intake.aligned(traces[:0], last=True)])

    whole = aligned([traces])
    assert np.array_equal(whole, aligned(np.split(traces, sorted(cuts))))
    assert whole.shape == traces.shape and np.abs(whole - traces[:, :1])[2:-1].max() < 6
