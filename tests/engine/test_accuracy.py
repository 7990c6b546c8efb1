"""Accuracy against ground truth, on shortened scenarios. The full figures come from the benchmarks."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import everyday, scenarios


@pytest.mark.parametrize(
    ("name", "seconds", "least"),
    [("drift", 120, 0.83), ("late", 80, 0.84), ("collisions", 40, 0.78), ("wire", 60, 0.85)],
)
def test_scenarios(score, name, seconds, least):
    found = score(scenarios.make(name, 12, seconds=seconds))
    assert found["f1"] > least and found["spurious_units"] <= 1


def test_tetrodes(score):
    """A mean, because rounding can decide whether two weak neurons are split, and so move one F1 by over 0.1."""
    found = [score(scenarios.make("tetrode", seed, seconds=80)) for seed in (11, 12, 16, 17)]
    assert np.mean([row["f1"] for row in found]) > 0.8 and np.mean([row["spurious_units"] for row in found]) <= 1


def test_units_keep_their_ids_as_they_drift_along_a_probe(score):
    found = score(
        scenarios.make("probe32", 20, fs=15_000, seconds=60, units=10, snr=(8, 20), rates=(5, 12), drift_um=25)
    )
    assert found["f1"] > 0.93 and found["spurious_units"] <= 1


def test_a_unit_is_kept_through_silence(tetrode, sort):
    quiet = scenarios.make("tetrode", 23, fs=20_000, seconds=100, units=1, snr=(0.1, 0.1)).traces
    spikes = sort(tetrode, np.r_[tetrode.traces, quiet, tetrode.traces[:100_000]], causal=True)[1].spikes
    before, after = spikes["sample_index"] < 800_000, spikes["sample_index"] > 2_800_000
    assert len(set(spikes["unit_id"][after])) >= 5 and set(spikes["unit_id"][after]) <= set(spikes["unit_id"][before])


def test_separate_tetrodes_share_no_unit_on_any_number_of_threads(short, sort):
    twice = replace(short, traces=np.tile(short.traces, 2), positions=np.tile(short.positions, (2, 1)))
    one, two = (sort(twice, groups=["a"] * 4 + ["b"] * 4, n_jobs=jobs)[1] for jobs in (1, 2))
    assert np.array_equal(one.spikes, two.spikes) and len(one.spikes) == 2 * len(sort(short)[1].spikes)
    assert np.array_equal(one.units["group"] == "b", one.units["peak_channel"] >= 4)


@pytest.mark.parametrize("params", [{}, {"detector": "neo"}, {"neuron": "continuous"}])
def test_the_paper_preset_sorts_distinct_neurons(score, params):
    case = scenarios.make("paper", 12, seconds=180, units=3, snr=(10, 16))
    assert score(case, after_s=120, preset="paper", **params)["f1"] > 0.6


@pytest.mark.slow
def test_a_large_crowded_probe_is_not_taken_for_noise(score):
    """No instant is free of spikes, which are far larger than the noise."""
    case = scenarios.make(
        "probe32",
        20,
        positions=scenarios._two_columns(160),
        fs=12_000,
        seconds=6,
        units=130,
        snr=(20, 40),
        rates=(15, 25),
    )
    assert score(case)["f1"] > 0.8


def test_a_short_shank_keeps_every_neuron_in_any_order_of_its_channels(sort):
    case = everyday.short_shank(10, seconds=20, hz=(5, 8))
    order = np.random.default_rng(0).permutation(16)
    shuffled = replace(case, traces=case.traces[:, order], positions=case.positions[order])
    first, second = (sort(each)[1].spikes for each in (case, shuffled))
    trains = [(spikes["sample_index"], spikes["unit_id"]) for spikes in (first, second)]
    assert scenarios.f1_per_unit(case.frames, case.units, *trains[0], case.fs).min() > 0.95
    assert scenarios.f1_per_unit(*trains[0], *trains[1], case.fs).min() > 0.99
    assert len(set(first["unit_id"])) == len(set(second["unit_id"])) == 12
