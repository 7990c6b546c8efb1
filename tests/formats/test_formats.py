"""Files that earlier releases wrote still open whole. Never replace them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spikeinterface as si
from formats import pinned

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter, loihi, read_motion
from spikeinterface_nss.acquisition.triggers.log import CHANGE_COLUMNS
from spikeinterface_nss.acquisition.triggers.log import PULSE_COLUMNS as TRIGGER_COLUMNS
from spikeinterface_nss.linking.table import rows_of, write_table
from spikeinterface_nss.storage.model import VERSION
from spikeinterface_nss.storage.result import Result
from spikeinterface_nss.storage.ttl import COLUMNS as TTL_COLUMNS

V1, V2, V3, V4 = (Path(__file__).parent / f"v{version}" for version in (1, 2, 3, 4))
EXPECTED = dict(np.load(V1 / "expected.npz"))  # what the release that wrote them gave
SECOND, THIRD, FOURTH = (dict(np.load(folder / "expected.npz")) for folder in (V2, V3, V4))
THIRD |= np.load(V3 / "expected_outputs.npz")


@pytest.mark.parametrize(("name", "least"), [("adaptive.nss", 0.9), ("paper.nss", 0.3)])
@pytest.mark.slow
def test_a_model_goes_on_sorting(name, least):
    case = scenarios.make("wire", 20, fs=12_000, seconds=12, units=2, snr=(10, 20), rates=(8, 12))
    sorter = OnlineSorter.load(V1 / name)
    known, spikes = set(sorter.units["unit_id"]), sorter.process(case.traces[98_000:])
    assert known & set(spikes["unit_id"])
    assert scenarios.score(case, spikes["sample_index"], spikes["unit_id"], after_s=8.2)["f1"] > least


@pytest.mark.parametrize(("name", "count"), [("sorted", 242), ("live", 116)])
def test_a_folder_loads_as_a_sorting(name, count):
    sorting, result = si.load(V1 / name), Result.load(V1 / name)
    assert sorting.unit_ids.tolist() == [0, 1] and len(sorting.to_spike_vector()) == count
    assert (
        (sorting.get_property("snr") > 5).all() and (result.spikes["amplitude"] > 3).all() and len(result.events) == 2
    )


def test_a_result_of_version_2_keeps_the_rigs_clock_and_its_channels():
    sorting = si.load(folder := V2 / "paused")
    for segment, start in enumerate((5, 60)):
        seconds = sorting.get_unit_spike_train(0, segment, return_times=True)
        assert len(seconds) > 20 and np.allclose(seconds, start + sorting.get_unit_spike_train(0, segment) / 12_000)
    assert Result.load(folder).channels == [1] and (sorting.get_property("peak_channel") == 1).all()


def test_a_result_of_version_2_keeps_its_verdicts_and_motion():
    sorting = si.load(V2 / "moving")
    assert len(sorting.to_spike_vector()) == 344 and sorting.get_property("quality").tolist() == ["good"] * 4
    assert np.allclose(sorting.get_property("miss_rate"), 0.005, atol=1e-3)
    assert read_motion(V2 / "moving").displacement[0][-1, -1] == pytest.approx(8, abs=1)


def test_motion_is_on_the_recordings_clock(tmp_path):
    result = Result.load(V2 / "moving")
    result.start_times_s = [600.0]
    result.save(tmp_path / "result.nss")
    later, usual = read_motion(tmp_path / "result.nss"), read_motion(V2 / "moving")
    assert np.allclose(later.temporal_bins_s[0], usual.temporal_bins_s[0] + 600)


def test_a_model_of_version_2_opens_whole_and_goes_on_sorting(tmp_path):
    old, case = V2 / "moving" / "sorter_output" / "model.nss", pinned.case_of("moving")[0]
    OnlineSorter.load(old).save(new := tmp_path / "model.nss")
    with np.load(old) as before, np.load(new) as after:
        for name in ("id", "template"):
            assert np.array_equal(before[f"groups/0/units/{name}"], after[f"groups/0/units/{name}"])
    frames, units = pinned.frozen_spikes("moving", old).T
    assert set(units) == {0, 1, 2, 3} and scenarios.score(case, frames, units, after_s=6)["f1"] > 0.95


def test_an_export_computes_what_it_did():
    (network,) = loihi.load(V1 / "chip.npz")
    run = loihi.simulate(network, np.eye(33, dtype=int)[[8, 9, 32]] * 2**14)
    assert run.spike_counts.tolist() == [[78, 0], [74, 0], [134, 90]]
    assert network.encode(np.ones((2, 36, 1)), 12_000).shape == (2, 33)


def manifest(path):
    with np.load(path) as file:
        return json.loads(file["manifest.json"])


@pytest.mark.parametrize("name", ["dense", "groups", "snippets"])
def test_version_1_is_migrated_whole(name, tmp_path):
    old, new = V1 / f"{name}.nss", tmp_path / "model.nss"
    (sorter := OnlineSorter.load(old)).save(new)
    before, after = manifest(old)["content"], manifest(new)["content"]
    assert manifest(new)["version"] == VERSION and before["settings"].items() <= after["settings"].items()
    assert np.array_equal(sorter.units["unit_id"], EXPECTED[f"{name}_ids"])
    with np.load(new) as file:
        templates = [file[f"groups/{group}/units/template"].ravel() for group in range(len(after["groups"]))]
    assert np.array_equal(np.concatenate(templates), EXPECTED[f"{name}_templates"])
    for path in (old, new):
        found, expected = pinned.frozen_spikes(name, path), EXPECTED[f"{name}_spikes"]
        if name != "groups":
            assert np.array_equal(found, expected)
        else:  # saved in mid-block: it learns from the rest of that block first, as this release learns
            same = (np.abs(found[:, None] - expected) <= (1, 0)).all(axis=2).any(axis=0)
            assert len(found) == len(expected) and same.mean() > 0.99


def test_version_1_goes_on_in_mid_block():
    """Until the learner's next lesson takes effect, which a later release may make otherwise."""
    spikes = OnlineSorter.load(V1 / "groups.nss").process(pinned.case_of("groups")[0].traces[81_001:89_000])
    assert len(spikes) > 10
    assert np.array_equal(np.c_[spikes["sample_index"], spikes["unit_id"]], EXPECTED["groups_continued"][: len(spikes)])


def three_spikes():
    samples = np.zeros((300, 1), int)
    for start, size in ((50, 1), (150, 2), (158, 1)):
        samples[start : start + 9, 0] += size * np.array([-20, -90, -170, -120, -20, 40, 60, 50, 20])
    return samples


@pytest.mark.slow
def test_an_export_of_version_3_computes_and_learns_what_it_did():
    (network,) = loihi.load(V2.with_name("v3") / "chip-stream.npz")
    found = loihi.simulate(network, np.tile(three_spikes(), (20, 1)))
    assert (found.sample_indices[:3].tolist(), found.labels[:3].tolist()) == ([104, 303, 323], [1, 1, 1])
    assert [counts.sum() for counts in found.spike_counts] == [
        929,
        4443,
        2089,
        2633,
        1724,
        86,
        45,
        1481,
        660,
        8409,
        1481,
        70,
    ]
    assert [np.abs(part).sum() for part in found.weights] == [596812, 759805]


def test_exports_of_version_2_compute_what_they_did():
    (network,), (stream,) = (loihi.load(V2 / name) for name in ("chip.npz", "chip-stream.npz"))
    run = loihi.simulate(network, np.eye(33, dtype=int)[[8, 9, 32]] * 2**14)
    assert run.spike_counts.tolist() == [[78, 0], [73, 0], [133, 91]]
    found = loihi.simulate(stream, three_spikes())
    assert (found.sample_indices.tolist(), found.labels.tolist()) == ([52, 152, 160], [0, 0, 1])
    assert [counts.sum() for counts in found.spike_counts] == [47, 2511, 176, 159, 102, 6, 3]
    assert found.spike_counts.lessons.size == 0 and len(loihi.simulate(stream, three_spikes(), record=True).trains) == 7
    assert stream.encode_traces(np.ones((400, 1))).shape[1:] == (1,)


@pytest.mark.parametrize("name", ["dense", "odd", "moving", "snippets", "groups", "streaming", "paper"])
@pytest.mark.slow
def test_version_2_keeps_its_units_and_its_frozen_spikes(name, tmp_path):
    old = V2 / ("moving/sorter_output/model.nss" if name == "moving" else f"{name}.nss")
    OnlineSorter.load(old).save(new := tmp_path / "model.nss")
    for path in (old, new):
        sorter, expected = OnlineSorter.load(path), SECOND[f"{name}_spikes"]
        assert sorter.units.tobytes() == SECOND[f"{name}_units"].tobytes()
        assert sorter.verdicts.tobytes() == SECOND[f"{name}_verdicts"].tobytes()
        found = pinned.frozen_spikes("groups" if name in ("streaming", "paper") else name, path)
        if name in ("groups", "streaming"):  # saved in mid-block: it first learns from the rest, as this release learns
            same = (np.abs(found[:, None] - expected) <= (1, 0)).all(axis=2).any(axis=0)
            assert abs(len(found) - len(expected)) <= 2 and same.mean() > 0.98
        else:
            assert np.array_equal(found, expected)


@pytest.mark.parametrize("name", ["groups", "streaming", "paper"])
def test_version_2_goes_on_in_mid_block(name):
    spikes = OnlineSorter.load(V2 / f"{name}.nss").process(pinned.case_of("groups")[0].traces[81_001:89_000])
    found, expected = np.c_[spikes["sample_index"], spikes["unit_id"]], SECOND[f"{name}_continued"]
    if name == "streaming":  # a model holds templates, from which this release makes its own network
        assert len(found) == len(expected) and (np.abs(found[:, None] - expected) <= (1, 0)).all(2).any(0).all()
    else:
        assert np.array_equal(found, expected)


def test_a_live_folder_of_version_2_loads_with_its_verdicts_and_its_model():
    sorting = si.load(V2 / "live")
    assert len(sorting.to_spike_vector()) == 223 and sorting.get_property("quality").tolist() == ["good"] * 3
    assert OnlineSorter.load(V2 / "live").units["unit_id"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("name", ["moving", "odd", "groups"])
def test_version_3_keeps_its_units_and_its_spikes(name):
    sorter = OnlineSorter.load(path := V3 / f"{name}.nss")
    assert manifest(path)["version"] == 3 and sorter.units.tobytes() == THIRD[f"{name}_units"].tobytes()
    assert sorter.verdicts.tobytes() == THIRD[f"{name}_verdicts"].tobytes()
    if name == "groups":  # saved in mid-block
        spikes = sorter.process(pinned.case_of(name)[0].traces[81_001:89_000])
        assert np.array_equal(np.c_[spikes["sample_index"], spikes["unit_id"]], THIRD["groups_continued"])
    else:
        assert np.array_equal(pinned.frozen_spikes(name, path), THIRD[f"{name}_spikes"])


@pytest.mark.parametrize("name", ["shank", "snippets", "short_snippets", "adopted"])
def test_version_3_is_the_same_after_it_is_saved_again(name, tmp_path):
    OnlineSorter.load(old := V3 / f"{name}.nss").save(new := tmp_path / "model.nss")
    for path in (old, new):
        sorter = OnlineSorter.load(path)
        assert sorter.units.tobytes() == THIRD[f"{name}_units"].tobytes()
        assert sorter.verdicts.tobytes() == THIRD[f"{name}_verdicts"].tobytes()
        assert np.array_equal(pinned.frozen_spikes(name, path), THIRD[f"{name}_spikes"])


@pytest.mark.parametrize("name", ["shank", "groups", "short_snippets"])
def test_version_4_keeps_its_units_and_its_spikes(name):
    sorter = OnlineSorter.load(path := V4 / f"{name}.nss")
    assert manifest(path)["version"] == 4 and sorter.units.tobytes() == FOURTH[f"{name}_units"].tobytes()
    assert sorter.verdicts.tobytes() == FOURTH[f"{name}_verdicts"].tobytes()
    if name == "groups":  # saved in mid-block
        spikes = sorter.process(pinned.case_of(name)[0].traces[81_001:89_000])
        assert np.array_equal(np.c_[spikes["sample_index"], spikes["unit_id"]], FOURTH["groups_continued"])
    else:
        assert np.array_equal(pinned.frozen_spikes(name, path), FOURTH[f"{name}_spikes"])


def test_an_export_of_version_3_for_snippets_computes_what_it_did():
    (network,) = loihi.load(V3 / "chip.npz")
    waveforms, _ = pinned.snippets_of(case := pinned.case_of("snippets")[0])
    run = loihi.simulate(network, network.encode(waveforms[:20], case.fs))
    assert np.array_equal(run.labels, THIRD["chip_labels"])
    assert np.array_equal(run.spike_counts, THIRD["chip_spike_counts"])


@pytest.mark.parametrize("name", ["sorted", "live"])
def test_a_folder_of_the_third_release_keeps_its_spikes_and_reasons(name):
    sorting = si.load(V3 / name)
    assert np.array_equal(sorting.to_spike_vector(), THIRD[f"{name}_spikes"])
    assert np.array_equal(sorting.get_property("quality_reason"), THIRD[f"{name}_reasons"])


def test_a_finished_sort_of_the_third_release_is_recognised_by_resume(nss):
    np.rint(pinned.case_of("snippets")[0].traces[:96_000] / 0.195).astype("int16").tofile("data.bin")
    result = Path(shutil.copytree(V3 / "sorted", "sorted")) / "sorter_output" / "result.npz"
    before = result.read_bytes()
    code, printed = nss(
        "sort", "data.bin", "--rate", 12_000, "--channels", 4, "-o", "sorted", "--resume", "--no-report"
    )
    assert not code and result.read_bytes() == before, printed


def test_the_tables_of_a_live_run_keep_their_columns():
    ttl, triggers = (pd.read_csv(V3 / "live" / "sorter_output" / name) for name in ("ttl.csv", "triggers.csv"))
    assert list(ttl) == [*TTL_COLUMNS[:5], "version"] and ttl["sample_index"].tolist() == [12_000, 12_600]
    assert list(triggers) == [*TRIGGER_COLUMNS[:6], "version"] and set(triggers["outcome"]) == {"sent", "dead time"}
    changes = pd.read_csv(V4 / "trigger_changes.csv")
    assert list(changes) == [*CHANGE_COLUMNS[:7], "version"] and changes["change"][0] == "added"


def test_results_of_version_3_keep_their_stimuli_their_spike_files_and_their_checksums():
    expected = np.load(V4 / "expected_results.npz")
    stimuli, cut, live = results = [Result.load(V4 / f"{name}_result") for name in ("stimuli", "cut", "live")]
    for name, result in zip(("stimuli", "cut", "live"), results):
        assert manifest(V4 / f"{name}_result" / "result.npz")["version"] == 3
        assert np.array_equal(result.spikes, expected[f"{name}_spikes"]) and not result.gaps.size
    assert stimuli.stimulation.responses.tobytes() == expected["responses"].tobytes()
    assert np.array_equal(cut.spike_files[0].unit_ids, expected["cut_unit_ids"]) and cut.channel_ids[0] == "2a"
    assert stimuli.origin.path == "data.bin" and live.seal.num_records == len(live.spikes) > 100


def test_a_table_of_neurons_is_read_and_written_alike(tmp_path):
    rows = rows_of(V4 / "neurons.csv")
    assert [(row.neuron_id, row.recording, row.unit_id, row.by, row.nss_id) for row in rows] == [
        (0, "monday", 3, "nss", 0),
        (0, "=tuesday", 5, "nss", 0),
        (0, "007", 2, "user", 4),
        (-1, "007", 6, "user", 5),
    ]
    write_table(tmp_path / "neurons.csv", rows)
    assert (tmp_path / "neurons.csv").read_bytes() == (V4 / "neurons.csv").read_bytes()
