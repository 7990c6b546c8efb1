"""Splits, merges and what is not a neuron."""

import numpy as np
import pytest

from spikeinterface_nss.curation.remains import PART_LAGS_S, lags_from
from spikeinterface_nss.frontend.noise import fit_noise
from spikeinterface_nss.learning.model.background import add_to_scores, score_at_birth
from spikeinterface_nss.learning.model.split_test import MIN_SEPARATION, SplitResult
from spikeinterface_nss.learning.review.births import create_unit
from spikeinterface_nss.learning.review.duplicates import _are_followed
from spikeinterface_nss.learning.review.identity import identify
from spikeinterface_nss.learning.review.ids import give_id, report_with
from spikeinterface_nss.learning.review.judging import judge_unit
from spikeinterface_nss.learning.review.merge import merge_units, try_merge
from spikeinterface_nss.learning.review.oversplits import UnitPair
from spikeinterface_nss.learning.review.review import finish_units, review_units
from spikeinterface_nss.learning.state import LearnerState, collect_changes
from spikeinterface_nss.learning.units import SIZE_SUMS, UNIT_ROW
from spikeinterface_nss.learning.update.m_step import RECOVERY_S, shrinkage_of
from spikeinterface_nss.learning.update.noise import use_noise
from spikeinterface_nss.learning.update.rates import update_rates
from spikeinterface_nss.learning.waveforms import Waveforms
from spikeinterface_nss.matching.shapes import BEFORE, LENGTH, Neighbourhoods
from spikeinterface_nss.parameters import Settings
from spikeinterface_nss.snippets.clusters import clusters_of

SHAPE = -np.exp(-((np.arange(LENGTH) - BEFORE) ** 2) / 3)
A, B, C = (np.array(profile)[:, None] * SHAPE for profile in ([12, 6, 3, 1], [10, 9, 3, 3], [1, 2, 9, 14]))


def spikes(templates, seed=0, seconds=30.0, second=False):
    """A refractory period follows each, unless one of the two is a ``second`` neuron's."""
    rng, count = np.random.default_rng(seed), len(templates)
    gaps = 0.003 * ~np.diff(np.broadcast_to(second, count), prepend=False) + rng.exponential(seconds / count, count)
    waveforms = templates * rng.normal(1, 0.07, (count, 1, 1)) + rng.standard_normal(np.shape(templates))
    return Waveforms.of(waveforms, 29 - gaps.sum() + np.cumsum(gaps))


def learner_on(places, clock=29.0):
    learner = LearnerState(Neighbourhoods.of(places), clock_s=clock)
    white = np.random.default_rng(9).standard_normal((len(places), 8000)).astype("float32")
    use_noise(learner, fit_noise(white, np.arange(8, 8000), learner.neighbourhoods.nearest))
    return learner


def settled(*seed_spikes, clock=29.0):
    learner = learner_on(np.zeros((4, 3)), clock)
    for seeds in seed_spikes:
        give_id(learner, unit := create_unit(learner, 0, seeds, may_move=False))
        unit.num_spikes = seeds.count  # as if it had matched them since its last review
    collect_changes(learner)
    finish_units(learner, Settings())
    return learner


@pytest.mark.parametrize("clock", [29.0, 31.0])
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_two_neurons_in_one_unit_are_split(share, clock):
    second = np.random.default_rng(1).random(250) < share
    learner = settled(spikes(np.where(second[:, None, None], B, A)), clock=clock)
    assert learner.changes == [("split", 1, 0)]
    assert abs(learner.units[1].num_stored - min(second.sum(), (~second).sum())) < 6


@pytest.mark.parametrize(("share", "apart"), [(0.4, 2.5), (0.1, 3.5), (0.02, 7.0)])
def test_neurons_that_make_no_dip_are_split(share, apart):
    weak, second = 0.5 * A, np.random.default_rng(1).random(1400) < share
    other = weak + apart * (B - A) / np.linalg.norm(B - A)
    learner = settled(spikes(np.where(second[:, None, None], other, weak), seconds=200, second=second))
    assert learner.changes == [("split", 1, 0)]
    assert np.linalg.norm(learner.units[1].template - other) < 0.4 * apart


@pytest.mark.parametrize("seed", range(4))
def test_one_neuron_is_left_whole_even_as_it_drifts(seed):
    assert settled(spikes(A + np.linspace(0, seed / 2, 250)[:, None, None] * (B - A), seed)).changes == []


def test_a_shifted_twin_is_merged_into_the_older_unit():
    assert settled(spikes([A] * 200), spikes([C] * 99, 1), spikes([np.roll(A, 2, 1)] * 99, 2)).changes == [
        ("merge", 2, 0)
    ]


@pytest.mark.parametrize("same", [True, False])
def test_a_few_spikes_of_a_faint_wide_neuron_are_no_second_unit(same):
    learner = learner_on(6.0 * np.c_[np.arange(128) % 8, np.arange(128) // 8, np.zeros(128)])
    wide = np.r_[9, 6, 6, np.ones(125)][:, None] * SHAPE
    other = wide if same else wide * np.r_[1, -0.5, 1, np.ones(125)][:, None]
    _, young = (create_unit(learner, 0, spikes([s] * n, n), may_move=False) for s, n in ((wide, 200), (other, 8)))
    assert try_merge(learner, young) == same


def test_a_rare_sum_of_two_units_is_retired():
    learner = settled(spikes([A] * 250, 0, 10), spikes([C] * 250, 1, 10), spikes([A + np.roll(C, 3, 1)] * 14, 2))
    assert learner.changes == [("retirement", 2, -1)]


def trains(seed, one_neuron, seconds=150.0):
    """Two units of about 10 Hz each: the halves of one neuron, or two neurons."""
    rng = np.random.default_rng(seed)
    if not one_neuron:
        return [np.cumsum(0.003 + rng.exponential(0.097, round(10 * seconds))) for _ in range(2)]
    times = np.cumsum(0.003 + rng.exponential(0.047, round(20 * seconds)))
    return times[first := rng.random(len(times)) < 0.5], times[~first]


@pytest.mark.parametrize("one_neuron", [True, False])
def test_only_the_halves_of_one_neuron_take_turns(one_neuron):
    learner = settled(spikes([A] * 200), spikes([C] * 200, 1))
    found = [
        UnitPair(*learner.units, *trains(seed, one_neuron), learner.neighbourhoods).take_turns(0.0)
        for seed in range(300)
    ]
    assert set(found) == {one_neuron}


def test_sizes_learn_the_shrinkage_after_a_short_interval():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random(2000) < 0.5, rng.uniform(0.004, 0.01, 2000), 0.2)
    steady = rng.normal(1, 0.05, 2000)
    shrinking = steady * (1 - 0.4 * np.exp(-gaps / RECOVERY_S))
    x, sums = np.exp(-gaps / RECOVERY_S), np.zeros(2, SIZE_SUMS)
    sums[:] = [(len(x), x.sum(), x @ x, y.sum(), x @ y, y @ y) for y in (steady, shrinking)]
    assert shrinkage_of(sums) == pytest.approx([0, 0.4], abs=0.02)


def test_silence_does_not_lower_a_units_rate():
    (unit,) = (learner := settled(spikes([A] * 150))).units
    unit.num_spikes = 150
    for count in [10] * 50 + [0] * 300:
        assert not (count and unit.asleep)
        update_rates(learner.units, learner.units.slots, np.array([count]), 2.0)
    assert unit.asleep and unit.usual_rate_hz == pytest.approx(5, rel=0.15)


def test_weak_snippets_are_grouped_by_shape():
    clusters = clusters_of(spikes(0.2 * np.array([A, C] * 300)).values.transpose(0, 2, 1))
    groups = [np.flatnonzero(clusters == cluster) for cluster in np.unique(clusters)]
    assert sorted(round(np.mean(rows % 2)) for rows in groups) == [0, 1]
    assert all(abs(np.mean(rows % 2) - 0.5) > 0.45 for rows in groups)


@pytest.mark.parametrize(("timing", "are_two"), [(-5.0, False), (3.0, False), (25.0, True)])
def test_close_groups_are_two_neurons_only_if_their_timing_proves_it(timing, are_two):
    halves = np.arange(100) % 2.0
    assert (
        SplitResult(50.0, MIN_SEPARATION - 0.25, halves, np.full(100, 0.5), 0.0, timing).is_two(MIN_SEPARATION)
        == are_two
    )


def test_a_template_that_was_shifted_past_all_prediction_identifies_no_neuron():
    learner = learner_on(np.zeros((4, 3)))
    old, new = (create_unit(learner, 0, spikes([shape] * 60), may_move=False) for shape in (A, C))
    old.shift_error = 1.5 * old.energy
    assert identify(new, old, learner.transform, 1.0).confidence < 0.5


@pytest.mark.parametrize("spread", [0.05, 0.2, 0.3])
def test_a_neuron_learns_the_spread_of_its_sizes_and_stays_whole(spread):
    sizes = np.exp(np.random.default_rng(0).normal(0, spread, (900, 1, 1)))
    learner = settled(spikes(A * sizes, seconds=200))
    (unit,) = learner.units
    assert learner.changes == [] and unit.amplitude_precision**-0.5 == pytest.approx(
        max(np.hypot(spread, 0.07), 0.1), rel=0.2
    )


def test_a_neuron_learns_how_its_pattern_varies_and_stays_whole():
    gains = np.random.default_rng(0).normal(1, 0.15, (900, 4, 1))
    steady, varying = (settled(spikes(shapes, seconds=200)) for shapes in ([2 * A] * 900, 2 * A * gains))
    assert varying.changes == [] and varying.units[0].place_variance > 0.005 > steady.units[0].place_variance


def test_a_merge_into_a_second_template_keeps_its_neurons_id():
    learner = settled(spikes([A] * 200), spikes([C] * 200, 1))
    owner, second = learner.units
    report_with(learner, second, owner)
    give_id(learner, third := create_unit(learner, 0, spikes([C] * 50, 2)))
    collect_changes(learner)
    assert merge_units(learner, third, second, 0) is second
    assert learner.changes == [("merge", 2, 0)] and (second.reported_id, second.unit_id, learner.next_id) == (0, -1, 3)


def test_a_unit_gains_score_from_its_own_spikes_and_loses_it_on_a_rivals_or_on_hash():
    rows = settled(spikes([A] * 200), spikes([C] * 200, 1)).units.rows
    rivals, size = np.tile([0, 1], (20, 1)), np.sqrt(rows["energy"][0])
    gains = []
    for chances, match in ([1.0, 0.0], size), ([0.2, 0.8], size), ([1.0, 0.0], size / 2.2):
        rows["score"] = 0
        add_to_scores(rows, rivals, np.tile(chances, (20, 1)), np.full(20, match))
        gains.append(rows["score"][0])
    assert gains[0] > 100 and max(gains[1:]) < 0
    assert score_at_birth(100, 6, 1.0) > 0 > max(score_at_birth(25, 6, 0.2), score_at_birth(100, 6, 1.0, stray_hz=2.0))


def test_a_small_unit_that_is_merged_does_not_take_the_place_of_the_larger_ones_template():
    learner = learner_on(np.zeros((4, 3)))
    large = create_unit(learner, 0, spikes(np.array([A] * 300)), may_move=False)
    small = create_unit(learner, 0, spikes(np.array([1.6 * A] * 15), seed=1), may_move=False)
    merge_units(learner, small, large, 0)
    assert np.sum(large.template * A) / np.sum(A * A) == pytest.approx(1.03, abs=0.05)


def test_reviews_that_there_is_no_time_for_come_first_in_the_next_pass():
    learner = learner_on(np.zeros((4, 3)))
    units = [create_unit(learner, 0, spikes(np.array([shape] * 60), seed)) for seed, shape in enumerate((A, C))]
    for unit in units:
        unit.num_spikes = 60
        unit.reviewed_s = 0
    review_units(learner, Settings(), is_live=True, seconds=-1.0)
    assert [unit.reviewed_count for unit in units] == [60, 0]
    units[0].num_spikes = 600
    review_units(learner, Settings(), is_live=True, seconds=-1.0)
    assert [unit.reviewed_count for unit in units] == [60, 60]


@pytest.mark.parametrize(
    "size, moved, wave_size, one_neuron, is_joined",
    [
        (1.0, 0, 0.6, True, True),
        (1.0, 0, 0.6, False, False),  # their spike times show two neurons
        (1.0, 0, 0.0, True, False),
        (0.7, 0, 0.6, True, False),
        (1.0, 1, 0.6, True, False),
    ],
)
def test_a_spike_on_a_ripple_is_the_same_neurons(size, moved, wave_size, one_neuron, is_joined):
    learner = learner_on(np.c_[np.zeros(12), 10.0 * np.arange(12), np.zeros(12)])
    channels = learner.neighbourhoods.channels[0]
    first, second = (12 * np.exp(-np.abs(channels - peak) / 3)[:, None] * SHAPE for peak in (0, moved))
    on_wave = size * second + wave_size * np.sin(np.pi * np.arange(LENGTH) / LENGTH)
    units = [create_unit(learner, 0, spikes([one] * 200), may_move=False) for one in (first, on_wave)]
    pair = UnitPair(*units, *trains(0, one_neuron), learner.neighbourhoods)
    assert pair.differ_by_field_potential(learner.transform, 300.0) == is_joined


@pytest.mark.parametrize("seed", range(6))
def test_the_quick_search_for_followed_units_agrees_with_counting_the_lags(seed):
    rng = np.random.default_rng(seed)
    seconds = 10 ** rng.uniform(1, 3.5)  # the longer ones wrap around the histogram
    times_s = np.sort(rng.uniform(0, seconds, 200))
    rows = np.zeros(60, UNIT_ROW)
    rows["num_times"] = rng.integers(0, 200, 60)
    rows["usual_rate_hz"] = rows["num_times"] / seconds
    others_s = np.zeros((60, 200))
    expected = []
    for row, other_s in zip(rows, others_s):
        count = row["num_times"]
        leading_s = rng.choice(times_s, count, replace=False) - rng.uniform(-0.005, 0.01, count)
        other_s[:count] = np.sort(np.where(rng.random(count) < rng.random(), leading_s, rng.uniform(0, seconds, count)))
        lags_s, num_seen = lags_from(times_s, other_s[:count], PART_LAGS_S)
        chance = 1 - np.exp(-row["usual_rate_hz"] * np.ptp(PART_LAGS_S))
        expected.append((len(lags_s) - chance * num_seen) / max(num_seen, 10) > 0.12)
    assert 0 < sum(expected) < 60
    assert _are_followed(times_s, rows, others_s, np.arange(60), 0.12).tolist() == expected


@pytest.mark.parametrize(
    "size, rate_hz, matched, is_live, has_jumped, gets_id",
    [
        (0.45, 0.8, 20, True, True, False),
        (0.45, 0.8, 30, True, True, True),
        (0.45, 0.8, 20, False, True, True),
        (0.45, 0.8, 20, True, False, True),
        (0.45, 3.0, 20, True, True, True),
        (1.0, 0.8, 20, True, True, True),
    ],
)
def test_live_a_small_and_rare_unit_waits_after_a_jump(size, rate_hz, matched, is_live, has_jumped, gets_id):
    learner = learner_on(np.zeros((4, 3)))
    if has_jumped:
        learner.jumped_at_s = 10.0
    unit = create_unit(learner, 0, spikes([size * A] * 50), may_move=False)
    unit.num_spikes = matched
    unit.usual_rate_hz = rate_hz
    judge_unit(learner, unit, Settings(), is_last=False, is_live=is_live)
    assert (unit.unit_id >= 0) == gets_id
