"""Programs written against each release: they use every public name, argument and flag. Never take one out."""

import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.sorters as ss
from formats import pinned

import spikeinterface_nss
from spikeinterface_nss import NSSSorter, OnlineSorter, loihi, model_from_sorting, read_motion, sort_waveforms
from spikeinterface_nss.storage import messages

DEFAULTS = {
    "preset": "adaptive", "causal": False, "model": None, "learn": True, "neuron": "tdq", "bit_width": 2,
    "detect_threshold": 5.0, "peak_sign": "auto", "freq_min": 300.0, "freq_max": None, "seed": 0, "n_jobs": None,
    "progress_bar": None, "detector": "mad", "num_atoms": None, "num_outputs": 10, "sparsity_threshold": 0.03,
    "tau_ms": 2.0, "learning_rate": 0.07, "late_learning_rate": 0.01, "num_steps": 200, "late_num_steps": 64,
    "switch_s": 120.0,
}  # fmt: skip
SETTING_FLAGS = """--preset adaptive --learn --neuron tdq --bit-width 4 --detect-threshold 5 --peak-sign neg
    --freq-min 300 --freq-max 5000 --seed 1 --n-jobs 1 --detector neo --num-atoms 20 --num-outputs 4
    --sparsity-threshold 0.03 --tau-ms 2 --learning-rate 0.07 --late-learning-rate 0.01 --num-steps 50
    --late-num-steps 32 --switch-s 60""".split()  # noqa: SIM905
RAW_FLAGS = ["--rate", 20_000, "--channels", 4, "--dtype", "int16"]


@pytest.fixture(scope="module")
def folder(short, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released") / "sorted"
    sorting = ss.run_sorter("nss", short.recording(), folder=folder, **DEFAULTS)
    assert {"snr", "isolation", "group", "peak_channel"} <= set(sorting.get_property_keys())
    return folder


def test_the_sorter_and_its_defaults(folder):
    assert DEFAULTS.items() <= NSSSorter.default_params().items()
    assert NSSSorter.get_sorter_version() == spikeinterface_nss.__version__
    with np.load(folder / "sorter_output/result.npz") as result:
        assert result["spikes"].dtype.names == (
            "segment_index",
            "sample_index",
            "unit_id",
            "amplitude",
            "network_spikes",
        )
        assert result["units"].dtype.names[:5] == ("unit_id", "group", "peak_channel", "snr", "isolation")
        assert result["events"].dtype.names == ("segment_index", "sample_index", "kind", "unit_id", "other_id")
        assert result["gaps"].dtype.names == ("segment_index", "group", "start", "stop")


def test_the_online_sorter(short, folder, tmp_path):
    sorter = OnlineSorter(
        sampling_frequency=short.fs, num_channels=4, channel_locations=short.positions, channel_groups=[0] * 4
    )
    spikes = np.concatenate([sorter.process(chunk=short.traces), sorter.flush()])
    assert len(spikes) and spikes.dtype.names == ("sample_index", "unit_id", "amplitude")
    assert sorter.units.dtype.names == ("unit_id", "group", "peak_channel", "snr", "isolation")
    assert sorter.events[0]._fields == ("kind", "sample_index", "unit_id", "other_id")
    sorter.save(path=tmp_path / "model.nss")
    assert OnlineSorter.load(path=tmp_path / "model.nss").events == sorter.events
    assert len(OnlineSorter(short.fs, 4, model=folder, learn=False).process(short.traces[:20_000]))


def test_snippets_and_the_chip(short, folder, tmp_path):
    waveforms, frames = pinned.snippets_of(case := pinned.case_of("snippets")[0])
    model, path = tmp_path / "model.nss", tmp_path / "chip.npz"
    labels = sort_waveforms(waveforms=waveforms, sample_indices=frames, sampling_frequency=case.fs, save_model=model)
    loihi.export(source=model, path=path, weight_bits=12, neuron="tdq", bit_width=4)
    (network,) = loihi.load(path=path)
    inputs = network.encode(waveforms=waveforms, sampling_frequency=case.fs)
    run = loihi.simulate(network=network, inputs=inputs, record=True)
    assert isinstance(network, loihi.ChipNetwork) and isinstance(run, loihi.Run) and np.mean(run.labels == labels) > 0.9
    assert run._fields == ("labels", "spike_counts", "spikes1", "spikes2")
    assert run.spikes2.shape == (len(inputs), network.steps, network.sizes[2]) and network.levels == 15
    assert {"neurons", "synapses", "bytes", "neurocores", "share_of_chip", "input_operations", "activity"} <= set(
        loihi.cost(network=network, inputs=inputs[:3])
    )
    assert len(loihi.export(folder, path)[0].encode_traces(traces=short.traces, sample_indices=short.frames[:3])) == 3
    for call in (
        lambda: loihi.run_lava(network=network, inputs=inputs[:0], timeout_s=60).labels,
        lambda: loihi.label_waveforms(
            path=path, waveforms=waveforms[:0], sampling_frequency=case.fs, network=0, timeout_s=60
        ),
    ):
        if importlib.util.find_spec("lava"):
            assert len(call()) == 0
        else:
            pytest.raises(ImportError, call)
    if importlib.util.find_spec("lava"):
        assert {"Neurons", "Wiring", "build", "run"} <= set(
            importlib.import_module("spikeinterface_nss.loihi.processes").__all__
        )


def test_the_command(nss, counts, tmp_path):
    counts.tofile(data := tmp_path / "data.bin")
    (probe := tmp_path / "a.prb").write_text(
        "channel_groups = {0: {'channels': [0, 1, 2, 3], 'geometry': {0: [0, 0], 1: [25, 0], 2: [0, 25], 3: [25, 25]}}}"
    )
    live = "--publish tcp://127.0.0.1:* --duration 0.5 --idle 5 --save-every 1 --block-ms 10 --speed 50".split()  # noqa: SIM905
    for arguments in (
        [
            "sort",
            data,
            "-o",
            "a",
            *RAW_FLAGS,
            *SETTING_FLAGS,
            "--tetrodes",
            "--no-report",
            "--no-causal",
            "--no-progress-bar",
        ],
        [
            "sort",
            data,
            "--output",
            "b",
            *RAW_FLAGS,
            "--probe",
            probe,
            "--model",
            "a",
            "--no-learn",
            "--causal",
            "--no-report",
        ],
        ["live", data, "-o", "c", *RAW_FLAGS, *SETTING_FLAGS, *live, "--group-size", 4, "--model", "a"],
        ["export", "a", "--output", "chip.npz", "--weight-bits", 8, "--neuron", "lif", "--bit-width", 1],
    ):
        code, printed = nss(*arguments)
        assert not code, printed
    # These take long to run, and tests/cli runs them: here they need only be understood.
    for arguments in (
        [
            "sort",
            data,
            "-o",
            "a",
            "--stream",
            "x",
            "--phy",
            "--analyzer",
            "--report",
            "--progress-bar",
            "--group-size",
            2,
        ],
        ["live", data, "--output", "a", "--stream", "x", "--probe", probe, "--tetrodes", "--no-learn"],
        ["report", "a", "--output", "b"],
        ["report", "a", "-o", "b"],
        ["export", "a", "-o", "b"],
        ["demo", "--output", "a"],
        ["demo", "-o", "a"],
    ):
        assert "already exists" in nss(*arguments)[1]


# What the second release added.
SECOND_DEFAULTS = {"backend": "host", "motion": True, "min_quality": "mua"}
VERDICT = ("quality", "quality_reason", "false_positive_rate", "miss_rate", "match_confidence")


def test_verdicts_and_motion(short, folder):
    assert SECOND_DEFAULTS.items() <= NSSSorter.default_params().items()
    assert set(VERDICT) <= set(ss.read_sorter_folder(folder).get_property_keys())
    sorter = OnlineSorter(short.fs, 4, model=folder, backend="chip", motion=False, min_quality="noise")
    assert len(sorter.process(short.traces[:20_000])) and sorter.verdicts.dtype.names == ("unit_id", *VERDICT)
    assert read_motion(folder=Path(pinned.__file__).parent / "v2" / "moving", group=0).direction == "y"
    with np.load(folder / "sorter_output/result.npz") as result:
        assert result["units"].dtype.names[5:10] == VERDICT
        assert result["motion"].dtype.names == (
            "segment_index", "group", "sample_index", "axis", "position_um", "displacement_um",
        )  # fmt: skip


def test_the_streaming_network(short, folder, tmp_path):
    (network,) = loihi.export(source=folder, path=tmp_path / "chip.npz", network="stream", bit_width=8)
    inputs = network.encode_traces(traces=short.traces[:10_000])
    run = loihi.simulate(network=network, inputs=inputs, record=True)
    assert isinstance(network, loihi.StreamNetwork) and isinstance(run, loihi.StreamRun)
    assert len(run.sample_indices) == len(run.labels) > 0 and len(run.spike_counts) >= 7
    assert {"neurons", "synapses", "bytes", "neurocores"} <= set(loihi.cost(network=network, inputs=inputs))
    if importlib.util.find_spec("lava"):
        assert {"build", "run"} <= set(importlib.import_module("spikeinterface_nss.loihi.processes.stream").__all__)


def test_the_second_releases_flags(nss, counts, tmp_path):
    counts.tofile(data := tmp_path / "data.bin")
    raw, settings = [*RAW_FLAGS, "--tetrodes"], ["--backend", "host", "--no-motion", "--min-quality", "noise"]
    for arguments in (
        ["sort", data, data, "-o", "a", *raw, *settings, "--no-report"],
        ["sort", data, "-o", "b", *raw, "--motion", "--no-report"],
        ["export", "b", "-o", "chip.npz", "--network", "stream"],
        ["inspect", data, *raw, "--plot", "a.png"],
    ):
        code, printed = nss(*arguments)
        assert not code, printed
    for arguments in (
        ["sort", data, "-o", "a", "--nwb", "--nwb-metadata", data, "--format", "x"],
        ["live", data, "-o", "a", "--format", "x", "--motion", *settings],
    ):
        assert "No such option" not in nss(*arguments)[1]
    assert "No such option" not in nss("inspect", data, "--format", "x", "--stream", "x", "--probe", data)[1]


# What the third release added.
def test_adoption_and_the_realtime_sorter(short, folder, tmp_path):
    sorting, path = ss.read_sorter_folder(folder), tmp_path / "model.nss"
    model_from_sorting(recording=short.recording(), sorting=sorting, path=path)
    assert OnlineSorter.load(path=path, realtime=False).units["unit_id"].tolist() == sorting.unit_ids.tolist()
    assert len(OnlineSorter(short.fs, 4, model=path, realtime=False).process(short.traces[:20_000]))
    with np.load(folder / "sorter_output/result.npz") as result:
        assert {"large_events", "unexplained_share"} <= set(json.loads(result["manifest.json"])["content"])


def test_a_network_that_keeps_learning(short, folder, tmp_path):
    (network,) = loihi.export(source=folder, path=tmp_path / "chip.npz", network="stream", learn=True)
    assert len(loihi.simulate(network=network, inputs=network.encode_traces(traces=short.traces[:4000])).weights) == 2


def test_a_published_spike():
    message = json.loads(messages.spike_body(0, 3, 0, 1000, 7.5, 2.5))
    assert {"version", "sequence", "unit_id", "segment", "sample_index", "amplitude", "age_ms"} <= set(message)
    assert messages.topic_of("spike", 3) == b"nss/1/spike/3/"


def test_the_third_releases_flags(nss, counts, tmp_path):
    counts.tofile(data := tmp_path / "data.bin")
    assert spikeinterface_nss.__version__ in nss("--version")[1]
    for arguments in (
        ["sort", data, "-o", "a", *RAW_FLAGS, "--resume", "--no-report"],
        ["adopt", data, "a", "--output", "a.nss", *RAW_FLAGS, "--tetrodes"],
        ["export", "a", "-o", "tables", "--csv"],
        ["export", "a.nss", "-o", "chip.npz", "--network", "stream", "--learn"],
    ):
        code, printed = nss(*arguments)
        assert not code, printed
    loop = "--trigger 0=x --pulse-ms 2 --dead-ms 5 --max-delay-ms 10 --blank-ttl 1".split()  # noqa: SIM905
    for arguments in (
        ["adopt", data, "a", "-o", "a.nss", "--format", "x", "--stream", "x", "--probe", data, "--group-size", 2],
        ["export", "a", "-o", "a", "--phy", "--analyzer", "--nwb", "--nwb-metadata", data],
        ["live", data, "-o", "a", "--view", *loop],
    ):
        assert "No such option" not in nss(*arguments)[1]
