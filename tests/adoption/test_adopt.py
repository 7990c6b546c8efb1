"""A model made from a sorting labels those units, under their ids."""

from pathlib import Path

import numpy as np
import pytest
import spikeinterface as si

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter, model_from_sorting
from spikeinterface_nss.adoption.excerpts import SpikeReader, template_from_spikes
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.engine.offline.run import feed_recording
from spikeinterface_nss.matching.shapes import best_lags


def first_half(case, labels):
    half = len(case.traces) // 2
    kept = (case.frames < half) & (labels >= 0)
    sorting = si.NumpySorting.from_samples_and_labels([case.frames[kept]], [labels[kept]], case.fs)
    return si.NumpyRecording([case.traces[:half]], case.fs), sorting, half


def test_a_merge_a_rejection_and_odd_ids_hold_live_and_a_neuron_left_out_is_learned(tetrode, tmp_path):
    labels = np.array([700, 12, 12, 31, -1])[tetrode.units]
    recording, sorting, half = first_half(tetrode, labels)
    sorting.set_property("quality", ["good", "noise", "good"])
    model_from_sorting(recording, sorting, tmp_path / "curated.nss")
    spikes = OnlineSorter(tetrode.fs, 4, model=tmp_path / "curated.nss").process(tetrode.traces[half:])
    ids = np.unique(spikes["unit_id"]).tolist()
    assert ids[:2] == [12, 700] and len(ids) == 3
    for unit, label in zip(ids, (12, 700, -1)):
        found = spikes["sample_index"][spikes["unit_id"] == unit] + half
        truth = tetrode.frames[(labels == label) & (tetrode.frames >= half)]
        assert 2 * scenarios.coincidences(truth, found, 8) / (len(truth) + len(found)) > 0.9


def test_a_small_unit_that_giants_overlap_gets_a_clean_template():
    case = scenarios.make("tetrode", 15, seconds=30, units=3, snr=(7, 60), rates=(25, 30))
    small = min(range(3), key=lambda unit: np.ptp(case.traces[case.frames[case.units == unit][1:-1]].mean(axis=0)))
    model = Model.start(case.fs, 4, None, None, {})
    feed_recording(model, lambda _, start, stop: case.traces[start:stop], [len(case.traces)])
    learned = min((unit for unit in model.engines[0].learner.units if unit.unit_id >= 0), key=lambda unit: unit.energy)
    train = case.frames[case.units == small][5:-5]
    reader = SpikeReader(model, lambda start, stop: case.traces[start:stop], len(case.traces))
    made = template_from_spikes(reader, train, 25.0, []).unit
    fit = best_lags(made.template, learned.template[None])[1][0]
    assert made.energy + learned.energy - 2 * fit < 0.02 * learned.energy


def test_a_sorting_of_another_recording_is_refused(tetrode, tmp_path):
    recording, sorting, half = first_half(tetrode, tetrode.units)
    for other in tetrode.traces[half:], tetrode.traces[: half // 2]:
        with pytest.raises(ValueError, match="does not fit"):
            model_from_sorting(si.NumpyRecording([other], tetrode.fs), sorting, tmp_path / "model.nss")
    with pytest.raises(ValueError, match="whole numbers"):
        model_from_sorting(recording, sorting.rename_units(list("abcde")), tmp_path / "model.nss")
    assert not list(tmp_path.iterdir())


def test_the_command_adopts_kilosorts_folder(short, counts, nss):
    counts.tofile("data.bin")
    kept, flags = short.frames < len(counts), ("--rate", 20_000, "--channels", 4)
    Path("kilosort").mkdir()
    np.save("kilosort/spike_times.npy", short.frames[kept].astype("uint64")[:, None])
    np.save("kilosort/spike_clusters.npy", 10 * short.units[kept] + 5)
    Path("kilosort/params.py").write_text("sample_rate = 20000.\n")
    assert nss("adopt", "data.bin", "kilosort", *flags, "-o", "curated.nss")[0] == 0
    assert "already exists" in "".join(nss("adopt", "data.bin", "kilosort", *flags, "-o", "curated.nss")[1:])
    assert nss("sort", "data.bin", *flags, "--model", "curated.nss", "-o", "again", "--no-report")[0] == 0
    assert si.load("again").unit_ids.tolist() == np.unique(10 * short.units + 5).tolist()


@pytest.mark.slow
def test_ids_hold_on_several_groups_and_with_a_learner_of_its_own(tetrode, tmp_path):
    half, fs = len(tetrode.traces) // 2, tetrode.fs
    halves = [np.hstack([tetrode.traces[:half], tetrode.traces[half : 2 * half]])]
    labels = np.where(tetrode.frames < half, 50 + tetrode.units, 9 - tetrode.units)
    order = np.argsort(tetrode.frames % half, kind="stable")
    frames, labels = (tetrode.frames % half)[order], labels[order]
    recording = si.NumpyRecording(halves, fs)
    recording.set_property("group", np.arange(8) // 4)
    model_from_sorting(recording, si.NumpySorting.from_samples_and_labels([frames], [labels], fs), tmp_path / "m.nss")
    for realtime in False, True:
        sorter = OnlineSorter(fs, 8, model=tmp_path / "m.nss", realtime=realtime)
        spikes = np.concatenate([sorter.process(halves[0]), sorter.flush()])
        for label in np.unique(labels):
            found, truth = spikes["sample_index"][spikes["unit_id"] == label], frames[labels == label]
            assert 2 * scenarios.coincidences(truth, found, 8) / (len(truth) + len(found)) > 0.85


@pytest.mark.slow
def test_a_spikeglx_folder_goes_through_phy_and_back(counts, write_as, nss, tmp_path):
    write_as["spikeglx"](rig := tmp_path / "rig", counts)
    assert nss("inspect", rig)[0] == nss("sort", rig, "-o", "result")[0] == nss("export", "result", "--phy")[0] == 0
    assert nss("adopt", rig, "result/phy", "-o", "curated.nss")[0] == 0
    assert nss("sort", rig, "--model", "curated.nss", "-o", "next_day")[0] == 0
    before, after = (si.load(name).count_num_spikes_per_unit() for name in ("result", "next_day"))
    assert after == pytest.approx(before, rel=0.05)


def test_a_merge_of_a_large_and_a_small_shape_keeps_both_and_a_large_id_is_no_candidate(nss):
    case = scenarios.make("tetrode", 20, seconds=30, units=5, snr=(6, 30), rates=(4, 12))
    labels = np.array([0, 123_456, 2, 123_456, 4])[case.units]
    sorting = si.NumpySorting.from_samples_and_labels([case.frames], [labels], case.fs)
    model_from_sorting(si.NumpyRecording([case.traces], case.fs), sorting, "curated.nss")
    spikes = OnlineSorter(case.fs, 4, model="curated.nss").process(case.traces)
    found = spikes["sample_index"][spikes["unit_id"] == 123_456]
    for train in case.frames[case.units == 1], case.frames[case.units == 3]:
        assert scenarios.coincidences(train, found, 12) > 0.9 * len(train)
    code, text = nss("export", "curated.nss", "--learn")
    assert code == 0 and "123456" not in text
