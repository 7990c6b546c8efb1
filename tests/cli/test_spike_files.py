"""Files of cut spikes, from `nss sort` to the labels that the lab's next tool reads."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import spike_rigs
import spikeinterface as si
from neo import rawio
from spikeinterface.extractors import read_neuroscope_sorting

from benchmarks import scenarios
from spikeinterface_nss import sort_waveforms
from spikeinterface_nss.readers.inputs import open_input
from spikeinterface_nss.readers.spike_files import neuralynx
from spikeinterface_nss.report.agreement import agreement_of
from spikeinterface_nss.storage.result import Result

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def snippets(tetrode):
    return spike_rigs.cut(tetrode)


def trains_of(sorting, segment=0):
    return [sorting.get_unit_spike_train(unit, segment, return_times=True) for unit in sorting.unit_ids]


def read_back(maker, path):
    """With Neo, or for Tint's file with a few lines: each numbered unit's times, by electrode and number."""
    if maker == "axona":
        labels = np.array(re.split(r"spikes: \d+", Path("out/native/trial_2.cut").read_text())[1].split(), int)
        data = path.read_bytes().partition(b"data_start")[2]
        times_s = np.frombuffer(data, ">u4", 36 * len(labels))[::36] / 96_000
        return [times_s[labels == number] for number in np.unique(labels[labels > 0])]
    copy = Path("out/native") / path.name
    reader = {
        "neuralynx": lambda: rawio.NeuralynxRawIO(str(copy.parent), keep_original_times=True),
        "plexon": lambda: rawio.PlexonRawIO(str(copy), progress_bar=False),
        "blackrock": lambda: rawio.BlackrockRawIO(str(copy)),
    }[maker]()
    reader.parse_header()
    units = reader.header["spike_channels"]
    names = units["id"] if maker == "plexon" else units["name"]
    first_wire = {"neuralynx": "chTT1#0#", "plexon": "ch1#", "blackrock": ""}[maker]  # Neo lists a unit on each
    wanted = [not name.endswith("#0") and name.startswith(first_wire) for name in names]
    ticks = [reader.get_spike_timestamps(0, 0, row) for row in np.flatnonzero(wanted)]
    return [own / {"neuralynx": 1e6, "plexon": 4e4, "blackrock": 3e4}[maker] for own in ticks]


@pytest.mark.parametrize("maker", ["axona", "neuralynx", "plexon", "blackrock"])
def test_each_makers_file_is_sorted_on_its_clock_and_labelled_for_its_tools(snippets, nss, tmp_path, maker):
    waveforms, times_s, neurons = snippets
    path = getattr(spike_rigs, maker)(tmp_path / "rig", waveforms, times_s, neurons)
    before = path.read_bytes()
    assert "cut spikes" in nss("inspect", path)[1] and nss("sort", path.parent, "-o", "out", "--no-report")[0] == 0
    sorting = si.load("out")
    trains = trains_of(sorting)
    true_s = times_s + 500 * (maker == "neuralynx")
    assert np.abs(np.concatenate(trains)[:, None] - true_s).min(axis=1).max() < 6e-5
    scores = [row["f1"] for row in agreement_of(Result.load("out")) if row["spikes"] > 100]
    assert len(scores) >= 4 and np.mean(scores) > (0.6 if maker == "blackrock" else 0.95)

    assert nss("export", "out", "--native", "--csv")[0] == 0 and path.read_bytes() == before
    found = sorted(read_back(maker, path), key=lambda train: (len(train), train[0]))
    expected = sorted(trains, key=lambda train: (len(train), train[0]))
    assert len(found) == len(expected) and all(np.allclose(*pair, atol=6e-5, rtol=0) for pair in zip(found, expected))
    klusters = read_neuroscope_sorting("out/native", keep_mua_units=False, xml_file_path="out/native/sorting.xml")
    assert sorted(klusters.count_num_spikes_per_unit().values()) == sorted(map(len, trains))


def test_one_file_gets_the_labels_of_sort_waveforms(snippets, nss, tmp_path):
    waveforms, times_s, _ = snippets
    assert nss("sort", spike_rigs.neuralynx(tmp_path, waveforms, times_s), "-o", "out", "--no-report")[0] == 0
    labels = sort_waveforms(waveforms, np.rint(times_s * spike_rigs.RATE), spike_rigs.RATE)
    assert np.mean(Result.load("out").spike_files[0].unit_ids == labels) > 0.995


def test_trials_share_their_ids_as_segments_or_as_folders(snippets, nss, tmp_path):
    waveforms, times_s, neurons = snippets
    halves = [(times_s < 20, 0), (times_s >= 20, 20)]
    paths = [
        spike_rigs.axona(tmp_path / "rig", waveforms[rows], times_s[rows] - start_s, neurons[rows], f"t{start_s}.1")
        for rows, start_s in halves
    ]
    assert nss("sort", tmp_path / "rig", "-o", "one", "--no-report")[0] == 0
    assert nss("sort", *paths, "-o", "each", "--no-report")[0] == 0
    rows = agreement_of(Result.load("one"))
    assert [row["unit_id"] for row in rows[:5]] == [row["unit_id"] for row in rows[5:]]
    assert agreement_of(Result.load("each/t0")) + agreement_of(Result.load("each/t20")) == rows
    assert si.load("one").get_num_segments() == 2


def test_drawn_clusters_are_adopted_and_keep_their_numbers(snippets, nss, tmp_path):
    waveforms, times_s, neurons = snippets
    drawn = np.array([0, 7, 3, 0, 12, 4])[neurons] * (np.arange(len(neurons)) % 4 > 0)
    first = times_s < 25
    assert (
        nss("adopt", spike_rigs.axona(tmp_path / "a", waveforms[first], times_s[first], drawn[first]), "-o", "m.nss")[0]
        == 0
    )
    later = spike_rigs.axona(tmp_path / "b", waveforms[~first], times_s[~first] - 25)
    assert (
        nss("sort", later, "--model", "m.nss", "-o", "out", "--no-report")[0]
        == nss("export", "out", "--native")[0]
        == 0
    )
    labels = np.array(re.split(r"spikes: \d+", Path("out/native/trial_2.cut").read_text())[1].split(), int)
    is_drawn = drawn[~first] > 0
    assert np.mean(labels[is_drawn] == drawn[~first][is_drawn]) > 0.93
    assert not np.isin(labels[neurons[~first] == 3], drawn[drawn > 0]).mean() > 0.1
    assert "has no clusters" in nss("adopt", later)[1]


def test_ordinary_damage_is_named_and_the_rest_is_sorted(snippets, nss, tmp_path):
    waveforms, times_s, _ = snippets
    rig = tmp_path / "rig"
    path = spike_rigs.axona(rig, (2 * waveforms).clip(-128, 127) * [1, 1, 1, 0], times_s, name="t.1", rate="")
    os.truncate(path, path.stat().st_size - 1000)
    spike_rigs.axona(rig, waveforms[:0], times_s[:0], name="t.2", rate="")
    spike_rigs.axona(rig, waveforms[:3], times_s[:3], name="t.3", rate="")
    (rig / "t.4").write_bytes(b"trial_date Monday")
    code, text = nss("sort", rig, "--rate", 20_000, "-o", "out", "--no-report")
    assert code == 0 and si.load("out").get_num_units() >= 4
    for cause in "t.1 is cut short", "t.2 (no waveforms)", "t.4 could not be read", "flat, .*: 1d", "clipped on 1":
        assert re.search(cause.replace("(", r"\(").replace(")", r"\)"), text), cause
    assert "48000 Hz is assumed" in nss("inspect", path)[1]
    assert "no spike's waveform" in nss("sort", rig / "t.2")[1]


def test_the_continuous_signal_is_preferred_unless_it_is_too_slow(snippets, counts, write_as, nss, tmp_path):
    for name, rate in ("fast", 20_000), ("slow", 2000):
        spike_rigs.neuralynx(tmp_path / name, *snippets[:2])
        write_as["neuralynx"](tmp_path / name, counts[:5120], rate=rate)
    assert "add --stream spikes" in nss("inspect", tmp_path / "fast")[1]
    assert "cut spikes\n" in nss("inspect", tmp_path / "fast", "--stream", "spikes")[1]
    assert "too low for spikes" in nss("inspect", tmp_path / "slow")[1]
    wires = spike_rigs.neuralynx(tmp_path / "wires", snippets[0][..., :2], snippets[1], name="ST1.nst")
    assert np.array_equal(open_input(wires, None, None, None, "", None).electrodes[0].waveforms, snippets[0][..., :2])


def test_a_format_with_too_few_units_and_a_changed_file_are_told_of(snippets, nss, tmp_path, monkeypatch):
    path = spike_rigs.neuralynx(tmp_path / "rig", *snippets[:2])
    assert nss("sort", path, "-o", "out", "--no-report")[0] == 0
    monkeypatch.setattr(neuralynx, "MAX_UNITS", 3)
    code, text = nss("export", "out", "--native")
    assert code == 0 and "hold 3 units on each electrode" in text
    assert np.unique(neuralynx.read(Path("out/native/TT1.ntt"))[0].clusters).tolist()[-3:] == [1, 2, 3]
    spike_rigs.neuralynx(tmp_path / "rig", snippets[0][1:], snippets[1][1:])
    assert "has changed" in nss("export", "out", "--native", "-o", "again")[1] and not Path("again/native").exists()


def test_any_sorting_goes_to_klusters(short, counts, nss):
    counts.tofile("data.bin")
    assert nss("sort", "data.bin", "--rate", 20_000, "--channels", 4, "-o", "out", "--no-report")[0] == 0
    assert nss("export", "out", "--native")[0] == 0
    found = read_neuroscope_sorting("out/native", keep_mua_units=False, xml_file_path="out/native/sorting.xml")
    for ours, theirs in zip((sorting := si.load("out")).unit_ids, found.unit_ids, strict=True):
        assert np.array_equal(sorting.get_unit_spike_train(ours), found.get_unit_spike_train(theirs))
    assert scenarios.score(short, *scenarios.spikes_of(found))["f1"] > 0.9


@pytest.mark.parametrize("filler", [bytes(4096), np.random.default_rng(0).bytes(4096)], ids=["zeros", "rubbish"])
@pytest.mark.parametrize("maker", ["axona", "neuralynx", "plexon", "blackrock"])
def test_damage_in_the_middle_is_told_of_and_stretches_no_clock(snippets, tmp_path, maker, filler):
    path = getattr(spike_rigs, maker)(tmp_path, *snippets[:2])
    data = path.read_bytes()
    path.write_bytes(data[:50_000] + filler + data[54_096:])
    with pytest.warns(UserWarning, match="is damaged"):
        (trial,) = open_input(path, None, None, None, "", None).trials
    assert trial.stop_s - trial.start_s < 41 and len(trial.electrodes) <= 4


def test_a_clock_that_begins_anew_makes_a_second_trial_or_is_refused(snippets, tmp_path):
    waveforms, times_s, _ = snippets
    trials = open_input(spike_rigs.blackrock(tmp_path, waveforms, times_s % 25), None, None, None, "", None).trials
    assert [round(trial.stop_s) for trial in trials] == [25, 15]
    with pytest.raises(ValueError, match="goes back"):
        open_input(spike_rigs.neuralynx(tmp_path, waveforms, times_s % 25), None, None, None, "", None)


def test_a_model_serves_some_of_its_tetrodes_and_trials_must_be_numbered_alike(snippets, nss, tmp_path):
    waveforms, times_s, neurons = snippets
    spike_rigs.axona(tmp_path / "rig", waveforms[..., ::-1], times_s, neurons, "a.1")
    path = spike_rigs.axona(tmp_path / "rig", waveforms, times_s, neurons, "a.3")
    assert nss("adopt", tmp_path / "rig", "-o", "m.nss")[0] == 0
    assert nss("sort", path, "--model", "m.nss", "-o", "out", "--no-report")[0] == 0
    assert np.mean(Result.load("out").spike_files[0].unit_ids == 3000 + neurons) > 0.95
    spike_rigs.axona(tmp_path / "rig", waveforms, times_s, 6 - neurons, "b.3")
    assert "not numbered alike" in nss("adopt", tmp_path / "rig")[1]
    other = spike_rigs.axona(tmp_path / "rig", waveforms, times_s, name="b.4")
    assert "none with the name" in nss("sort", other, "--model", "m.nss")[1]
