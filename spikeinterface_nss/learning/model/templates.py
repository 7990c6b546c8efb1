"""A unit's template where the tissue is now.

A unit keeps a running mean of its spikes at each displacement where it has been, which is called an anchor. The
template is a weighted sum of the nearest anchors, each shifted to the present displacement.
"""

import numpy as np

from ..._kernels import Array, add_scaled, dot, inner, kernel, rescale
from ...matching.shapes import BUNDLE_CHANNELS, LENGTH
from ..motion.shifting import ShiftModel, shift_error_share, shift_waveforms
from ..transform import WhiteningTransform
from ..units import Unit, UnitArrays
from . import memory

#: Spikes within this distance of an anchor's displacement are averaged into it.
ANCHOR_UM = 2.0
#: A template is made from this many anchors.
NEAREST_ANCHORS = 5
#: Shrinkage leaves at most this many noisy values in a template. So this is the energy of one spike's noise there.
NOISY_VALUES = 100
#: New spikes may differ from an anchor by this many times their noise, before it counts as a change of the neuron.
SURPRISE_FACTOR = 1.5
#: They may differ by this share of the energy more, since their sizes vary.
SIZE_VARIANCE = 0.03
#: Fewer spikes than this that differ by more are strays, and no sign of a change.
MIN_CHANGE_SPIKES = 3
#: Stretches of a template whose power is under this multiple of its noise are set to zero.
SHRINKAGE_FACTOR = 1.7
#: That power is taken over this many samples on each side.
SMOOTHING_SAMPLES = 3
#: The weight of a template's first and last sample. Moving a template cuts them, and what is cut is learned twice.
EDGE_WEIGHT = 0.5
#: A template whose shift error is over this share of its energy was shifted too far to be judged.
RELIABLE_SHIFT_SHARE = 0.02


@inner
def _anchor_variance(anchor: Array, unit: Array, time_s: float, size: int) -> float:
    """The variance of each of an anchor's values as an estimate for ``time_s``, since the neuron has drifted."""
    drifted = unit["drift_variance"] * unit["energy"] * abs(time_s - anchor["time_s"])
    return 1 / anchor["weight"] + drifted / min(NOISY_VALUES, size / 2)


@inner
def _nearest_anchor(anchors: Array, unit: Array, shift_um: float) -> int:
    """The anchor that spikes at this displacement belong to, or -1."""
    nearest = -1
    least_um = ANCHOR_UM if len(anchors) > 1 else np.inf
    for a in range(unit["num_anchors"]):
        distance_um = abs(anchors[a].shift_um - shift_um)
        if anchors[a].neighbourhood == unit["neighbourhood"] and distance_um < least_um:
            nearest = a
            least_um = distance_um
    return nearest


@inner
def _least_useful_anchor(anchors: Array, unit: Array, time_s: float, size: int) -> int:
    """The one that lies close to another, and is noisy or old."""
    worst = -1
    least_worth = np.inf
    for a in range(len(anchors)):
        for b in range(len(anchors)):
            apart_um = abs(anchors[a].shift_um - anchors[b].shift_um)
            worth = (apart_um + 0.5) / _anchor_variance(anchors[a], unit, time_s, size) ** 0.5
            if a != b and worth < least_worth:
                worst = a
                least_worth = worth
    return worst


@inner
def _update_anchor(
    arrays: UnitArrays,
    slot: int,
    means: Array,
    index: int,
    count: float,
    shift_um: float,
    time_s: float,
    unchanged: float,
) -> None:
    """Learn from the mean of ``count`` new spikes by the paper's rule, ΔD = η (x − D), with a Kalman gain for η."""
    unit = arrays.rows[slot]
    anchors = arrays.anchors[slot]
    size = means.shape[1] * LENGTH
    new = index * size
    gain = 1.0
    variance = np.inf
    chosen = _nearest_anchor(anchors, unit, shift_um)
    if chosen >= 0:
        old = (slot * len(anchors) + chosen) * size
        variance = _anchor_variance(anchors[chosen], unit, time_s, size)
        change = dot(means, new, means, new, size) + dot(arrays.means, old, arrays.means, old, size)
        change -= 2 * dot(means, new, arrays.means, old, size)
        expected = (SURPRISE_FACTOR * size + SIZE_VARIANCE * unit.energy) * (variance + 1 / count)
        if count >= MIN_CHANGE_SPIKES:
            variance = max(variance, min(variance + (change - expected) / size, 1 / unchanged))
        gain = variance / (variance + 1 / count)
    elif unit.num_anchors < len(anchors):
        chosen = unit.num_anchors
        unit.num_anchors += 1
    else:
        chosen = _least_useful_anchor(anchors, unit, time_s, size)

    old = (slot * len(anchors) + chosen) * size
    rescale(arrays.means, old, size, 1 - gain)
    add_scaled(arrays.means, old, means, new, size, gain)
    anchor = anchors[chosen]
    anchor.neighbourhood = unit.neighbourhood
    anchor.time_s = time_s
    anchor.shift_um = (1 - gain) * anchor.shift_um + gain * shift_um
    anchor.weight = 1 / variance + count
    anchor.variance = (1 - gain) ** 2 * anchor.variance + gain**2 / count


@kernel
def update_anchors(
    arrays: UnitArrays, slots: Array, means: Array, counts: Array, shifts_um: Array, times_s: Array, unchanged: float
) -> None:
    """Give each unit in ``slots`` the mean (width, LENGTH) of so many new spikes, from this displacement and time.

    A mean that surprises shows a change of the neuron. The ``unchanged`` spikes came meanwhile, and still count.
    """
    for i in range(len(slots)):
        _update_anchor(arrays, slots[i], means, i, counts[i], shifts_um[i], times_s[i], unchanged)


def update_anchor(
    unit: Unit, mean: Array, count: float, shift_um: float, time_s: float, unchanged: float = 0.0
) -> None:
    """``update_anchors`` for one unit."""
    counts, shifts_um, times_s = np.array([[count], [shift_um], [time_s]], np.float64)
    update_anchors(unit.arrays, np.array([unit.slot]), mean[None], counts, shifts_um, times_s, float(unchanged))


@inner
def _choose_anchors(anchors: Array, unit: Array, chosen: Array, steps_um: Array) -> None:
    """Fill ``chosen`` with the anchors nearest to the unit's displacement, and ``steps_um`` with the way from each."""
    taken = 0  # a bit for each anchor
    for k in range(len(chosen)):
        steps_um[k] = np.inf
        for a in range(unit["num_anchors"]):
            step_um = unit["shift_um"] - anchors[a].shift_um
            if not taken >> a & 1 and abs(step_um) < abs(steps_um[k]):
                chosen[k] = a
                steps_um[k] = step_um
        taken |= 1 << chosen[k]


def estimate_templates(arrays: UnitArrays, slots: Array, transform: WhiteningTransform) -> None:
    """Make these units' templates anew. Each anchor is weighed by its noise, and by how far it has to be shifted."""
    is_bundle = len(transform.neighbourhoods.nearest) <= BUNDLE_CHANNELS
    _estimate_templates(arrays, slots, transform.noise.power, None if is_bundle else transform.shift_model)


@kernel
def _estimate_templates(arrays: UnitArrays, slots: Array, noise_power: float, shift_model: ShiftModel | None) -> None:
    """Without a ``shift_model``, the kernels that shift are not even compiled."""
    width = arrays.templates.shape[1]
    size = width * LENGTH
    for slot in slots:
        unit = arrays.rows[slot]
        anchors = arrays.anchors[slot]
        count = min(unit.num_anchors, NEAREST_ANCHORS)
        chosen = np.zeros(count, np.int64)
        steps_um = np.empty(count)
        _choose_anchors(anchors, unit, chosen, steps_um)

        # Shift their means to where the tissue is now.
        means = np.zeros((count, width, LENGTH), np.float32)
        neighbourhoods = np.empty(count, np.int64)
        newest_s = -np.inf
        for k in range(count):
            add_scaled(means, k * size, arrays.means, (slot * len(anchors) + chosen[k]) * size, size, 1.0)
            neighbourhoods[k] = anchors[chosen[k]].neighbourhood
            newest_s = max(newest_s, anchors[chosen[k]].time_s)
        energy = max(dot(means, 0, means, 0, size) - noise_power * size * anchors[chosen[0]].variance, 10.0)
        if shift_model is not None:
            means = shift_waveforms(shift_model, means, neighbourhoods, np.full(count, unit.neighbourhood), steps_um)

        # Their errors have a covariance by shifting, and a variance by noise and drift.
        shift_errors = np.empty((count, count))
        for g in range(count):
            for h in range(count):
                both = shift_error_share(steps_um[g]) + shift_error_share(steps_um[h])
                shift_errors[g, h] = energy * (both - shift_error_share(steps_um[g] - steps_um[h])) / 2
        errors = shift_errors.copy()
        for g in range(count):
            errors[g, g] += NOISY_VALUES * noise_power * _anchor_variance(anchors[chosen[g]], unit, newest_s, size)
        weights = np.ones(count)
        _solve_weights(errors, weights)

        mean = np.zeros((width, LENGTH), np.float32)
        variance = 0.0
        unit.shift_error = 0.0
        for g in range(count):
            add_scaled(mean, 0, means, g * size, size, weights[g])
            variance += weights[g] ** 2 * anchors[chosen[g]].variance
            for h in range(count):
                unit.shift_error += weights[g] * shift_errors[g, h] * weights[h]
        unit.energy, unit.noise_energy = shrink(mean, noise_power * variance, unit.duration, arrays.templates[slot])
        unit.template_spikes = 1 / variance
        unit.template_shift_um = unit.shift_um
        unit.template_count = unit.num_spikes


def estimate_template(unit: Unit, transform: WhiteningTransform) -> None:
    """``estimate_templates`` for one unit."""
    estimate_templates(unit.arrays, np.array([unit.slot]), transform)


@inner
def _solve_weights(errors: Array, weights: Array) -> None:
    """Turn ones into the weights that sum to 1 and give the least squared error, by Gaussian elimination."""
    count = len(weights)
    for g in range(count):
        for h in range(count):
            if h != g:
                factor = errors[h, g] / errors[g, g]
                weights[h] -= factor * weights[g]
                for k in range(count):
                    errors[h, k] -= factor * errors[g, k]
    weight_sum = 0.0
    for g in range(count):
        weights[g] /= errors[g, g]
        weight_sum += weights[g]
    for g in range(count):
        weights[g] /= weight_sum


@kernel
def shrink(mean: Array, noise_variance: float, duration: int, template: Array) -> tuple[float, float]:
    """Write to ``template`` a Wiener estimate of a ``mean``'s first ``duration`` samples. The two may be one array.

    Returns the template's energy, and the part of that which is noise.
    """
    length = mean.shape[1]
    energy = 1e-3
    noise_energy = 0.0
    sums = np.zeros(length + 1)
    for row in range(len(mean)):
        for t in range(length):
            sums[t + 1] = sums[t] + mean[row, t] ** 2
        for t in range(length):
            start = max(0, t - SMOOTHING_SAMPLES)
            stop = min(length, t + SMOOTHING_SAMPLES + 1)
            noise_share = SHRINKAGE_FACTOR * noise_variance * (stop - start) / (sums[stop] - sums[start] + 1e-12)
            gain = max(0.0, 1 - noise_share**2)
            if t >= duration:
                gain = 0.0
            elif t == 0 or t == length - 1:
                gain *= EDGE_WEIGHT
            template[row, t] = gain * mean[row, t]
            energy += template[row, t] ** 2
            noise_energy += gain * noise_variance
    return energy, noise_energy


def change_noise_model(unit: Unit, old: WhiteningTransform, new: WhiteningTransform) -> None:
    """Whiten the unit anew. What its spikes differ by is whitened noise under both models, so that stays."""
    before = memory.template_features(unit)
    for anchor, mean in zip(unit.anchors, unit.arrays.means[unit.slot]):
        mean[:] = new.converted(mean, int(anchor["neighbourhood"]), old)
    estimate_template(unit, new)
    unit.arrays.offsets[unit.slot] += memory.template_features(unit) - before
