"""One source is one unit, however far apart the contacts that see it."""

import numpy as np
import pytest
from arrays import FS, Array, grid

from benchmarks import scenarios
from spikeinterface_nss import OnlineSorter
from spikeinterface_nss.frontend.layout import find_groups
from spikeinterface_nss.readers.probes import lay_out
from spikeinterface_nss.readers.streams import Stream
from spikeinterface_nss.sorter import layout_of

SOURCES = {
    "muscle": lambda: Array(0, grid(8, 1, 200), 12).motor_units(4),
    "long array": lambda: Array(0, grid(16, 1, 500), 12).motor_units(4),
    "axon": lambda: Array(0, grid(4, 4, 200), 12).axon([0, 5, 6, 11]).neurons([6, 12]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_contacts_whose_spikes_coincide_are_joined(sort, name):
    case = SOURCES[name]().case()
    with pytest.warns(UserWarning, match="sorted together, because their spikes coincide"):
        model, result = sort(case)
    found = scenarios.score(case, result.spikes["sample_index"], result.spikes["unit_id"])
    assert found["f1"] > 0.93 and not found["spurious_units"] and not len(result.motion)
    joined = [group.channels.tolist() for group in model.groups if group.joined]
    assert joined == [[0, 5, 6, 11] if name == "axon" else list(range(len(case.positions)))]


def test_contacts_that_leak_into_each_other_are_joined_from_opposite_corners(sort):
    array = Array(0, grid(4, 4, 400), 12).neurons([0, 5, 15], jitter_ms=5)
    array.traces[:, [0, 15]] = array.traces[:, [0, 15]] @ np.array([[1, 0.5], [0.5, 1]], "f4")
    with pytest.warns(UserWarning, match="sorted together"):
        model, result = sort(array.case())
    assert [group.channels.tolist() for group in model.groups if group.joined] == [[0, 15]]
    assert result.units["quality"].tolist() == ["good"] * 3


@pytest.mark.parametrize("causal", [False, True])
def test_a_utah_array_stays_apart_through_synchrony_and_interference(sort, causal):
    case = Array(0, grid(4, 4, 400), 6).neurons(range(16)).interference().case()
    model, result = sort(case, causal=causal)
    assert [(group.label, *group.channels) for group in model.groups] == [(c, c) for c in range(16)]
    assert len(result.units) and np.array_equal(result.units["unit_id"] % 16, result.units["peak_channel"])


@pytest.mark.filterwarnings("ignore:.*sorted together")
def test_a_stream_is_joined_alike_in_any_chunks_and_across_a_save(sort, tmp_path):
    case = SOURCES["muscle"]().case()
    whole, sorter, found = sort(case, causal=True)[1].spikes, OnlineSorter(FS, 8, case.positions), []
    for chunk in np.split(case.traces, [1, 30_011, 3 * FS - 1, 3 * FS + 700, 9 * FS]):
        found.append(sorter.process(chunk))
        sorter.save(tmp_path / "model.nss")
        sorter = OnlineSorter.load(tmp_path / "model.nss")
    found = np.concatenate([*found, sorter.flush()])
    assert all(np.array_equal(found[name], whole[name]) for name in ("sample_index", "unit_id"))
    assert scenarios.score(case, found["sample_index"], found["unit_id"], 8)["f1"] > 0.9


@pytest.mark.filterwarnings("ignore:.*sorted together")
def test_only_a_users_own_groups_join_contacts():
    def sizes(recording):
        return [len(group.channels) for group in find_groups(4, *layout_of(recording))]

    recording = Array(0, grid(4, 1, 400), 1).neurons([0]).case().recording()
    assert sizes(recording) == [1] * 4
    assert sizes(lay_out(Stream(recording.clone(), []), None, 4).recording) == [4]
    for labels, expected in (["muscle"] * 4, [4]), ([0, 0, 0, 1], [3, 1]), ([0] * 4, [1] * 4):
        recording.delete_property("group")
        recording.set_property("group", labels)
        assert sizes(recording) == expected
    with pytest.warns(UserWarning, match="given one group"):
        assert len(find_groups(4, grid(4, 1, 400), [0] * 4)) == 1
