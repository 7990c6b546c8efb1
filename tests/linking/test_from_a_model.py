"""A run from a model gives its ids where they are likely, and forgets no neuron."""

import warnings

import numpy as np
import pytest

from spikeinterface_nss import OnlineSorter, model_from_sorting
from spikeinterface_nss.storage.result import Result


def confidences(day):
    return dict(Result.load(day.folder).units[["unit_id", "match_confidence"]].tolist())


def is_doubted(day):
    return any("another implant" in message for message in Result.load(day.folder).warnings)


@pytest.fixture(scope="module")
def second(days, sort_day, tmp_path_factory):
    return sort_day(days[1].case, tmp_path_factory.mktemp("second") / "sorted", model=days[0].folder)


def test_ids_last_while_a_wire_dies_and_recovers(days, second, sort_day, tmp_path):
    third = sort_day(days[2].case, tmp_path / "third", model=second.folder)
    ids = days[0].units | {5: second.units[5]}
    assert len(set(ids.values())) == 6
    for day in second, third:
        assert len(day.units) == 5 and day.units.items() <= ids.items() and not is_doubted(day)
    assert np.isnan(confidences(second)[ids[5]])
    assert min(confidences(third).values()) > 0.8


def test_another_animal_takes_no_id_and_costs_none(days, stranger, sort_day, tmp_path):
    other = sort_day(stranger.case, tmp_path / "other", model=days[0].folder)
    assert is_doubted(other) and len(other.units) >= 5
    assert min(confidences(other)) > max(days[0].units.values())
    assert np.isnan(list(confidences(other).values())).all()
    back = sort_day(days[2].case, tmp_path / "back", model=other.folder)
    assert all(back.units[neuron] == days[0].units[neuron] for neuron in range(4))


@pytest.mark.slow
def test_adoption_keeps_a_neuron_that_was_absent(days, second, sort_day, tmp_path):
    model_from_sorting(second.case.recording(), second.folder, tmp_path / "adopted.nss")
    third = sort_day(days[2].case, tmp_path / "third", model=tmp_path / "adopted.nss")
    assert third.units[0] == days[0].units[0] and third.units[5] == second.units[5]


@pytest.mark.slow
def test_live_a_stranger_loses_the_id_and_a_saved_stream_goes_on_alike(days, stranger, record, tmp_path):
    ids = list(days[0].units.values())
    positions = days[0].case.positions
    own = OnlineSorter(20_000, 4, positions, model=days[0].folder)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        own.process(record(range(5), 7, seconds=16).traces)
    assert own.verdicts["unit_id"].tolist() == sorted(ids) and own.verdicts["match_confidence"].min() > 0.9
    assert not own.events

    traces = record(range(6), 7, animal=22, seconds=24).traces
    other = OnlineSorter(20_000, 4, positions, model=days[0].folder)
    other.process(traces[:100_000])
    other.save(tmp_path / "halfway.nss")
    with pytest.warns(UserWarning, match="another implant"):
        spikes = other.process(traces[100_000:])
    assert np.isin(spikes["unit_id"][-200:], ids).mean() < 0.05
    with pytest.warns(UserWarning, match="another implant"):
        assert np.array_equal(OnlineSorter.load(tmp_path / "halfway.nss").process(traces[100_000:]), spikes)
