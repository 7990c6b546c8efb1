"""Damaged recordings give the result of the clean one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter

pytestmark = pytest.mark.slow

FS = 20_000


def assert_same(found, clean):
    assert clean["f1"] > 0.9
    assert found["f1"] > clean["f1"] - 0.03
    assert found["spurious_units"] <= clean["spurious_units"]


@pytest.fixture(scope="module", params=[{}, {"causal": True, "after_s": 30}], ids=["offline", "live"])
def mode(request):
    return request.param


@pytest.fixture(scope="module")
def clean(tetrode, score, mode):
    return score(tetrode, **mode)


def band_passed(x, high=6000):
    return signal.sosfiltfilt(signal.butter(5, [300, high], "bandpass", fs=FS, output="sos"), x, axis=0)


def whitened(x):
    values, vectors = np.linalg.eigh(np.cov(band_passed(x).T))
    return band_passed(x) @ (vectors / np.sqrt(values)) @ vectors.T


def hum(x):
    t = np.arange(len(x))[:, None] / FS
    return x + sum(400 / k**2 * np.sin(2 * np.pi * 60 * k * t + k) for k in (1, 3, 5, 7)) * [1, 0.8, 1.2, 0.9]


CHANGES = {
    "int16": lambda x: np.rint(x / 0.195).astype("int16"),
    "coarse int16": lambda x: np.rint(x / 4).astype("int16"),
    "uint16": lambda x: np.rint(x / 0.195 + 32768).astype("uint16"),
    "int32 with an offset": lambda x: np.rint(x * 10).astype("int32") + 1_000_000_000,
    "volts": lambda x: x.astype("float64") * 1e-6,
    "offsets": lambda x: x + np.float32([5000, -20_000, 0, 300]),
    "unequal gains": lambda x: x * np.float32([1, 0.2, 8, 2]),
    "Fortran order": np.asfortranarray,
    "upside down": lambda x: -x,
    "hum": hum,
    "filtered": band_passed,
    "filtered narrowly": lambda x: band_passed(x, 3000),
    "whitened": whitened,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_form_of_the_samples_does_not_matter(tetrode, score, clean, mode, change):
    assert_same(score(tetrode, CHANGES[change](tetrode.traces), **mode), clean)


def dimmer(x, hz=50):
    rng, t = np.random.default_rng(0), np.arange(len(x))[:, None] / FS
    phase = 2 * np.pi * (hz * t - 0.25 * np.cos(t / 9))
    return x + sum(400 / k * np.sin(k * phase + rng.normal(0, 0.6, 4), dtype="float32") for k in range(1, 40, 2))


def test_mains_harmonics_are_cancelled(tetrode, score, clean, mode):
    assert_same(score(tetrode, dimmer(tetrode.traces), **mode), clean)


def test_hum_is_told_of_and_goes_on_through_a_save(short, sort, tmp_path):
    traces = dimmer(short.traces, 60)
    with pytest.warns(UserWarning, match="Mains hum at 60 Hz"):
        assert "Mains" in sort(short, traces)[1].warnings[0]
    with pytest.warns(UserWarning, match="Mains hum at 60 Hz"):
        (sorter := OnlineSorter(FS, 4)).process(traces[:130_007])
    sorter.save(tmp_path / "model.nss")
    loaded, rest = OnlineSorter.load(tmp_path / "model.nss"), traces[130_007:]
    spikes = sorter.process(rest)
    assert len(spikes) > 50
    assert np.array_equal(spikes, np.concatenate([loaded.process(part) for part in np.array_split(rest, 301)]))
    with pytest.warns(UserWarning) as told:
        again = OnlineSorter(FS, 4, model=tmp_path / "model.nss", learn=False).process(traces)
    assert all("Mains" in str(warning.message) for warning in told)
    assert scenarios.coincidences(spikes["sample_index"], again["sample_index"], 1) > 0.9 * len(spikes)


def chewing(t, rng):
    bouts = (t % 10 > 7) * np.clip(np.sin(2 * np.pi * 5 * t), 0, None) ** 4
    noise = band_passed(rng.standard_normal((len(t), 2)), 3000)
    return bouts[:, None] * (noise / noise.std() @ [[90, 95, 80, 100], [30, 10, 25, 45]])


def ripples(t, rng):
    envelope = np.sin(np.pi * np.clip(t % 0.9 / 0.04, 0, 1)) ** 2 * rng.uniform(80, 200, 99)[(t / 0.9).astype(int)]
    return np.outer(envelope * np.sin(2 * np.pi * (350 * t + 50 * np.sin(t))), [1, 0.8, 0.9, 0.65])


@pytest.mark.parametrize("bouts", [chewing, ripples])
def test_bouts_of_noise_make_no_unit(tetrode, sort, bouts):
    noise = bouts(np.arange(len(tetrode.traces)) / FS, np.random.default_rng(0))
    spikes = sort(tetrode, tetrode.traces + noise)[1].spikes
    assert scenarios.score(tetrode, spikes["sample_index"], spikes["unit_id"])["f1"] > 0.9
    for unit in np.unique(spikes["unit_id"]):
        assert (np.abs(noise[spikes["sample_index"][spikes["unit_id"] == unit], 0]) > 1e-6).mean() < 0.35


def test_spikes_may_point_both_ways(score):
    down, up = (scenarios.make("tetrode", seed, fs=FS, seconds=30, units=2, snr=(14, 22)) for seed in (21, 22))
    order = np.argsort(frames := np.r_[down.frames, up.frames])
    both = replace(
        down, traces=down.traces - up.traces, frames=frames[order], units=np.r_[down.units, up.units + 2][order]
    )
    found = score(both)
    assert found["f1"] > 0.95 and found["spurious_units"] == 0
    assert score(both, peak_sign="pos")["f1"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("rate", [10_000, 24_414.0625, 50_000])
def test_any_sampling_rate(score, rate):
    found = score(scenarios.make("tetrode", 20, fs=rate, seconds=30, units=4, snr=(9, 20), rates=(4, 12)))
    assert found["f1"] > 0.95 and found["spurious_units"] == 0


def test_a_referenced_probe_in_shuffled_order_with_three_dimensions(score):
    case = scenarios.make("probe32", 20, fs=FS, seconds=20, units=10, snr=(8, 20), rates=(5, 12))
    order = np.random.default_rng(0).permutation(32)
    traces = (case.traces - np.median(case.traces, axis=1, keepdims=True))[:, order]
    positions = np.c_[case.positions[order, 0], np.zeros(32), case.positions[order, 1]]
    assert_same(score(replace(case, traces=traces, positions=positions)), score(case))


@pytest.mark.parametrize("fault", ["flat", "very noisy", "a duplicate"])
def test_a_bad_channel_is_named_and_left_out(tetrode, sort, score, fault):
    traces = tetrode.traces.copy()
    noise = np.random.default_rng(0).normal(0, 300, len(traces))
    traces[:, 2] = {"flat": 7.0, "very noisy": traces[:, 2] + noise, "a duplicate": traces[:, 1]}[fault]
    with pytest.warns(UserWarning, match=f"Channel 2 is {fault}"):
        sort(tetrode, traces)
    with pytest.warns(UserWarning, match=f"Channel 2 is {fault}"):
        OnlineSorter(FS, 4).process(traces[:100_000])
    without = replace(tetrode, traces=tetrode.traces[:, [0, 1, 3]], positions=tetrode.positions[[0, 1, 3]])
    assert_same(score(tetrode, traces), score(without))


def stimulation(size, gains=(1, 0.9, 1.1, 1)):
    t = np.arange(200)
    shape = np.where(t < 4, 1.0, np.where(t < 8, -1.0, -0.2 * np.exp(-(t - 8) / 20)))
    return size * shape[:, None] * gains


def pulses(x, shape, regular=True):
    starts = np.arange(30_000, len(x) - 1000, 4000)
    starts += 0 if regular else np.random.default_rng(0).integers(0, 3000, len(starts)) - 2500
    for start in starts:
        x[start : start + len(shape)] += shape
    return [(start - 40, start + len(shape) + 60) for start in starts]


def overwritten(x, value, stretches=((100_000, 140_000), (300_000, 300_030), (500_000, 501_000))):
    for start, stop in stretches:
        x[start:stop] = value
    return [(start - 60, stop + 100) for start, stop in stretches]


def steps(x):
    starts = np.sort(np.random.default_rng(0).choice(np.arange(20_000, len(x) - 1000, 2000), 60, replace=False))
    for index, start in enumerate(starts):
        x[start:] += (-1) ** index * np.float32([400, 250, 500, 300])
    return [(start - 40, start + 100) for start in starts]


DAMAGE = {
    "large stimulation": lambda x: pulses(x, stimulation(5000), regular=False),
    "small regular stimulation": lambda x: pulses(x, stimulation(250, (1, 0.5, 0.7, 0.3))),
    "small common stimulation": lambda x: pulses(x, stimulation(250, (1, 1, 1, 1)), regular=False),
    "laser": lambda x: pulses(x, np.ones((200, 4)) * [-600, -300, -450, -200], regular=False),
    "steps": steps,
    "saturation": lambda x: overwritten(x, 6389.0),
    "zeros": lambda x: overwritten(x, 0.0),
    "NaN": lambda x: overwritten(x, np.nan),
    "silent start": lambda x: overwritten(x, 0.0, [(0, 110_000)]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_artefacts_make_no_unit_and_sorting_resumes(tetrode, score, mode, damage):
    skip = DAMAGE[damage](traces := tetrode.traces.copy())
    assert_same(score(tetrode, traces, skip, **mode), score(tetrode, skip=skip, **mode))


def test_stretches_left_out_are_recorded(tetrode, sort):
    overwritten(traces := tetrode.traces.copy(), np.nan, [(100_000, 140_000)])
    traces[300_000:300_200] += stimulation(5000)
    gaps = sort(tetrode, traces)[1].gaps
    assert np.abs(np.c_[gaps["start"], gaps["stop"]] - [[100_000, 140_000], [300_000, 300_100]]).max() < 80


def test_noise_that_doubles_midway(score, mode):
    case = scenarios.make("tetrode", 20, fs=FS, seconds=60, units=4, snr=(12, 28), rates=(4, 12))
    other = scenarios.make("tetrode", 23, fs=FS, seconds=60, units=1, snr=(0.1, 0.1)).traces * 3**0.5
    half = case.traces + other * (np.arange(len(other)) > len(other) // 2 + 9000)[:, None]
    later = mode | {"after_s": 30.5}
    assert_same(score(case, half, **later), score(case, case.traces + other, **later))


@pytest.mark.parametrize("seconds", [3, 8])
def test_a_few_seconds_give_the_clear_units(score, seconds):
    found = score(scenarios.make("tetrode", 20, fs=FS, seconds=seconds, units=3, snr=(12, 20), rates=(6, 10)))
    assert found["f1"] > 0.9 and found["spurious_units"] == 0


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.parametrize("samples", [1, 50, 400_000])
@pytest.mark.parametrize("size", [0.0, 10.0, np.nan])
def test_noise_and_zeros_give_no_units(tetrode, sort, size, samples, preset):
    traces = size * np.random.default_rng(1).standard_normal((samples, 4))
    with pytest.warns(UserWarning, match="No units were found"):
        assert not len(sort(tetrode, traces, preset=preset, detect_threshold=6)[1].units)
