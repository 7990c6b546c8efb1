"""Finds groups of alike waveforms among the events that no unit explains."""

from dataclasses import replace

import numpy as np

from .._kernels import LANES, Array, add_scaled, dot, inner, kernel, rescale
from ..matching.shapes import BEFORE, BUNDLE_CHANNELS, LENGTH, advanced, best_lags
from .events import Pool
from .memory import STEPS

FOUNDERS = 6  # alike events that make a unit on trial
MOST_FAILURES = 10  # seeds that may find no group, in one block at one site
CORE = BEFORE - 6  # likeness is judged on LANES samples from here, on the channels nearest the peak
#: Two events are alike if their product is at least this share of the larger energy, less a margin for the noise.
LIKENESS, MARGIN, LEAST_PRODUCT = 0.87, 15.0, 25.0


def find_founders(pool: Pool, new: int, power: float) -> tuple[list[Pool], Pool]:
    """Aligned groups that have formed around the last ``new`` events of ``pool``; and the rest of the pool."""
    if len(pool.times) < FOUNDERS:
        return [], pool
    labels, lags = _group(pool.packed, new, power)
    groups = []
    for label in range(labels.max() + 1):
        group = pool[rows := np.flatnonzero(labels == label)]
        aligned = np.array([advanced(one, -lag)[0] for one, lag in zip(group.waveforms, lags[rows, None])])
        groups.append(replace(Pool.of(aligned, group.times), shifts=group.shifts))
    return groups, pool[labels < 0] if groups else pool


@kernel
def _group(packed: Array, new: int, power: float) -> tuple[Array, Array]:
    """Each event's group, or -1; and how much later than the group it lies."""
    count, rows = len(packed), min(packed.shape[1], BUNDLE_CHANNELS)
    cores, energies, size = np.zeros((count, rows, LENGTH), np.float32), np.empty(count), rows * LENGTH
    labels, places, noise = np.full(count, -1), np.zeros(count, np.int64), power * rows * LANES
    for i in range(count):
        for row in range(rows):
            for t in range(CORE, CORE + LANES):
                cores[i, row, t] = packed[i, row, t] * np.float32(1 / STEPS)
        energies[i] = dot(cores, i * size, cores, i * size, size) - noise
    groups = failures = 0
    for seed in range(count - 1, max(count - new, 0) - 1, -1):
        if labels[seed] >= 0 or failures >= MOST_FAILURES:
            continue
        (lags, fits), mean, members = best_lags(cores[seed], cores), np.zeros((rows, LENGTH), np.float32), 0
        for i in range(count):
            if labels[i] < 0 and _are_alike(fits[i], energies[i], energies[seed]):
                add_scaled(mean, 0, advanced(cores[i], np.full(1, -lags[i])), 0, size, 1.0)
                members += 1
        if members >= FOUNDERS - 2:
            rescale(mean, 0, size, 1 / members)
            (lags, fits), energy, members = best_lags(mean, cores), dot(mean, 0, mean, 0, size) - noise / members, 0
            for i in range(count):
                fits[i] = labels[i] < 0 and _are_alike(fits[i], energies[i], energy)
                members += fits[i] > 0
            for i in range(count if members >= FOUNDERS else 0):
                if fits[i] > 0:
                    labels[i], places[i] = groups, lags[i]
        groups, failures = groups + (members >= FOUNDERS), failures + (members < FOUNDERS)
    return labels, places


@inner
def _are_alike(product: float, a: float, b: float) -> bool:
    return product > max(LIKENESS * max(a, b) - MARGIN, LEAST_PRODUCT)
