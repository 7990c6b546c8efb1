"""The numbers that the page draws."""

import base64

import numpy as np
import pytest
import spikeinterface as si
from hypothesis import given
from hypothesis import strategies as st
from spikeinterface import metrics, postprocessing
from spikeinterface.sorters import run_sorter

from spikeinterface_nss.report import trains
from spikeinterface_nss.report.clouds import Cloud, plane_of
from spikeinterface_nss.report.contents import contents
from spikeinterface_nss.report.packing import packed
from spikeinterface_nss.report.page import open_run


def unpacked(item):
    codes = np.frombuffer(base64.b64decode(item["codes"]), f"<u{item['bits'] // 8}")
    return item["low"] + item["step"] * codes.reshape(item["shape"])


@given(st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), max_size=20), st.sampled_from([8, 16]))
def test_packing_errs_by_half_a_step(values, bits):
    assert np.abs(unpacked(item := packed(values, bits)) - values).max(initial=0) <= 0.51 * item["step"] + 1e-9


def test_the_figures_of_spike_times_are_spikeinterfaces():
    rng, rate = np.random.default_rng(0), 20_000
    samples = {unit: np.sort(rng.choice(20 * rate, 900, replace=False)) for unit in (0, 1)}
    sorting, (a, b) = si.NumpySorting.from_unit_dict(samples, rate), (own / rate for own in samples.values())
    theirs = postprocessing.compute_correlograms(sorting, window_ms=60.0, bin_ms=1.0, method="numpy")[0]
    for ours, counts in (trains.correlogram(a, a), theirs[0, 0]), (trains.correlogram(a, b), theirs[1, 0]):
        assert np.abs(ours - counts).sum() < 0.05 * counts.sum()  # a lag on a bin's edge may go to either side
    recording = si.NumpyRecording([np.zeros((20 * rate, 1), "f4")], rate)
    recording.set_dummy_probe_from_locations(np.zeros((1, 2)))
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    expected = metrics.compute_isi_violations(analyzer, isi_threshold_ms=1.5)[0][0]
    assert trains.violations(a, 20) == pytest.approx(expected, rel=0.03)
    assert trains.presence_ratio(a[a < 6], 0, 20) == pytest.approx(0.3)


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_waveforms_are_in_microvolts_and_marks_lie_on_spikes(short, counts, tmp_path, preset):
    recording = si.NumpyRecording([counts], short.fs)
    recording.set_channel_gains(0.25)
    recording.set_channel_offsets(0)
    sorting = run_sorter("nss", recording, folder=tmp_path / "run", preset=preset)
    page = contents(open_run(tmp_path / "run"), "")
    unit = max((unit for unit in page["units"] if unit["spikes"] > 40), key=lambda unit: unit["size"])
    train = sorting.get_unit_spike_train(unit["unit_id"])[1:-1]
    raw, mean = 0.25 * counts[train[:, None] + np.arange(-15, 35)].mean(axis=0), unpacked(unit["mean"])
    assert page["scale"] == "µV" and page["positions"] is None and unit["rival"] != unit["unit_id"]
    assert np.allclose(np.ptp(mean, axis=1), np.ptp(raw, axis=0), atol=0.15 * np.ptp(raw))
    signal = unpacked(unit["signal"]["samples"])
    marks = [round(ms / page["sampleMs"]) for ms, owner in unit["signal"]["marks"] if owner == unit["unit_id"]]
    middle = min(marks, key=lambda mark: abs(mark - signal.shape[1] / 2))
    assert np.corrcoef(signal[:, middle - 9 : middle + 23].ravel(), mean.ravel())[0, 1] > 0.8


def test_the_scatter_parts_only_clouds_that_are_apart():
    rng = np.random.default_rng(0)
    for distance in 0, 8:
        clouds = [Cloud(np.arange(4), None, None, rng.normal(mean / 8, 1, (100, 4, 16))) for mean in (0, distance)]
        ours, theirs = plane_of(*clouds)
        assert theirs[:, 0].mean() - ours[:, 0].mean() == pytest.approx(distance, abs=0.6)


@pytest.mark.parametrize("rate_hz", [0.3, 20])
def test_a_silence_has_its_true_length_and_does_not_dim_its_surroundings(rate_hz):
    times = np.arange(0.5 / rate_hz, 300, 1 / rate_hz)
    times = times[(times < 100) | (times > 134)]
    assert trains.silences(times, 0, 300).tolist() == [[times[times < 100][-1], times[times > 134][0]]]
    assert trains.presence(times, 0, 300)[[38, 55]].min() > 0.8
