"""Guesses of a second neuron's spikes, from which the search for a split starts."""

import math

import numpy as np

from ..._kernels import LANES, Array, dot, fill, fma, inner, kernel, load, store, total
from ..._kernels.algebra import diagonalise, nth_smallest

#: A neuron must have this many spikes.
MIN_SPIKES = 6
#: A small second neuron is looked for among this many outliers.
MAX_OUTLIERS = 96
#: Rounds of ``quick_split``.
QUICK_ROUNDS = 12

# The rows of the guesses.
_WIDE = 0  # across a wide direction
_OUTLYING = 1  # a cluster of outliers
_LATER = 2  # from a time on
_WIDE_WITHOUT_SIZE = 3


@kernel
def guess_splits(
    values: Array, mean: Array, mean_from_earlier: Array, size_variance: float, prior: float, is_size_wide: bool
) -> Array:
    """(guesses, spikes): whether each spike is a second neuron's. The arrays are (spikes, LANES), as fitted by one.

    If the size varies far more than the usual ``size_variance``, it draws the first guess, so one more is made without.
    """
    count = len(values)
    guesses = np.empty((4 if is_size_wide else 3, count))
    work = np.empty(count)
    residuals = np.empty((count, LANES), np.float32)
    energies = np.empty(count)
    for i in range(count):
        store(residuals, i * LANES, load(values, i * LANES) - load(mean, i * LANES))
        residuals[i, 0] /= math.sqrt(size_variance)
        energies[i] = dot(residuals, i * LANES, residuals, i * LANES, LANES) + 1e-6
        work[i] = energies[i]
    median_energy = nth_smallest(work, count - 1 - count // 2)
    num_outliers = min(count // 2, MAX_OUTLIERS)
    outlier_energy = nth_smallest(work, count - num_outliers)

    # Outliers are pulled in, so that a few of them do not decide which direction is wide.
    trimmed = np.empty((count, LANES), np.float32)
    for i in range(count):
        store(trimmed, i * LANES, load(residuals, i * LANES) * math.sqrt(min(1.0, 2 * median_energy / energies[i])))

    directions = np.empty((3, LANES), np.float32)  # the two widest, and the outliers'
    room = np.empty((2, LANES, LANES))
    _widest_directions(trimmed, room[0], room[1], directions)
    outliers = np.empty((num_outliers, LANES), np.float32)
    _tightest_cluster(residuals, energies, outlier_energy, outliers, work, directions[2])
    best_gain = -np.inf
    for k in range(len(directions)):
        gain = quick_split(trimmed, directions[k], prior, work)
        if k == 0 or gain > best_gain:
            best_gain = gain
            for i in range(count):
                guesses[_WIDE, i] = work[i]

    half_way = 0.5 * dot(directions, 2 * LANES, directions, 2 * LANES, LANES)
    change = _largest_change(mean, mean_from_earlier)
    for i in range(count):
        guesses[_OUTLYING, i] = dot(residuals, i * LANES, directions, 2 * LANES, LANES) > half_way
        guesses[_LATER, i] = i >= change

    if is_size_wide:
        for i in range(count):
            trimmed[i, 0] = 0
        _widest_directions(trimmed, room[0], room[1], directions)
        quick_split(trimmed, directions[0], prior, guesses[_WIDE_WITHOUT_SIZE])
    return guesses


@inner
def _widest_directions(values: Array, scatter: Array, axes: Array, directions: Array) -> None:
    """Write the two widest into the first rows of ``directions``. ``scatter`` and ``axes`` are room to work in."""
    for p in range(LANES):
        sums = fill(0.0)
        for i in range(len(values)):
            sums = fma(load(values, i * LANES), values[i, p], sums)
        store(directions, 0, sums)
        for q in range(p + 1):
            scatter[p, q] = scatter[q, p] = directions[0, q]
    diagonalise(scatter, axes)
    for row in range(2):
        widest = 0
        for p in range(LANES):
            if scatter[p, p] > scatter[widest, widest]:
                widest = p
        scatter[widest, widest] = -1
        for p in range(LANES):
            directions[row, p] = axes[widest, p]


@inner
def _tightest_cluster(
    residuals: Array, energies: Array, min_energy: float, outliers: Array, work: Array, centre: Array
) -> None:
    """Make ``centre`` the mean of the MIN_SPIKES outliers that point most alike. The ``outliers`` are room for them."""
    count = 0
    for i in range(len(residuals)):
        if energies[i] >= min_energy and count < len(outliers):
            store(outliers, count * LANES, load(residuals, i * LANES) * (1 / math.sqrt(energies[i])))
            work[len(outliers) + count] = math.sqrt(energies[i])
            count += 1
    cosines = work[:count]
    lengths = work[len(outliers) :]

    store(centre, 0, fill(0.0))
    best_likeness = -np.inf
    for i in range(count):
        for j in range(count):
            cosines[j] = dot(outliers, i * LANES, outliers, j * LANES, LANES)
        least_cosine = nth_smallest(cosines, max(count - MIN_SPIKES, 0))
        likeness = 0.0
        for j in range(max(count - MIN_SPIKES, 0), count):
            likeness += cosines[j]
        if likeness > best_likeness:
            best_likeness = likeness
            members = fill(0.0)
            num_members = 0
            for j in range(count):
                if dot(outliers, i * LANES, outliers, j * LANES, LANES) >= least_cosine:
                    members = fma(load(outliers, j * LANES), lengths[j], members)
                    num_members += 1
            store(centre, 0, members * (1 / num_members))


@inner
def _largest_change(mean: Array, mean_from_earlier: Array) -> int:
    """The spike at which the later spikes move the mean most."""
    best = MIN_SPIKES
    largest = 0.0
    for i in range(MIN_SPIKES, len(mean) - MIN_SPIKES):
        change = load(mean, i * LANES) - load(mean_from_earlier, i * LANES)
        if total(change * change) > largest:
            largest = total(change * change)
            best = i
    return best


@inner
def quick_split(values: Array, direction: Array, prior: float, second: Array) -> float:
    """Two fixed means in Gaussian noise, at first from the moments along a ``direction``. Returns the gain.

    ``values`` (spikes, LANES) have a mean near 0. ``second`` gets each spike's chance to be the second neuron's.
    """
    count = len(values)
    axis = load(direction, 0)
    axis = axis * (1 / math.sqrt(total(axis * axis) + 1e-12))
    variance = 0.0
    skew = 0.0
    for i in range(count):
        value = np.float64(total(load(values, i * LANES) * axis))
        variance += value**2 / count
        skew += value**3 / count
    excess = max(variance - 1, 0.3)
    apart = math.sqrt((skew / excess) ** 2 + 4 * excess)
    share = 0.5 - 0.5 * skew / excess / apart
    first_mean = axis * (-share * apart)
    second_mean = axis * ((1 - share) * apart)

    gain = 0.0
    for turn in range(QUICK_ROUNDS):
        axis = second_mean - first_mean
        bias = math.log(share / (1 - share)) - (total(second_mean * second_mean) - total(first_mean * first_mean)) / 2
        second_sum = fill(0.0)
        whole_sum = fill(0.0)
        second_count = 0.0
        for i in range(count):
            spike = load(values, i * LANES)
            odds = math.exp(min(total(spike * axis) + bias, 50.0))
            second[i] = odds / (1 + odds)
            second_sum = fma(spike, second[i], second_sum)
            whole_sum = whole_sum + spike
            second_count += second[i]
            if turn == QUICK_ROUNDS - 1:
                gain += math.log((1 + odds) * (1 - share)) + total((spike - first_mean * 0.5) * first_mean)
        first_mean = (whole_sum - second_sum) * (1 / (count - second_count + 1 / prior))
        second_mean = second_sum * (1 / (second_count + 1 / prior))
        share = (second_count + 0.5) / (count + 1)
    return gain
