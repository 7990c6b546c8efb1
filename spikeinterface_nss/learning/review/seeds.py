"""Finds seed spikes: groups of alike waveforms among the events that no unit explains."""

from dataclasses import replace

import numpy as np

from ..._kernels import LANES, Array, add_scaled, dot, inner, kernel, rescale
from ...matching.shapes import BEFORE, BUNDLE_CHANNELS, LENGTH, advanced, best_lags
from ..model.memory import STEPS_PER_NOISE_LEVEL
from ..waveforms import Waveforms

#: This many alike events make a unit.
MIN_SEEDS = 6
#: In one block and neighbourhood, the search ends when this many events have found no group.
MAX_FAILURES = 10
#: Likeness is judged on LANES samples from this one, on the channels nearest the peak.
CORE_START = BEFORE - 6
#: Two events are alike if their product is at least this share of the larger energy.
LIKENESS = 0.87
#: It may be this much less, because of the noise.
NOISE_MARGIN = 15.0
#: But it is never under this, which noise could reach.
MIN_PRODUCT = 25.0


def find_seeds(events: Waveforms, num_new: int, noise_power: float) -> tuple[list[Waveforms], Waveforms]:
    """The aligned groups that have formed around the last ``num_new`` events; and the events that are left."""
    if events.count < MIN_SEEDS:
        return [], events
    labels, lags = _group(events.packed, num_new, noise_power)
    groups = []
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(labels == label)
        group = events[rows]
        aligned = _aligned(group.values, lags[rows])
        groups.append(replace(Waveforms.of(aligned, group.times_s), shifts_um=group.shifts_um))
    return groups, events[labels < 0] if groups else events


@kernel
def _aligned(waveforms: Array, lags: Array) -> Array:
    aligned = np.zeros(waveforms.shape, np.float32)
    size = waveforms.shape[1] * LENGTH
    for i in range(len(waveforms)):
        add_scaled(aligned, i * size, advanced(waveforms[i], np.full(1, -lags[i])), 0, size, 1.0)
    return aligned


@kernel
def _group(packed: Array, num_new: int, noise_power: float) -> tuple[Array, Array]:
    """Each event's group, or -1; and how much later than the group it lies."""
    count = len(packed)
    num_rows = min(packed.shape[1], BUNDLE_CHANNELS)
    size = num_rows * LENGTH
    noise_energy = noise_power * num_rows * LANES
    cores = np.zeros((count, num_rows, LENGTH), np.float32)
    energies = np.empty(count)
    for i in range(count):
        for row in range(num_rows):
            for t in range(CORE_START, CORE_START + LANES):
                cores[i, row, t] = packed[i, row, t] * np.float32(1 / STEPS_PER_NOISE_LEVEL)
        energies[i] = dot(cores, i * size, cores, i * size, size) - noise_energy

    labels = np.full(count, -1)
    group_lags = np.zeros(count, np.int64)
    num_groups = 0
    num_failures = 0
    for first in range(count - 1, max(count - num_new, 0) - 1, -1):
        if labels[first] >= 0 or num_failures >= MAX_FAILURES:
            continue

        # Take the mean of the events that are like this one.
        lags, products = best_lags(cores[first], cores)
        mean = np.zeros((num_rows, LENGTH), np.float32)
        num_members = 0
        for i in range(count):
            if labels[i] < 0 and _are_alike(products[i], energies[i], energies[first]):
                add_scaled(mean, 0, advanced(cores[i], np.full(1, -lags[i])), 0, size, 1.0)
                num_members += 1
        if num_members < MIN_SEEDS - 2:
            num_failures += 1
            continue
        rescale(mean, 0, size, 1 / num_members)

        # The group is the events that are like that mean.
        mean_energy = dot(mean, 0, mean, 0, size) - noise_energy / num_members
        lags, products = best_lags(mean, cores)
        is_member = np.zeros(count, np.bool_)
        num_members = 0
        for i in range(count):
            is_member[i] = labels[i] < 0 and _are_alike(products[i], energies[i], mean_energy)
            num_members += is_member[i]
        if num_members < MIN_SEEDS:
            num_failures += 1
            continue
        for i in range(count):
            if is_member[i]:
                labels[i] = num_groups
                group_lags[i] = lags[i]
        num_groups += 1
    return labels, group_lags


@inner
def _are_alike(product: float, energy: float, other_energy: float) -> bool:
    return product > max(LIKENESS * max(energy, other_energy) - NOISE_MARGIN, MIN_PRODUCT)
