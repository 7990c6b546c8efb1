"""The learner's model of the spikes at one place, and the score that chooses between one neuron and two.

In whitened features, a spike of neuron k at time t is

    x = a μₖ(t) + δ μ′ + ε

The mean μₖ(t) is a random walk. The amplitude ``a`` has a fitted spread, the error of timing δ is free, and the noise ε
has heavy tails. Each neuron's share of the spikes also changes in time. A model's score is the log-probability of each
spike given the earlier ones, so a mean pays for each step that it takes.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import LANES, Array, fill, fma, inlined, inner, item, kernel, load, store, total

FREEDOM = 24  # of the noise's Student's t; what overlapping spikes leave makes its tails heavy
START_ROUNDS = 12
SHARE_S, SHARE_SPIKES = 20.0, 6.0  # a share is taken over this long, with this many spikes of the overall share


class Points(NamedTuple):
    """Spikes in order of time. The first coordinate is along the template, and none is along its slope in time."""

    values: Array  # (spikes, a multiple of LANES): deviations from the template, in noise levels
    steps: Array  # (spikes,): the variance that each coordinate of a mean has gained since the spike before
    fading: Array  # (spikes,): what is left, after that time, of the evidence on the shares
    dimensions: int  # without padding
    prior: float  # the variance of each coordinate of a mean that has no spikes yet
    least_spread: float  # of the first coordinate, as a variance: the noise's and the amplitude's
    spread: float  # the same, as a first guess


@inlined
def density(along: float, across: float, spread: float, noise: float, dimensions: int) -> float:
    """The model's equation, for a spike's squared distances from a mean: ``along`` the template and ``across`` it.

    It is Student's t, less a constant factor, where the variance is ``noise``, and ``spread`` times that along.
    """
    squares = (along / spread + across) / noise
    return 1 / (_power(1 + squares / FREEDOM, FREEDOM + dimensions) * _power(noise, dimensions) * math.sqrt(spread))


@inlined
def _power(base: float, halves: int) -> float:
    """base ** (halves / 2), sooner than by logarithms."""
    result = math.sqrt(base) if halves & 1 else 1.0
    while halves > 1:
        halves >>= 1
        result, base = result * base if halves & 1 else result, base * base
    return result


@inner
def _follow(points: Points, weights: Array, backward: bool, means: Array, variances: Array) -> None:
    """A Kalman filter: one mean and its variance at each spike, given only the spikes on one side of it."""
    count, width = points.values.shape
    at, step, variance = (count - 1) * backward, 1 - 2 * backward, points.prior
    for j in range(0, width, LANES):
        store(means, at * width + j, fill(0.0))
    variances[at] = variance
    for _ in range(count - 1):
        gain = variance * item(weights, at) / (1 + variance * item(weights, at))
        for j in range(at * width, (at + 1) * width, LANES):
            mean = load(means, j)
            store(means, j + step * width, fma(load(points.values, j) - mean, gain, mean))
        variance = min(variance * (1 - gain) + item(points.steps, max(at, at + step)), 4 * points.prior)
        at += step
        variances[at] = variance


@inner
def _smooth(points: Points, weights: Array, means: Array, variances: Array) -> None:
    """Row 0 of ``means`` and ``variances`` gets each spike's from the earlier spikes, and row 1 from all others."""
    count, width = points.values.shape
    _follow(points, weights, False, means[0], variances[0])
    _follow(points, weights, True, means[1], variances[1])
    for i in range(count):
        early, late = item(variances, i), item(variances, count + i)
        for j in range(i * width, (i + 1) * width, LANES):
            mean = load(means, j)
            store(means, count * width + j, fma(load(means, count * width + j) - mean, early / (early + late), mean))
        variances[1, i] = early * late / (early + late)


@inlined
def _distances(values: Array, means: Array, row: int, start: int) -> tuple[float, float]:
    """Squared, from a mean that is ``start`` values into ``means``: along the first coordinate, and across it."""
    width, squares = values.shape[1], fill(0.0)
    for j in range(row * width, (row + 1) * width, LANES):
        difference = load(values, j) - load(means, start + j)
        squares = fma(difference, difference, squares)
    along = np.float64(item(values, row * width) - item(means, start + row * width)) ** 2
    return along, max(total(squares) - along, 0.0)


@inner
def _share(points: Points, second: Array, shares: Array) -> None:
    """The second neuron's share at each spike: in row 0 from the earlier spikes, and in row 1 from all others."""
    count, overall = len(second), 0.5
    for chance in second:
        overall += chance
    overall, own, seen = overall / (count + 1), 0.0, 0.0
    for i in range(count):
        own, seen = own * points.fading[i], seen * points.fading[i]
        shares[0, i], shares[1, i] = own + SHARE_SPIKES * overall, seen + SHARE_SPIKES
        own, seen = own + second[i], seen + 1
    own = seen = 0.0
    for i in range(count - 1, -1, -1):
        shares[0, i], shares[1, i] = shares[0, i] / shares[1, i], (shares[0, i] + own) / (shares[1, i] + seen)
        own, seen = (own + second[i]) * points.fading[i], (seen + 1) * points.fading[i]


@kernel
def fit(points: Points, second: Array, neurons: int, rounds: int) -> tuple[float, Array, Array]:
    """Expectation and maximisation, for one neuron or two. ``second`` is each spike's chance to be the second's.

    It is changed in place. Returns the score; the means (neurons, 2, spikes, coordinates) as ``_smooth`` leaves them;
    and the second's share at each spike. No spike is judged by a mean that it has helped to make.
    """
    (count, width), dimensions = points.values.shape, points.dimensions
    means, variances = np.empty((neurons, 2, count, width), np.float32), np.empty((neurons, 2, count))
    weights, shares, chances, trust = np.empty((2, count)), np.zeros((2, count)), np.zeros(2), np.zeros(2)
    spread, noise, score, alongs, acrosses = points.spread, 1.0, 0.0, np.zeros(2), np.zeros(2)
    for i in range(count):
        weights[0, i], weights[1, i] = 1 - second[i], second[i]
    for turn in range(rounds + 1):
        side, along_sum, across_sum, weight_sum = int(turn < rounds), 0.0, 0.0, 1e-9
        for k in range(neurons):
            _smooth(points, weights[k], means[k], variances[k])
        if neurons > 1:
            _share(points, second, shares)
        for i in range(count):
            for k in range(neurons):
                along, across = _distances(points.values, means, i, (2 * k + side) * count * width)
                doubt, share = 1 + variances[k, side, i], shares[side, i] if k else 1 - shares[side, i]
                chances[k] = share * density(along, across, spread, noise * doubt, dimensions) + 1e-300
                alongs[k], acrosses[k] = along / doubt, across / doubt
                trust[k] = (FREEDOM + dimensions) / (FREEDOM + (alongs[k] / spread + acrosses[k]) / noise)
            if not side:
                score += math.log(chances[0] + chances[1])
                continue
            second[i] = chances[1] / (chances[0] + chances[1])
            for k in range(neurons):
                weights[k, i] = weight = (second[i] if k else 1 - second[i]) * trust[k]
                along_sum, across_sum = along_sum + weight * alongs[k], across_sum + weight * acrosses[k]
                weight_sum += weight
        if side:
            noise = max(across_sum / weight_sum / (dimensions - 1), 0.05)
            spread = max(along_sum / weight_sum, points.least_spread) / noise
    return score, means, shares[1]


@kernel
def sharpened(values: Array, direction: Array, prior: float) -> tuple[float, Array]:
    """A quick start for ``fit``: two fixed means in Gaussian noise, at first from the moments along a ``direction``.

    ``values`` (spikes, LANES) have a mean near 0. Returns the gain, and each spike's chance to be the second's.
    """
    count, axis, second, variance, skew = len(values), load(direction, 0), np.empty(len(values)), 0.0, 0.0
    axis = axis * (1 / math.sqrt(total(axis * axis) + 1e-12))
    for i in range(count):
        value = np.float64(total(load(values, i * LANES) * axis))
        variance, skew = variance + value**2 / count, skew + value**3 / count
    excess, gain = max(variance - 1, 0.3), 0.0
    apart = math.sqrt((skew / excess) ** 2 + 4 * excess)
    share = 0.5 - 0.5 * skew / excess / apart
    first, other = axis * (-share * apart), axis * ((1 - share) * apart)
    for turn in range(START_ROUNDS):
        axis, offset = other - first, math.log(share / (1 - share)) - (total(other * other) - total(first * first)) / 2
        sums, all_sums, weight = fill(0.0), fill(0.0), 0.0
        for i in range(count):
            spike = load(values, i * LANES)
            odds = math.exp(min(total(spike * axis) + offset, 50.0))
            second[i] = odds / (1 + odds)
            sums, all_sums, weight = fma(spike, second[i], sums), all_sums + spike, weight + second[i]
            if turn == START_ROUNDS - 1:
                gain += math.log((1 + odds) * (1 - share)) + total((spike - first * 0.5) * first)
        first, other = (all_sums - sums) * (1 / (count - weight + 1 / prior)), sums * (1 / (weight + 1 / prior))
        share = (weight + 0.5) / (count + 1)
    return gain, second


@kernel
def path(points: Points, weights: Array) -> Array:
    """(spikes, coordinates): the mean at each spike, of a neuron that holds them with these ``weights``."""
    count, width = points.values.shape
    means = np.empty((2, count, width), np.float32)
    _smooth(points, weights, means, np.empty((2, count)))
    return means[1]
