"""How far apart two fitted groups of spikes lie, beside their own spread.

Each kernel takes the spikes' ``values`` (spikes, LANES), the two ``means`` as ``fit_mixture`` gives them, each spike's
chance to be the second neuron's, and which neuron is the ``rarer``. The gap between the means changes with time, and is
averaged over the times at which the rarer fires.
"""

import math
from typing import Any

import numpy as np

from ..._kernels import LANES, Array, fill, fma, inner, kernel, load, store, total
from ..._kernels.algebra import diagonalise
from .mixture import FROM_OTHERS

#: Along a free axis, what two groups vary by within themselves counts this many times against their distance.
EXCESS_WEIGHT = 7.0
#: Distant neurons and stray spikes add this many noise variances to that, which do not count.
HASH_VARIANCE = 0.25


@inner
def _mean_at(means: Array, neuron: int, spike: int) -> Any:
    return load(means, ((2 * neuron + FROM_OTHERS) * means.shape[2] + spike) * LANES)


@inner
def _chance(p_second: Array, neuron: int, spike: int) -> float:
    return p_second[spike] if neuron else 1 - p_second[spike]


@kernel
def separation_of(
    values: Array, means: Array, p_second: Array, rarer: int, num_free: int, noise: float, allowed_variance: float
) -> float:
    """The root mean square of the gap, in units of what one neuron may vary by. The first axes are the free ones."""
    count = len(values)
    vector = np.empty(LANES, np.float32)
    within = np.zeros((num_free, num_free))
    for i in range(count):
        for neuron in range(2):
            store(vector, 0, load(values, i * LANES) - _mean_at(means, neuron, i))
            weight = _chance(p_second, neuron, i) / count
            for p in range(num_free):
                for q in range(num_free):
                    within[p, q] += weight * (vector[p] * vector[q])
    axes = np.empty((num_free, num_free))
    diagonalise(within, axes)
    by_chance = 1 + math.sqrt(num_free / count)
    largest_by_chance = HASH_VARIANCE + noise * by_chance * by_chance

    squares = 0.0
    num_rarer = 0.0
    for i in range(count):
        store(vector, 0, _mean_at(means, 1, i) - _mean_at(means, 0, i))
        weight = _chance(p_second, rarer, i)
        num_rarer += weight
        for p in range(num_free):
            along = 0.0
            for q in range(num_free):
                along += axes[p, q] * vector[q]
            excess = max(within[p, p] - largest_by_chance, 0.0)
            squares += weight * along * along / (allowed_variance + EXCESS_WEIGHT * excess)
        for p in range(num_free, LANES):
            squares += weight * vector[p] * vector[p] / allowed_variance
    return math.sqrt(squares / num_rarer)


@kernel
def spread_between(values: Array, means: Array, p_second: Array, rarer: int) -> tuple[float, float]:
    """The mean square of the gap; and the wider group's variance along the line between the two."""
    line = fill(0.0)
    squares = 0.0
    num_rarer = 0.0
    for i in range(len(values)):
        gap = _mean_at(means, 1, i) - _mean_at(means, 0, i)
        weight = _chance(p_second, rarer, i)
        line = fma(gap, weight, line)
        squares += weight * total(gap * gap)
        num_rarer += weight
    line = line * (1 / (math.sqrt(total(line * line)) + 1e-9))

    variance = 0.0
    for neuron in range(2):
        spread = 0.0
        num_spikes = 0.0
        for i in range(len(values)):
            along = total((load(values, i * LANES) - _mean_at(means, neuron, i)) * line)
            spread += _chance(p_second, neuron, i) * along * along
            num_spikes += _chance(p_second, neuron, i)
        variance = max(variance, spread / num_spikes)
    return squares / num_rarer, variance
