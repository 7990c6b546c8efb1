"""The plugin, as SpikeInterface's users meet it."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import spikeinterface.full as si

from benchmarks import scenarios
from benchmarks.baselines.packet_f1 import packet_f1
from spikeinterface_nss.engine.model import Model
from spikeinterface_nss.parameters import DECLARATIONS
from spikeinterface_nss.pipeline import sort_recording
from spikeinterface_nss.report.page import open_run
from spikeinterface_nss.sorter import NSSSorter, sampling_of
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*not serializable")


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def finished(tetrode, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "sorted"
    return si.run_sorter("nss", tetrode.recording(), folder=folder), folder


def test_spikeinterface_knows_the_sorter():
    assert si.available_sorters().count("nss") == 1 and "nss" in si.installed_sorters()
    assert (
        si.get_default_sorter_params("nss").keys()
        == si.get_sorter_params_description("nss").keys()
        == DECLARATIONS.keys()
    )


def test_starting_python_imports_nothing_heavy():
    assert python("import sys; print(*{'numpy', 'spikeinterface', 'spikeinterface_nss'} & set(sys.modules))") == ""


def test_registering_can_be_turned_off():
    code = "import spikeinterface.sorters as s; print('nss' in s.available_sorters())"
    assert python(code, NSS_NO_AUTOLOAD="1") == "False"


@pytest.mark.slow
def test_a_new_process_loads_and_repeats_the_run_without_importing_us(finished):
    sorting, folder = finished
    code = f"""
import spikeinterface as si, spikeinterface.sorters as ss
loaded = si.load({str(folder)!r})
again = ss.run_sorter("nss", loaded._recording, folder={str(folder) + "2"!r})
print(loaded.to_spike_vector().tolist() == again.to_spike_vector().tolist(), len(again.to_spike_vector()))"""
    assert python(code) == f"True {len(sorting.to_spike_vector())}"


@pytest.mark.slow
def test_the_result_goes_through_comparison_metrics_and_phy(tetrode, finished, tmp_path):
    sorting, _ = finished
    truth = si.NumpySorting.from_samples_and_labels([tetrode.frames], [tetrode.units], tetrode.fs)
    assert si.compare_sorter_to_ground_truth(truth, sorting).count_well_detected_units(0.9) == 5
    assert {"snr", "isolation", "group", "peak_channel"} <= set(sorting.get_property_keys())
    assert (sorting.get_property("snr") > 4).all() and (sorting.get_property("isolation") > 0.9).all()
    analyzer = si.create_sorting_analyzer(sorting, si.bandpass_filter(tetrode.recording()), sparse=False)
    analyzer.compute(["random_spikes", "templates", "noise_levels"], progress_bar=False)
    assert (si.compute_quality_metrics(analyzer, metric_names=["snr", "isi_violation"])["snr"] > 4).all()
    si.export_to_phy(analyzer, tmp_path / "phy", False, False, copy_binary=False, verbose=False)
    assert len(np.load(tmp_path / "phy" / "spike_times.npy")) == len(sorting.to_spike_vector())


def test_a_generated_recording(tmp_path):
    recording, truth = si.generate_ground_truth_recording([20.0], num_channels=4, num_units=3, seed=12)
    comparison = si.compare_sorter_to_ground_truth(truth, si.run_sorter("nss", recording, folder=tmp_path / "sorted"))
    assert comparison.get_performance()["accuracy"].mean() > 0.9


def test_segments_share_units_and_count_their_own_samples(tetrode, tmp_path):
    parts = [tetrode.traces[:500_000], tetrode.traces[500_000:], np.zeros((100, 4), "float32")]
    sorting = si.run_sorter("nss", si.NumpyRecording(parts, tetrode.fs), folder=tmp_path / "sorted")
    spikes = sorting.to_spike_vector()
    found = scenarios.score(tetrode, spikes["sample_index"] + 500_000 * spikes["segment_index"], spikes["unit_index"])
    assert sorting.get_num_segments() == 3 and found["f1"] > 0.95 and found["spurious_units"] == 0
    assert (Result.load(tmp_path / "sorted").spikes["amplitude"] > 2).all()


def test_pure_noise_gives_an_empty_sorting_and_a_warning(tetrode, tmp_path):
    noise = scenarios.Case(np.random.default_rng(0).normal(0, 9, (99_999, 4)), 2e4, tetrode.positions, [], [])
    with pytest.warns(UserWarning, match="No units were found"):
        assert si.run_sorter("nss", noise.recording(), folder=tmp_path / "sorted").get_num_units() == 0
    assert si.load(tmp_path / "sorted").get_num_units() == 0


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"bit_width": 0}, "bit_width=0 .* from 1 to 32"),
        ({"preset": "best"}, "preset='best' .* 'adaptive', 'paper'"),
        ({"bitwidth": 2}, "Did you mean bit_width"),
        ({"learn": False}, "needs model="),
    ],
)
def test_a_wrong_parameter_is_refused_and_leaves_the_folder_free(short, tmp_path, params, message):
    with pytest.raises(ValueError, match=message):
        si.run_sorter("nss", short.recording(), folder=tmp_path / "sorted", **params)
    assert si.run_sorter("nss", short.recording(), folder=tmp_path / "sorted").get_num_units() > 0


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda traces: [np.r_[traces[:20_000], np.nan * traces[20_000:]]], "90% of the recording .* not numbers"),
        (lambda traces: [np.r_[traces[:40_000], 0 * traces[40_000:]]], "80% of the recording .* do not change"),
        (lambda traces: np.split(traces[:20_000], 40), "cut into 40 segments, of 25 ms"),
        (lambda traces: [traces[:1500]], "No units were found. The recording lasts only 0.075 s"),
    ],
)
def test_a_run_that_can_use_little_says_why(short, damage, message):
    parts, model = damage(short.traces), Model.start(short.fs, 4, None, None, {})
    with pytest.warns(UserWarning, match=message):
        result = sort_recording(model, lambda i, start, stop: parts[i][start:stop], list(map(len, parts)), range(4))
    assert re.search(message, " ".join(result.warnings))


def test_channels_that_are_no_electrodes_are_left_out_and_the_rest_keep_their_indices(short, sort, tmp_path):
    recording = si.NumpyRecording([short.traces[:, [0, 0, 1, 2, 3]]], short.fs, channel_ids=["EMG", *"abcd"])
    with pytest.warns(UserWarning, match="not sorted: EMG"):
        sorting = si.run_sorter("nss", recording, folder=tmp_path / "sorted")
    peaks = sort(replace(short, positions=None))[1].units["peak_channel"]
    assert np.array_equal(sorting.get_property("peak_channel"), 1 + peaks)
    run = open_run(tmp_path / "sorted")
    assert run.names == list("abcd") and np.array_equal(run.result.units["peak_channel"], peaks)


def test_sampling_shifts_are_undone_once(short, tmp_path):
    recording = si.NumpyRecording([short.traces[:4000]], short.fs)
    recording.set_property("inter_sample_shift", [0, 0.25, 0.5, 0.75])
    assert sampling_of(si.bandpass_filter(recording)).shifts.tolist() == [0, 0.25, 0.5, 0.75]
    shifted = si.phase_shift(recording.save(folder=tmp_path / "raw", progress_bar=False))
    for done in (si.bandpass_filter(shifted), shifted.save(folder=tmp_path / "shifted", progress_bar=False)):
        assert not sampling_of(done).shifts.any()


def test_no_samples_are_refused(tmp_path):
    with pytest.raises(ValueError, match="no samples"):
        si.run_sorter("nss", si.NumpyRecording([np.zeros((0, 4))], 30_000), folder=tmp_path / "sorted")


def test_an_interrupted_run_does_not_look_finished(short, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("spikeinterface_nss.engine.runner.Runner.flush", interrupt)
    with pytest.raises(KeyboardInterrupt):
        si.run_sorter("nss", short.recording(), folder=tmp_path / "sorted")
    assert not {"result.npz", "model.nss"} & {path.name for path in tmp_path.glob("sorted/sorter_output/*")}
    with pytest.raises(Exception, match="spikeinterface_log|result"):
        NSSSorter.get_result_from_folder(tmp_path / "sorted", False, False)


@pytest.mark.parametrize("engine", ["joblib", "dask"])
@pytest.mark.slow
def test_many_recordings_on_workers(short, tmp_path, engine):
    recording = short.recording().save(folder=tmp_path / "recording", chunk_duration="10s", progress_bar=False)
    jobs = [{"sorter_name": "nss", "recording": recording, "folder": tmp_path / name} for name in "ab"]
    if engine == "dask":
        from dask.distributed import Client, LocalCluster

        with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
            si.run_sorter_jobs(jobs, engine="dask", engine_kwargs={"client": client})
    else:
        si.run_sorter_jobs(jobs, engine="joblib", engine_kwargs={"n_jobs": 2})
    first, second = (si.load(job["folder"]).to_spike_vector() for job in jobs)
    assert len(first) > 300 and np.array_equal(first, second)


@pytest.mark.slow
def test_the_manuals_larger_learning_rates_reach_table_4_on_a_short_recording(tmp_path):
    """Like the paper's TR2, these have about 2,300 waveforms. Table 4 has 0.53 there, by the paper's own score."""
    scores = []
    for seed in range(20, 28):
        case = scenarios.make("paper", seed, seconds=90)
        for rates in {}, {"learning_rate": 0.3, "late_learning_rate": 0.04}:
            folder = tmp_path / str(len(scores))
            sorting = si.run_sorter("nss", case.recording(), folder=folder, preset="paper", **rates)
            packets = packet_f1(case.frames, case.units, *scenarios.spikes_of(sorting), case.fs)
            scores.append(np.nanmean(packets[len(packets) // 2 :]))
    usual, faster = np.reshape(scores, (-1, 2)).mean(axis=0)
    assert faster > max(0.53 - 0.05, usual + 0.01)
