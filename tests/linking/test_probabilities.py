"""The probabilities against exact sums, and the chains on made-up units."""

from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikeinterface_nss.learning.links.assignment import chances_of
from spikeinterface_nss.learning.links.distances import course_distances, shift_errors
from spikeinterface_nss.learning.links.pairs import Profiles
from spikeinterface_nss.learning.links.profiles import GroupProfiles
from spikeinterface_nss.linking.evidence import Evidence
from spikeinterface_nss.linking.folders import SortedFolder, SortedUnit
from spikeinterface_nss.linking.neurons import find_neurons

SEEDS = st.integers(0, 10_000)


def exact_chances(odds):
    rows, columns = odds.shape
    sums = np.zeros((rows, columns + 1))
    for partners in set(permutations([*range(columns), *[columns] * rows], rows)):
        sums[range(rows), partners] += np.c_[odds, np.ones(rows)][range(rows), partners].prod()
    return sums[:, :-1] / sums[0].sum()


@given(SEEDS)
def test_the_chances_of_an_assignment_are_exact_without_loops_and_close_with_them(seed):
    odds = np.exp(np.random.default_rng(seed).normal(0, 1.5, (3, 4)))
    assert chances_of(odds) == pytest.approx(exact_chances(odds), abs=0.15)
    tree = odds * [[1, 1, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]
    assert chances_of(tree) == pytest.approx(exact_chances(tree), abs=2e-3)


def week(seed, num_days, num_neurons=8, change=0.1):
    """A tetrode's days, on which a unit's id is its neuron's number. Courses tell little."""
    rng = np.random.default_rng(seed)
    patterns = rng.normal(0, 0.5, (num_neurons, 4))
    widths = rng.normal(0.4, 0.15, (num_neurons, 2))
    samples = np.arange(32) - 9.0
    days = []
    for day in range(num_days):
        ids = np.flatnonzero((rng.random(num_neurons) < 0.8) | (np.arange(num_neurons) == 0))
        trough, rebound = np.exp(widths[ids] + rng.normal(0, change / 2, (len(ids), 2))).T[..., None]
        courses = 0.4 * np.exp(-(((samples - 5) / 2 / rebound) ** 2)) - np.exp(-((samples / trough) ** 2))
        group = GroupProfiles(
            np.zeros((4, 3)),
            np.ones(4, bool),
            None,
            ids,
            30 * np.exp(patterns[ids] + rng.normal(0, change, (len(ids), 4))),
            courses / np.linalg.norm(courses, axis=1, keepdims=True),
            rng.multinomial(500, [0.01, 0.02, 0.03, 0.08, 0.16, 0.7], len(ids)),
            np.full(len(ids), 1e-3),
        )
        units = dict.fromkeys(ids.tolist(), SortedUnit(np.zeros(0), "good", 0))
        days.append(SortedFolder(str(day), Path(), 1.0, 1.0, units, Profiles.of({"0": group}), {}, {}, False))
    return days


@given(SEEDS, st.integers(1, 4), st.integers(1, 8))
def test_held_units_keep_their_ids_and_no_day_has_a_neuron_twice(seed, num_days, num_neurons):
    days = week(seed, num_days, num_neurons, change=0.2)
    held = {(num_days // 2, unit_id): 50 - unit_id for unit_id in days[num_days // 2].units}
    links = find_neurons(Evidence(days), held, 100)
    assert links.keys() == {(day, unit_id) for day, folder in enumerate(days) for unit_id in folder.units}
    assert all(links[key].neuron_id == neuron_id for key, neuron_id in held.items())
    assert len({(day, link.neuron_id) for (day, _), link in links.items()}) == len(links)
    assert all(link.neuron_id >= 100 or link.neuron_id in held.values() for link in links.values())
    assert not any(link.probability < 0 or link.probability > 1 for link in links.values())


def test_among_alike_neurons_the_probabilities_say_how_many_links_are_right():
    links = []
    for seed in range(12):
        last = {}
        for (_, neuron), link in sorted(find_neurons(Evidence(week(seed, 4, 12)), {}, 0).items()):
            if link.neuron_id in last:
                links.append((link.probability, last[link.neuron_id] == neuron))
            last[link.neuron_id] = neuron
    probabilities, are_right = np.array(links).T
    assert len(links) > 200 and not are_right.all()
    # These weeks are all of one implant, which the prior doubts. So the probabilities may be a little low.
    assert -0.02 < are_right.mean() - probabilities.mean() < 0.08
    assert are_right[probabilities >= 0.9].mean() > 0.95


def test_a_course_is_the_same_from_its_other_lobe_and_upside_down():
    group = week(0, 1)[0].profiles.groups["0"]
    distances = course_distances(group, group._replace(courses=-np.roll(group.courses, 4, axis=1)))
    assert distances.diagonal().max() < 1e-4 < np.median(distances)


def test_only_a_narrow_pattern_is_in_doubt_and_only_between_contacts():
    depths_um = 20.0 * np.arange(21)
    probe = week(0, 1)[0].profiles.groups["0"]
    probe = probe._replace(
        locations=np.outer(depths_um, [0, 1, 0]),
        are_good=np.ones(21, bool),
        axis=1,
        patterns=np.exp(-(((depths_um - 200) / [[8], [50]]) ** 2)),
    )
    narrow, wide = shift_errors(probe, 10.0)
    assert narrow > 0.1 and wide < 0.002
    assert shift_errors(probe, 40.0)[0] < narrow / 5
