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

from ..._kernels import LANES, Array, fill, fma, inlined, inner, item, kernel, load, store, total

#: Of the noise's Student's t. What overlapping spikes leave makes its tails heavy.
DEGREES_OF_FREEDOM = 24
#: A neuron's share of the spikes is taken over about this long.
SHARE_S = 20.0
#: That share is drawn towards its share of the whole run, as if by this many spikes.
SHARE_PRIOR_SPIKES = 6.0

#: Each estimate of a mean or a share has two rows. This one rests on the earlier spikes, and gives the score.
FROM_EARLIER = 0
#: This one rests on all other spikes, and serves the E-step.
FROM_OTHERS = 1


class Points(NamedTuple):
    """Spikes in order of time. The first coordinate is along the template, and none is along its derivative in time."""

    values: Array  # (spikes, a multiple of LANES): deviations from the template, in noise levels
    steps: Array  # (spikes,): the variance that each coordinate of a mean has gained since the spike before
    fading: Array  # (spikes,): what is left, after that time, of the evidence on the shares
    dimensions: int  # without padding
    prior: float  # the variance of each coordinate of a mean that has no spikes yet
    min_spread: float  # the least variance of the first coordinate: the noise's and the amplitude's
    spread: float  # a first guess of that variance


@inlined
def density(along: float, across: float, spread: float, noise: float, dimensions: int) -> float:
    """The model's equation, for a spike's squared distances from a mean: ``along`` the template and ``across`` it.

    It is Student's t, less a constant factor. The variance is ``noise`` across, and ``spread`` times that along.
    """
    squares = (along / spread + across) / noise
    falloff = _half_power(1 + squares / DEGREES_OF_FREEDOM, DEGREES_OF_FREEDOM + dimensions)
    return 1 / (falloff * _half_power(noise, dimensions) * math.sqrt(spread))


@inlined
def _half_power(base: float, exponent: int) -> float:
    """base ** (exponent / 2), by repeated squaring, which is faster than logarithms."""
    result = math.sqrt(base) if exponent & 1 else 1.0
    while exponent > 1:
        exponent >>= 1
        if exponent & 1:
            result *= base
        base *= base
    return result


@inner
def _kalman_filter(points: Points, weights: Array, backward: bool, means: Array, variances: Array) -> None:
    """One neuron's mean and its variance at each spike, given only the spikes on one side of it."""
    count, width = points.values.shape
    spike = count - 1 if backward else 0
    step = -1 if backward else 1
    variance = points.prior
    for j in range(0, width, LANES):
        store(means, spike * width + j, fill(0.0))
    variances[spike] = variance
    for _ in range(count - 1):
        gain = variance * item(weights, spike) / (1 + variance * item(weights, spike))
        for j in range(spike * width, (spike + 1) * width, LANES):
            mean = load(means, j)
            store(means, j + step * width, fma(load(points.values, j) - mean, gain, mean))
        variance = min(variance * (1 - gain) + item(points.steps, max(spike, spike + step)), 4 * points.prior)
        spike += step
        variances[spike] = variance


@inner
def _fit_mean(points: Points, weights: Array, means: Array, variances: Array) -> None:
    """The M-step for one neuron. ``means`` is (2, spikes, coordinates), and ``variances`` is (2, spikes)."""
    count, width = points.values.shape
    _kalman_filter(points, weights, False, means[FROM_EARLIER], variances[FROM_EARLIER])
    _kalman_filter(points, weights, True, means[FROM_OTHERS], variances[FROM_OTHERS])
    # The second row rests on the later spikes so far. The earlier ones are now weighed in.
    for i in range(count):
        early = item(variances, i)
        late = item(variances, count + i)
        for j in range(i * width, (i + 1) * width, LANES):
            mean = load(means, j)
            store(means, count * width + j, fma(load(means, count * width + j) - mean, early / (early + late), mean))
        variances[FROM_OTHERS, i] = early * late / (early + late)


@inner
def _fit_shares(points: Points, second: Array, shares: Array) -> None:
    """The M-step for the second neuron's share of the spikes around each. ``shares`` is (2, spikes)."""
    count = len(second)
    overall = 0.5
    for chance in second:
        overall += chance
    overall /= count + 1

    # Forwards, the two rows hold fading counts: of the second neuron's spikes, and of all.
    own = 0.0
    seen = 0.0
    for i in range(count):
        own *= points.fading[i]
        seen *= points.fading[i]
        shares[0, i] = own + SHARE_PRIOR_SPIKES * overall
        shares[1, i] = seen + SHARE_PRIOR_SPIKES
        own += second[i]
        seen += 1

    own = 0.0
    seen = 0.0
    for i in range(count - 1, -1, -1):
        own_before = shares[0, i]
        seen_before = shares[1, i]
        shares[FROM_EARLIER, i] = own_before / seen_before
        shares[FROM_OTHERS, i] = (own_before + own) / (seen_before + seen)
        own = (own + second[i]) * points.fading[i]
        seen = (seen + 1) * points.fading[i]


@inlined
def _squared_distances(values: Array, means: Array, row: int, start: int) -> tuple[float, float]:
    """Of one spike, along the first coordinate and across it, from the means that begin at the flat index ``start``."""
    width = values.shape[1]
    squares = fill(0.0)
    for j in range(row * width, (row + 1) * width, LANES):
        difference = load(values, j) - load(means, start + j)
        squares = fma(difference, difference, squares)
    along = np.float64(item(values, row * width) - item(means, start + row * width)) ** 2
    return along, max(total(squares) - along, 0.0)


@kernel
def fit_mixture(points: Points, second: Array, num_neurons: int, rounds: int) -> tuple[float, Array, Array]:
    """Expectation-maximisation, for one neuron or two. No spike is judged by a mean that it has helped to make.

    ``second`` is each spike's chance to be the second neuron's. It is the start, and is changed in place.
    Returns the score; the means (neurons, 2, spikes, coordinates); and the second neuron's share at each spike.
    """
    count, width = points.values.shape
    dimensions = points.dimensions
    means = np.empty((num_neurons, 2, count, width), np.float32)
    variances = np.empty((num_neurons, 2, count))
    shares = np.zeros((2, count))
    weights = np.empty((2, count))  # of each spike, in each neuron's mean
    for i in range(count):
        weights[0, i] = 1 - second[i]
        weights[1, i] = second[i]
    # These four describe the present spike, for each neuron.
    likelihoods = np.zeros(2)
    t_weights = np.zeros(2)  # Student's t counts an outlier less
    alongs = np.zeros(2)
    acrosses = np.zeros(2)

    spread = points.spread
    noise = 1.0
    score = 0.0
    for turn in range(rounds + 1):
        is_scoring = turn == rounds
        side = FROM_EARLIER if is_scoring else FROM_OTHERS
        for k in range(num_neurons):
            _fit_mean(points, weights[k], means[k], variances[k])
        if num_neurons > 1:
            _fit_shares(points, second, shares)

        along_sum = 0.0
        across_sum = 0.0
        weight_sum = 1e-9
        for i in range(count):
            for k in range(num_neurons):
                along, across = _squared_distances(points.values, means, i, (2 * k + side) * count * width)
                widening = 1 + variances[k, side, i]  # since the mean is not known exactly
                share = shares[side, i] if k else 1 - shares[side, i]
                likelihoods[k] = share * density(along, across, spread, noise * widening, dimensions) + 1e-300
                alongs[k] = along / widening
                acrosses[k] = across / widening
                squares = (alongs[k] / spread + acrosses[k]) / noise
                t_weights[k] = (DEGREES_OF_FREEDOM + dimensions) / (DEGREES_OF_FREEDOM + squares)
            if is_scoring:
                score += math.log(likelihoods[0] + likelihoods[1])
                continue
            second[i] = likelihoods[1] / (likelihoods[0] + likelihoods[1])
            for k in range(num_neurons):
                weight = (second[i] if k else 1 - second[i]) * t_weights[k]
                weights[k, i] = weight
                along_sum += weight * alongs[k]
                across_sum += weight * acrosses[k]
                weight_sum += weight

        if not is_scoring:
            noise = max(across_sum / weight_sum / (dimensions - 1), 0.05)
            spread = max(along_sum / weight_sum, points.min_spread) / noise
    return score, means, shares[FROM_OTHERS]


@kernel
def mean_path(points: Points, weights: Array) -> Array:
    """(spikes, coordinates): the mean at each spike, of a neuron that holds them with these ``weights``."""
    count, width = points.values.shape
    means = np.empty((2, count, width), np.float32)
    _fit_mean(points, weights, means, np.empty((2, count)))
    return means[FROM_OTHERS]
