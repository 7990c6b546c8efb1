"""A unit's template where the tissue is now, from running means of its spikes at each place where it has been."""

import math

import numpy as np

from .._kernels import Array, add_scaled, dot, inner, kernel, rescale
from ..matching.shapes import BEFORE, LARGEST_LAG, LENGTH, PHASES, advance
from . import memory
from .motion.shifting import Carrier, carried, carrying_error
from .transform import WhiteningTransform
from .units import Arrays, Unit

ANCHOR_UM, NEAREST_ANCHORS = 2.0, 5  # spikes from this close are averaged before they are carried; and those that are
NOISY_VALUES = 100  # of a template, at most, that shrinkage leaves: the energy of one spike's noise
SURPRISE, SIZE_VARIANCE = 1.5, 0.03  # times the noise, and a share of the energy, by which new spikes may just differ
FEWEST_WITNESSES = 3  # spikes; fewer that differ by more are strays, and no sign of a change
SHRINKAGE = 1.7  # stretches of a template whose power is under this multiple of its noise are set to zero
SMOOTHING = 3  # samples on each side, over which that power is taken
EDGE = 0.5  # of its first and last sample. Moving a template cuts them, and what is cut would be learned twice
SURE_SHARE = 0.02  # of its energy: a template with more doubt was carried too far to be judged
OFF_CENTRE = 0.7  # samples
LARGE_PEAK = 0.65  # of the largest
CLEAR_LEAD = 1.2  # another peak, or another channel, takes over when it is this much larger


@inner
def _aged(anchor: Array, unit: Array, time: float, size: int) -> float:
    """The variance of each value of an anchor as an estimate for ``time``, since the neuron has wandered."""
    return 1 / anchor.weight + unit.wander * unit.energy * abs(time - anchor.time) / min(NOISY_VALUES, size / 2)  # type: ignore[attr-defined]


@inner
def take_mean(arrays: Arrays, slot: int, means: Array, index: int, count: float, shift: float, time: float) -> None:
    """Learn from the mean of ``count`` new spikes by the paper's rule, ΔD = η (x − D), with a Kalman gain for η."""
    unit, anchors, size = arrays.rows[slot], arrays.anchors[slot], means.shape[1] * LENGTH
    best, least = -1, ANCHOR_UM if len(anchors) > 1 else np.inf
    for a in range(unit.anchored):
        if anchors[a].neighbourhood == unit.neighbourhood and abs(anchors[a].shift - shift) < least:
            best, least = a, abs(anchors[a].shift - shift)
    gain, variance = 1.0, np.inf
    if best >= 0:
        at, variance = (slot * len(anchors) + best) * size, _aged(anchors[best], unit, time, size)
        change = dot(means, index * size, means, index * size, size) + dot(arrays.means, at, arrays.means, at, size)
        change -= 2 * dot(means, index * size, arrays.means, at, size)
        expected = (SURPRISE * size + SIZE_VARIANCE * unit.energy) * (variance + 1 / count)
        variance += max(change - expected, 0.0) / size * (count >= FEWEST_WITNESSES)
        gain = variance / (variance + 1 / count)
    elif unit.anchored < len(anchors):
        best, unit.anchored = unit.anchored, unit.anchored + 1
    else:  # the one that adds least to its neighbours makes way
        least = np.inf
        for a in range(len(anchors)):
            for b in range(len(anchors)):
                worth = (abs(anchors[a].shift - anchors[b].shift) + 0.5) / _aged(anchors[a], unit, time, size) ** 0.5
                if a != b and worth < least:
                    best, least = a, worth
    anchor, at = anchors[best], (slot * len(anchors) + best) * size
    rescale(arrays.means, at, size, 1 - gain)
    add_scaled(arrays.means, at, means, index * size, size, gain)
    anchor.neighbourhood, anchor.time, anchor.shift = unit.neighbourhood, time, (1 - gain) * anchor.shift + gain * shift
    anchor.weight, anchor.spread = 1 / variance + count, (1 - gain) ** 2 * anchor.spread + gain**2 / count


@kernel
def estimate(arrays: Arrays, slots: Array, power: float, carrier: Carrier) -> None:
    """Make these units' templates anew: each anchor is weighed by its noise, and by how far it has to be carried."""
    width = arrays.templates.shape[1]
    size, mean = width * LENGTH, np.empty((width, LENGTH), np.float32)
    for slot in slots:
        unit, anchors = arrays.rows[slot], arrays.anchors[slot]
        count, newest = min(unit.anchored, NEAREST_ANCHORS), -np.inf
        chosen, homes, steps = np.zeros(count, np.int64), np.empty(count, np.int64), np.empty(count)
        means, taken = np.zeros((count, width, LENGTH), np.float32), 0
        for k in range(count):
            steps[k] = np.inf
            for a in range(unit.anchored):
                if not taken >> a & 1 and abs(unit.shift - anchors[a].shift) < abs(steps[k]):
                    chosen[k], homes[k], steps[k] = a, anchors[a].neighbourhood, unit.shift - anchors[a].shift
            taken, newest = taken | 1 << chosen[k], max(newest, anchors[chosen[k]].time)
            add_scaled(means, k * size, arrays.means, (slot * len(anchors) + chosen[k]) * size, size, 1.0)
        energy = max(dot(means, 0, means, 0, size) - power * size * anchors[chosen[0]].spread, 10.0)
        means, errors = (
            carried(carrier, means, homes, np.full(count, unit.neighbourhood), steps),
            np.empty((count, count)),
        )
        for g in range(count):
            for h in range(count):
                shared = carrying_error(steps[g]) + carrying_error(steps[h]) - carrying_error(steps[g] - steps[h])
                errors[g, h] = energy * shared / 2
        matrix, spread, unit.doubt = errors.copy(), 0.0, 0.0
        for g in range(count):
            matrix[g, g] += NOISY_VALUES * power * _aged(anchors[chosen[g]], unit, newest, size)
        weights = np.ones(count)
        _best_weights(matrix, weights)
        for g in range(count):
            if not g:
                for j in range(size):
                    mean[j // LENGTH, j % LENGTH] = 0
            add_scaled(mean, 0, means, g * size, size, weights[g])
            spread += weights[g] ** 2 * anchors[chosen[g]].spread
            for h in range(count):
                unit.doubt += weights[g] * errors[g, h] * weights[h]
        unit.energy, unit.error = shrink(mean, power * spread, unit.duration, arrays.templates[slot])
        unit.support, unit.made_shift, unit.made_count = 1 / spread, unit.shift, unit.count


@inner
def _best_weights(matrix: Array, weights: Array) -> None:
    """From ones to the weights that sum to 1 and give the least squared error, by Gaussian elimination."""
    count, total = len(weights), 0.0
    for g in range(count):
        for h in range(count):
            factor = matrix[h, g] / matrix[g, g] * (h != g)
            weights[h] -= factor * weights[g]
            for k in range(count):
                matrix[h, k] -= factor * matrix[g, k]
    for g in range(count):
        weights[g] /= matrix[g, g]
        total += weights[g]
    for g in range(count):
        weights[g] /= total


@kernel
def shrink(mean: Array, noise: float, duration: int, template: Array) -> tuple[float, float]:
    """A Wiener estimate of the first ``duration`` columns into ``template``. Returns its energy and noise."""
    energy, error, length = 1e-3, 0.0, mean.shape[1]
    sums = np.zeros(mean.shape[1] + 1)  # taken first, so ``template`` may be ``mean``
    for row in range(len(mean)):
        for t in range(length):
            sums[t + 1] = sums[t] + mean[row, t] ** 2
        for t in range(length):
            start, stop = max(0, t - SMOOTHING), min(length, t + SMOOTHING + 1)
            gain = max(0.0, 1 - (SHRINKAGE * noise * (stop - start) / (sums[stop] - sums[start] + 1e-12)) ** 2)
            gain *= 0.0 if t >= duration else EDGE if t == 0 or t == length - 1 else 1.0
            template[row, t] = gain * mean[row, t]
            energy, error = energy + template[row, t] ** 2, error + gain * noise
    return energy, error


def remake(unit: Unit, transform: WhiteningTransform) -> None:
    estimate(unit.arrays, np.array([unit.slot]), transform.noise.power, transform.carrier)


def reframe(unit: Unit, neighbourhood: int, lag: int, transform: WhiteningTransform) -> None:
    """Move a unit to a ``neighbourhood``, and earlier by ``lag``, with features that cover its footprint there."""
    components = memory.components_for(unit, transform.neighbourhoods, neighbourhood)
    if neighbourhood == unit.neighbourhood and not lag and np.array_equal(components, unit.components):
        return
    values = memory.reframed(unit, transform.neighbourhoods, neighbourhood, components, lag)
    means = unit.arrays.means
    if lag:
        means[unit.slot, : unit.anchored] = advance(means[unit.slot, : unit.anchored], lag)
    unit.neighbourhood = neighbourhood
    unit.components[:] = components
    remake(unit, transform)
    memory.set_deviations(unit, values, unit.notes)


def centre_on_peak(unit: Unit, transform: WhiteningTransform, recentre: bool = True) -> bool:
    """Find its peak, and keep it centred there in time and space. Returns whether it had to be moved."""
    channels, shape = (
        transform.neighbourhoods.channels[unit.neighbourhood],
        transform.in_noise_levels(unit.template, unit.neighbourhood),
    )
    row, column, unit.peak = _find_peak(shape, len(transform.neighbourhoods.channels) > 1)
    unit.peak_channel = channels[row]
    neighbourhood, late = int(transform.neighbourhoods.of_channel[unit.peak_channel]), column - BEFORE
    if not recentre:
        return False
    if late > LARGEST_LAG:  # an earlier peak is the trough of a spike that was cut at its rebound
        unit.peak *= unit.is_proven  # whereas a neuron's rebound may outgrow its trough as the probe moves
        return False
    lag = PHASES * round(late) if abs(late) > OFF_CENTRE and unit.doubt < SURE_SHARE * unit.energy else 0
    moved = bool(neighbourhood != unit.neighbourhood or lag)
    reframe(unit, neighbourhood, lag, transform)
    return moved


def renoise(unit: Unit, old: WhiteningTransform, new: WhiteningTransform) -> None:
    """Move to a new noise model. What the spikes differ by is whitened noise under both, so it stays."""
    before = memory.centre_of(unit)
    for anchor, mean in zip(unit.arrays.anchors[unit.slot, : unit.anchored], unit.arrays.means[unit.slot]):
        mean[:] = new.converted(mean, int(anchor["neighbourhood"]), old)
    remake(unit, new)
    unit.arrays.offsets[unit.slot] += memory.centre_of(unit) - before


def _find_peak(shape: Array, favour_first_row: bool) -> tuple[int, float, float]:
    """Row, column and value of the first large extreme: after a causal filter, the rebound may be the larger."""
    sizes = np.abs(shape)
    tallest, columns = sizes.max(axis=0), np.arange(1, LENGTH - 1)
    leads = np.where(
        np.abs(columns - BEFORE) <= 1, 1 / CLEAR_LEAD, np.where(np.abs(BEFORE - 3 - columns) <= 1, CLEAR_LEAD, 1)
    )
    peaks = tallest[1:-1] >= np.maximum(LARGE_PEAK * tallest.max() * leads, np.maximum(tallest[:-2], tallest[2:]))
    column = 1 + int(peaks.argmax()) if peaks.any() else LENGTH - 2
    heights = sizes[:, column].copy()
    heights[0] *= CLEAR_LEAD if favour_first_row else 1
    row = int(heights.argmax())
    left, middle, right = (shape[row, column - 1 : column + 2] * np.sign(shape[row, column])).tolist()
    bend = max(2 * middle - left - right, abs(right - left), 1e-9)
    offset = (right - left) / 2 / bend
    return row, column + offset, math.copysign(middle + bend * offset**2 / 2, shape[row, column])
