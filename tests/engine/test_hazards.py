"""Odd tissue, wiring and links: no false unit is good, and no signal is left out in silence."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from benchmarks import scenarios
from spikeinterface_nss.frontend.dropouts import mended

FS = 20_000


@pytest.fixture(scope="module")
def probe():
    return scenarios.make("probe32", 20, fs=FS, seconds=12, units=8, snr=(8, 20), rates=(6, 12))


def spike_at(traces, frames, channel, size):
    lags = np.arange(-10, 20)
    shape = size * (0.4 * np.exp(-((lags - 8) ** 2) / 30) - np.exp(-(lags**2) / 8))
    for step, share in (0, 1.0), (1, 0.6), (2, 0.4):
        traces[frames[:, None] + lags, channel + step] += share * shape


@pytest.mark.parametrize(("jitter_ms", "units"), [(0, 1), (0.3, 2)])
def test_far_units_that_share_their_spikes_are_one_source_unless_a_synapse_could_join_them(sort, jitter_ms, units):
    rng = np.random.default_rng(0)
    traces, frames = rng.normal(0, 10, (15 * FS, 24)).astype("f4"), np.arange(500, 15 * FS - 2000, 2000)
    frames += rng.integers(0, 1000, len(frames))
    spike_at(traces, frames, 0, 150)
    spike_at(traces, frames + 30 + np.rint(rng.normal(0, jitter_ms * FS / 1e3, len(frames))).astype(int), 21, 120)
    case = scenarios.Case(traces, FS, np.c_[np.zeros(24), 25 * np.arange(24)], frames, 0 * frames)
    assert sort(case)[1].units["quality"].tolist() == ["good"] * units


def test_a_wrong_channel_map_is_warned_of_and_a_right_one_is_not(probe, sort):
    assert not sort(probe)[1].warnings
    order = np.arange(32)
    order[[5, 26]] = 26, 5
    with pytest.warns(UserWarning, match=r"channel map looks wrong: 2 channels \(5, 26\)"):
        sort(probe, probe.traces[:, order])


def test_noise_of_under_one_step_is_no_gap_and_a_blanked_stretch_in_it_is(short, sort):
    traces = signal.sosfiltfilt(signal.butter(3, [300, 6000], "bandpass", fs=FS, output="sos"), short.traces, axis=0)
    traces = np.rint(traces * 0.45 / np.median(np.abs(traces))).astype("i2")
    traces[100_000:120_000] = 0
    with pytest.warns(UserWarning, match="10% of the recording was left out, because its samples do not change"):
        result = sort(short, traces)[1]
    assert len(result.units) >= 4


def test_lost_samples_make_no_unit(tetrode, sort):
    traces = tetrode.traces + np.float32([900, -400, 250, -1200])
    for start in np.random.default_rng(0).integers(100, len(traces), 150):
        traces[start : start + 1 + start % 2] = 0
    assert len(sort(tetrode, traces)[1].units) == len(sort(tetrode)[1].units)


@given(cuts=st.lists(st.integers(1, 299), max_size=40, unique=True), offset=st.sampled_from([0, 3, 500]))
def test_lost_frames_are_mended_alike_in_any_chunks(cuts, offset):
    rng = np.random.default_rng(offset)
    traces, lost = (rng.normal(offset, 2, (300, 2))).astype("i2"), [20, 21, 23, 100, *range(200, 230)]
    traces[lost] = 0
    parts, recent, given = [], None, traces.copy()
    for chunk in np.split(traces, sorted(cuts)):
        part, recent = mended(chunk, recent)
        parts.append(part)
    whole = mended(traces, None)[0]
    assert np.array_equal(np.concatenate(parts), whole) and np.array_equal(traces, given)
    assert np.array_equal(np.delete(whole, lost, 0), np.delete(traces, lost, 0)) or offset < 500
    assert whole.all() == (offset == 500)


def moving_probe(shift_at, seed=0):
    """Six neurons that the tissue carries by ``shift_at(seconds)`` µm."""
    rng, depths, lags = np.random.default_rng(seed), 15.0 * np.arange(24), np.arange(-8, 16)
    traces, frames = rng.normal(0, 10, (30 * 12_000, 24)).astype("f4"), []
    for depth in np.linspace(35, 310, 6):
        frames.append(np.cumsum(50 + rng.exponential(1000, 290)).astype(int))
        course = 0.4 * np.exp(-((lags - 5) ** 2) / 12) - np.exp(-(lags**2) / rng.uniform(2, 5))
        for frame in frames[-1]:
            apart = np.hypot(depths - depth - shift_at(frame / 12_000), 15)
            traces[frame + lags] += 300 * np.outer(course, np.exp(-apart / 25))
    order = np.argsort(every := np.concatenate(frames))
    return scenarios.Case(traces, 12_000, np.c_[np.zeros(24), depths], every[order], order // 290)


@pytest.mark.parametrize(("hz", "causal"), [(1.2, False), (8, False), (1.2, True)])
@pytest.mark.slow
def test_a_neuron_stays_one_unit_while_the_tissue_pulses(sort, hz, causal):
    case = moving_probe(lambda t: 14 * np.sin(2 * np.pi * hz * t))
    model, result = sort(case, causal=causal)
    assert model.units()["quality"].tolist() == ["good"] * 6
    assert scenarios.score(case, result.spikes["sample_index"], result.spikes["unit_id"], 20)["f1"] > 0.93


def test_a_wire_so_busy_that_it_passes_for_noise_still_gives_its_units(sort):
    rng, lags = np.random.default_rng(1), np.arange(-20, 60)
    traces, frames = rng.normal(0, 5, (120_000, 1)).astype("f4"), []
    for size, period in (700, 9), (-500, 14), (300, 22), (-120, 10):
        frames.append(np.cumsum(rng.normal(330, 50, 350)).astype(int))
        course = np.exp(-np.abs(lags) / np.where(lags < 0, 2, 12)) * np.cos(2 * np.pi * lags / period)
        traces[frames[-1][:, None] + lags, 0] += size * course
    order = np.argsort(every := np.concatenate(frames))
    case = scenarios.Case(traces, 10_000, None, every[order], order // 350)
    spikes = sort(case)[1].spikes
    assert scenarios.score(case, spikes["sample_index"], spikes["unit_id"])["f1"] > 0.8


def test_every_unit_of_a_short_recording_is_judged(short, sort):
    units = sort(replace(short, traces=short.traces[:38_000]))[1].units
    assert len(units) and np.isfinite(units["false_positive_rate"] + units["miss_rate"]).all()
