"""What `nss sort` hands on, as the programs that receive it read it."""

import gc
import json
import os
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from nwbinspector import Importance, inspect_nwbfile
from phylib.io.model import load_model
from pynwb import NWBHDF5IO
from spikeinterface.extractors import read_kilosort, read_phy
from spikeinterface.sorters import run_sorter_by_property

from spikeinterface_nss.readers.sortings import open_sorting
from spikeinterface_nss.report.exports import export_sorting
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow
SUBJECT = {"subject_id": "r1", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"}


def test_a_paused_recording_goes_to_phy_nwb_and_an_analyzer_on_the_rigs_clock(short, counts, write_as, nss, tmp_path):
    write_as["neuralynx"](tmp_path / "rig", counts, late_us=20e6 * (np.arange(390) >= 200))
    Path("about.json").write_text(json.dumps({"session_start_time": "2024-01-01T10:00:00Z", "subject": SUBJECT}))
    exports = ("--phy", "--analyzer", "--nwb-metadata", "about.json")
    assert nss("sort", tmp_path / "rig", "-o", "out", *exports, "--no-report")[0] == 0
    assert si.load("out/analyzer").get_extension("quality_metrics").get_data()["snr"].max() > 10
    gc.collect()  # Windows deletes no file that is still open
    shutil.rmtree(tmp_path / "rig")
    sorting = si.load(Path("out").rename("moved"))
    times = [
        np.concatenate([sorting.get_unit_spike_train(unit, segment, return_times=True) for segment in (0, 1)])
        for unit in sorting.unit_ids
    ]
    every, truth = np.sort(np.concatenate(times)), 5 + short.frames / 20_000 + 20 * (short.frames >= 200 * 512)
    assert len(every) > 300 and np.mean(np.abs(every[:, None] - truth).min(axis=1) < 3e-4) > 0.95

    phy = load_model("moved/phy/params.py")
    own = np.flatnonzero(phy.spike_clusters == sorting.unit_ids[0])
    assert np.allclose(phy.spike_attributes["rig_seconds"], every) and phy.traces.shape == (390 * 512, 4)
    assert phy.get_features(own, np.arange(4)).std(axis=0).all() and phy.get_waveforms(own[:3], np.arange(4)).any()
    assert np.allclose(list(phy.metadata["isolation"].values()), sorting.get_property("isolation"))
    columns = {path.stem.removeprefix("cluster_") for path in Path("moved/phy").glob("cluster_*.tsv")}
    assert set(sorting.get_property_keys()) - columns == {"quality"} and "nss_quality" in columns
    assert Path("moved/phy/recording.dat").stat().st_size <= counts.nbytes
    phy.close()

    assert not list(inspect_nwbfile("moved/sorting.nwb", importance_threshold=Importance.BEST_PRACTICE_VIOLATION))
    with NWBHDF5IO("moved/sorting.nwb") as io:
        units = io.read().units
        assert units.id[:].tolist() == sorting.unit_ids.tolist() and set(sorting.get_property_keys()) < set(
            units.colnames
        )
        assert all(np.allclose(units["spike_times"][row], train) for row, train in enumerate(times))


def test_phy_takes_the_quality_as_its_groups_and_any_property_as_text_despite_nan(short, tmp_path):
    kept = short.frames < 40_000
    sorting = si.NumpySorting.from_samples_and_labels([short.frames[kept]], [short.units[kept] % 3], short.fs)
    sorting.set_property("quality", ["good", "noise", "mua"])
    sorting.set_property("quality_reason", ["", "a\ttab", "two neurons"])
    traces = short.traces[:40_000].copy()
    traces[20_000:21_000] = np.nan
    export_sorting(sorting, si.NumpyRecording([traces], short.fs), tmp_path, phy=True, analyzer=False)
    phy = load_model(tmp_path / "phy" / "params.py")
    assert phy.metadata["group"] == {0: "good", 1: "noise", 2: "mua"} and phy.metadata["quality_reason"][1] == "a\ttab"
    assert np.isfinite(features := np.load(tmp_path / "phy" / "pc_features.npy")).all() and features.std() > 1
    assert [path.name for path in tmp_path.iterdir()] == ["phy"]


def test_phy_shows_our_ids_and_shanks_and_its_labels_come_back(short, tmp_path):
    kept = short.frames < 60_000
    frames, labels = short.frames[kept], np.array([3, 17, 40])[short.units[kept] % 3]
    sorting = si.NumpySorting.from_samples_and_labels([frames], [labels], short.fs)
    sorting.set_property("quality", ["good", "good", "mua"])
    sorting.set_property("note", ["=1+1", "", "plain"])
    recording = si.NumpyRecording([short.traces[:60_000].astype("int16")], short.fs)
    recording.set_property("group", ["a", "a", "b", "b"])
    export_sorting(sorting, recording, tmp_path, phy=True, analyzer=False)
    phy = load_model(tmp_path / "phy" / "params.py")
    assert phy.channel_shanks.tolist() == [0, 0, 1, 1] and phy.metadata["note"][3] == "'=1+1"
    assert np.array_equal(phy.spike_samples[phy.spike_clusters == 17], frames[labels == 17])

    clusters = phy.spike_clusters.copy()
    clusters[np.flatnonzero(clusters == 40)[::2]] = 41
    phy.save_spike_clusters(np.where(clusters == 40, 42, clusters))
    phy.save_metadata("group", {3: "noise", 17: "mua", 41: "good", 42: "mua"})
    phy.close()
    groups = pd.read_csv(tmp_path / "phy" / "cluster_group.tsv", sep="\t")  # Phy's window also saves its whole table
    groups.assign(nss_quality=["good", "good", None, None], sh=0).to_csv(
        tmp_path / "phy" / "cluster_info.tsv", sep="\t", index=False
    )
    for back in read_phy(tmp_path / "phy"), open_sorting(tmp_path / "phy"):
        assert back.unit_ids.tolist() == [3, 17, 41, 42]
        assert back.get_property("quality").tolist() == ["noise", "mua", "good", "mua"]


def test_a_folder_is_exported_afterwards_and_never_over_an_export(short, counts, nss):
    counts.tofile("data.bin")
    assert nss("sort", "data.bin", "--rate", 20_000, "--channels", 4, "-o", "out", "--no-report")[0] == 0
    sorting = si.load("out")
    assert nss("export", "out", "--phy")[0] == 0
    assert read_phy("out/phy").count_num_spikes_per_unit() == sorting.count_num_spikes_per_unit()
    assert "already exists" in "".join(nss("export", "out", "--phy")[1:])

    sorting._recording = None
    gc.collect()
    Path("data.bin").unlink()
    assert nss("export", "out", "--csv", "--nwb", "-o", "later")[0] == 0
    spikes, units = pd.read_csv("later/csv/spikes.csv"), pd.read_csv("later/csv/units.csv")
    assert units["quality"].tolist() == sorting.get_property("quality").tolist()
    with NWBHDF5IO("later/sorting.nwb") as io:
        for unit, times in zip(sorting.unit_ids, io.read().units["spike_times"][:]):
            assert np.allclose(times, sorting.get_unit_spike_train(unit) / short.fs)
            assert np.allclose(times, spikes["time_s"][spikes["unit_id"] == unit])


def test_a_live_run_that_joined_late_goes_to_every_export(counts, write_as, nss, tmp_path):
    path, first = write_as["spikeglx"](tmp_path / "rig", counts, 7_000_000), 7_000_000
    assert nss("live", f"follow:{path}", "--publish", "tcp://127.0.0.1:*", "--duration", 10, "-o", "run")[0] == 0
    code, said = nss("export", "run", "--phy", "--analyzer", "--nwb", "--csv")
    sorting = si.load("run")
    assert code == 0 and "has no signal" in " ".join(said.split()) and sorting.get_num_units() >= 4
    phy, analyzer = load_model("run/phy/params.py"), si.load("run/analyzer")
    for index, unit in enumerate(sorting.unit_ids):
        train, peak = sorting.get_unit_spike_train(unit), sorting.get_unit_property(unit, "peak_channel")
        assert np.array_equal(phy.spike_samples[phy.spike_clusters == unit], train)
        assert np.array_equal(analyzer.sorting.get_unit_spike_train(unit), train)
        assert peak in phy.get_template(index).channel_ids[:2] and phy.amplitudes[phy.spike_clusters == unit].mean() > 3
    phy.close()
    assert read_phy("run/phy").get_property("nss_quality").tolist() == sorting.get_property("quality").tolist()
    assert not analyzer.has_recording() and analyzer.has_extension("correlograms")
    with NWBHDF5IO("run/sorting.nwb") as io:
        (start, stop), times = io.read().units["obs_intervals"][0][0], pd.read_csv("run/csv/spikes.csv")["time_s"]
    assert np.allclose([start, stop], [first / 20_000, first / 20_000 + 10]) and times.between(start, stop).all()


@pytest.mark.parametrize("has_signal", [True, False])
def test_phylib_opens_one_unit_and_a_unit_that_was_merged_away(short, counts, nss, has_signal):
    counts.tofile("data.bin")
    assert nss("sort", "data.bin", "--rate", 20_000, "--channels", 4, "-o", "out", "--no-report")[0] == 0
    if not has_signal:
        gc.collect()
        Path("data.bin").unlink()
    result = Result.load("out")
    result.units["quality"][0] = "mua"
    gone = result.units["unit_id"][-1]
    result.spikes["unit_id"][result.spikes["unit_id"] == gone] = result.units["unit_id"][-1] = 77
    result.save("out/sorter_output/result.npz")
    assert nss("export", "out", "--phy", "-o", "all")[0] == 0
    good = result.units["unit_id"][result.units["quality"] == "good"]
    assert read_kilosort("all/phy", keep_good_only=True).unit_ids.tolist() == good.tolist() and len(good)
    units, result.units = result.units, result.units[1:2]
    result.spikes = result.spikes[result.spikes["unit_id"] == result.units["unit_id"]]
    result.save("out/sorter_output/result.npz")
    assert nss("export", "out", "--phy", "-o", "one")[0] == 0
    for name, own in ("all", units), ("one", result.units):
        with closing(load_model(f"{name}/phy/params.py")) as phy:
            assert phy.cluster_ids.tolist() == own["unit_id"].tolist() and (phy.traces is not None) == has_signal
            for index, peak in enumerate(own["peak_channel"]):
                assert peak in phy.get_template(index).channel_ids[:2]
    assert has_signal or "dat_path = []" in Path("one/phy/params.py").read_text()


def test_nwb_has_the_recordings_date_and_leaves_each_groups_gaps_out(short, nss):
    traces = np.hstack([short.traces, short.traces[::-1]]).astype("f4")
    traces[60_000:80_000, :4] = np.nan
    traces.tofile("data.bin")
    os.utime("data.bin", (1.6e9, 1.6e9))
    flags = "--rate", 20_000, "--channels", 8, "--dtype", "float32", "--tetrodes", "--no-report"
    assert nss("sort", "data.bin", *flags, "--nwb", "-o", "out")[0] == 0
    gc.collect()
    Path("data.bin").unlink()
    assert nss("export", "out", "--nwb", "-o", "later")[0] == 0
    for folder in "out", "later":
        with NWBHDF5IO(f"{folder}/sorting.nwb") as io:
            file = io.read()
            assert file.session_start_time.timestamp() == 1.6e9 and set(file.units["group"][:]) == {0, 1}
            for unit in file.units.to_dataframe().itertuples():
                expected = [[0, 3], [4, 10]] if unit.group == 0 else [[0, 10]]
                assert np.allclose(unit.obs_intervals, expected, atol=0.03)
                assert (np.ravel(unit.obs_intervals).searchsorted(unit.spike_times, "right") % 2).all()


def test_the_peak_channels_id_holds_when_shanks_are_sorted_apart(short, tmp_path):
    ids = [f"ch{number}" for number in range(8)]
    recording = si.NumpyRecording([np.hstack([short.traces, short.traces[:, ::-1]])], short.fs, channel_ids=ids)
    recording.set_property("group", np.arange(8) // 4)
    sorting = run_sorter_by_property("nss", recording.save(folder=tmp_path / "saved"), "group", tmp_path / "out")
    groups, peaks = sorting.get_property("group"), sorting.get_property("peak_channel")
    assert sorting.get_property("peak_channel_id").tolist() == [ids[index] for index in 4 * groups + peaks]
    assert set(groups) == {0, 1}
