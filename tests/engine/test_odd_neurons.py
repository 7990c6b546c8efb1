"""No neuron is dropped for its timing or its shape, and each unit has a verdict."""

import numpy as np
import pytest

from benchmarks import labs, scenarios
from spikeinterface_nss import OnlineSorter


@pytest.mark.filterwarnings("ignore:.*sorted together")
@pytest.mark.parametrize("name", [name for name in labs.CASES if name not in ("mains_harmonics", "chewing")])
def test_every_neuron_has_a_good_unit_and_nothing_else_has(sort, monkeypatch, name):
    monkeypatch.setattr(labs, "SECONDS", 60)
    monkeypatch.setattr(labs, "FS", 20_000)
    result = sort(case := labs.make(name, 20))[1]
    good = result.units["unit_id"][result.units["quality"] == "good"]
    spikes = result.spikes[np.isin(result.spikes["unit_id"], good)]
    f1 = scenarios.f1_per_unit(case.frames, case.units, spikes["sample_index"], spikes["unit_id"], case.fs)
    assert f1.min() > 0.85 and len(good) == len(f1)


def test_a_giant_spike_that_passes_for_a_bout_of_noise_gets_a_unit(sort):
    case = labs.make("giant_spikes", 1)
    spikes = sort(case, case.traces[: round(15 * case.fs)])[1].spikes
    early = case.frames < 15 * case.fs
    f1 = scenarios.f1_per_unit(
        case.frames[early], case.units[early], spikes["sample_index"], spikes["unit_id"], case.fs
    )
    assert f1.min() > 0.9


@pytest.fixture(scope="module")
def mixed():
    """Clear neurons, faint ones, and the hash of distant ones."""
    return scenarios.make("tetrode", 21, fs=20_000, seconds=90, units=6, snr=(3.5, 20), rates=(6, 12))


def test_min_quality_chooses_among_the_same_units(mixed, sort):
    good, mua, noise = (sort(mixed, min_quality=least)[1] for least in ("good", "mua", "noise"))
    assert [set(result.units["quality"]) for result in (good, mua, noise)] == [
        {"good"},
        {"good", "mua"},
        {"good", "mua", "noise"},
    ]
    for fewer, more in (good, mua), (mua, noise):
        assert np.array_equal(fewer.spikes, more.spikes[np.isin(more.spikes["unit_id"], fewer.units["unit_id"])])
    assert all(reason.endswith(".") for reason in noise.units["quality_reason"])


def test_the_rates_of_good_units_are_near_the_truth(mixed, sort):
    result = sort(mixed, min_quality="good")[1]
    trains = [mixed.frames[mixed.units == neuron] for neuron in range(6)]
    assert len(result.units) >= 3
    for unit in result.units:
        frames = result.spikes["sample_index"][result.spikes["unit_id"] == unit["unit_id"]]
        shared, total = max((scenarios.coincidences(train, frames, 20), len(train)) for train in trains)
        assert unit["false_positive_rate"] == pytest.approx(1 - shared / len(frames), abs=0.06)
        assert unit["miss_rate"] == pytest.approx(1 - shared / total, abs=0.06)


def test_a_live_sorter_has_verdicts(tetrode):
    (sorter := OnlineSorter(tetrode.fs, 4)).process(tetrode.traces)
    assert np.array_equal(sorter.verdicts["unit_id"], sorter.units["unit_id"])
    assert sorter.verdicts["quality"].tolist() == ["good"] * 5
