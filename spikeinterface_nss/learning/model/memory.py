"""The features that a unit stores of its spikes. The older a spike is, the more likely it has been dropped.

A spike's deviation is its features less those of its unit's template: (components, LANES), in noise levels.
"""

import numpy as np

from ..._kernels import LANES, Array, fill, fma, inner, item, load, store
from ...matching.shapes import LENGTH, Neighbourhoods, advance
from ..units import Unit, UnitArrays
from .features import TO_SAMPLES, features_of, multiply, multiply_rows, waveforms_of
from .footprint import change_covariance, components_of, variance_held

#: Features are stored as integers, with this resolution. Rounding adds 0.5% to the noise.
STEPS_PER_NOISE_LEVEL = 4.0
MAX_INT16 = 32767
#: When a unit's store is full, this share of its spikes are dropped at random.
DROPPED_SHARE = 0.25
#: A unit keeps its components while they hold this share of what the best ones would. Each change loses a little.
ENOUGH_SHARE = 0.93
_GOLDEN_RATIO = 0.618034


def even_draws(count: int) -> Array:
    """Numbers from 0 to 1 that stand in for random ones: any stretch of them is spread evenly."""
    return (np.arange(count) * _GOLDEN_RATIO) % 1


@inner
def draw_from_time(time_s: float) -> float:
    """A number from 0 to 1 that is as good as random, and follows from a spike's time alone."""
    bits = np.uint64(np.int64(time_s * 1e6)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(40)) / 2**24


@inner
def project(components: Array, waveform: Array, out: Array) -> None:
    """out = components @ waveform"""
    for row in range(len(components)):
        early = fill(0.0)
        late = fill(0.0)
        for channel in range(len(waveform)):
            weight = components[row, channel]
            early = fma(load(waveform, channel * LENGTH), weight, early)
            late = fma(load(waveform, channel * LENGTH + LANES), weight, late)
        store(out, row * LENGTH, early)
        store(out, row * LENGTH + LANES, late)


@inner
def _thin(features: Array, stored: Array, time_s: float) -> int:
    """Drop spikes from a full store, and return how many are left. A spike that marks a jump always stays."""
    count = 0
    for i in range(len(stored)):
        if stored[i].jump_variance > 0 or draw_from_time(stored[i].time_s + time_s) > DROPPED_SHARE:
            stored[count] = stored[i]
            stored[count].thinned += 1
            for component in range(features.shape[1]):
                for j in range(LANES):
                    features[count, component, j] = features[i, component, j]
            count += 1
    return min(count, len(stored) - 1)


@inner
def store_spike(
    arrays: UnitArrays, slot: int, waveforms: Array, index: int, time_s: float, to_features: Array, work: Array
) -> None:
    """Store ``waveforms[index]`` with the unit in ``slot``. ``work`` is scratch of shape (2, components, LENGTH)."""
    unit = arrays.rows[slot]
    features = arrays.features[slot]
    stored = arrays.stored[slot]
    num_components = features.shape[1]
    row = unit.num_stored
    if row == len(stored):
        row = _thin(features, stored, time_s)

    if num_components < waveforms.shape[1]:
        project(arrays.components[slot], waveforms[index], work[1])
        multiply_rows(work, num_components * LENGTH, num_components, to_features, work)
    else:
        multiply_rows(waveforms, index * num_components * LENGTH, num_components, to_features, work)
    for component in range(num_components):
        for j in range(LANES):
            value = item(work, component * LANES + j) - arrays.offsets[slot, component, j]
            steps = value * np.float32(STEPS_PER_NOISE_LEVEL)
            features[row, component, j] = np.rint(max(np.float32(-MAX_INT16), min(np.float32(MAX_INT16), steps)))

    stored[row].time_s = time_s
    stored[row].shift_um = unit.shift_um
    stored[row].jump_variance = 0
    stored[row].thinned = 0
    unit.num_stored = row + 1


def template_features(unit: Unit, template: Array | None = None) -> Array:
    """In the unit's components: the features of its template, or of another one on its neighbourhood."""
    return features_of(unit.components @ (unit.template if template is None else template))


def on_channels(components: Array, features: Array) -> Array:
    """(..., width, LENGTH): the waveforms that have these ``features`` (..., components, LANES)."""
    return components.T @ waveforms_of(features)


def deviations_of(unit: Unit) -> Array:
    """(stored spikes, components, LANES)"""
    packed = unit.arrays.features[unit.slot, : unit.num_stored]
    deviations = np.multiply(packed, np.float32(1 / STEPS_PER_NOISE_LEVEL))
    deviations += unit.arrays.offsets[unit.slot] - template_features(unit)
    return deviations


def set_deviations(unit: Unit, deviations: Array, stored: Array) -> None:
    """Replace the unit's stored spikes. If there are too many, an even sample is kept."""
    arrays = unit.arrays
    capacity = arrays.stored.shape[1]
    if len(stored) > capacity:
        kept_share = capacity / len(stored)
        priorities = even_draws(len(stored)) - stored["jump_variance"] * 1e9
        rows = np.sort(np.argsort(priorities)[:capacity])
        deviations = deviations[rows]
        stored = stored[rows]
        stored["thinned"] += np.log(kept_share) / np.log(1 - DROPPED_SHARE)

    steps = np.rint(deviations * np.float32(STEPS_PER_NOISE_LEVEL))
    unit.num_stored = len(stored)
    arrays.offsets[unit.slot] = template_features(unit)
    arrays.features[unit.slot, : len(stored)] = steps.clip(-MAX_INT16, MAX_INT16)
    arrays.stored[unit.slot, : len(stored)] = stored


def thinned_alike(stored: Array, is_second: Array) -> Array:
    """Which spikes of two units to keep, so that at each time they come in the proportion in which they were fired."""
    times = stored["time_s"]
    thinned = stored["thinned"]
    of_first = np.interp(times, times[~is_second], thinned[~is_second])
    of_second = np.interp(times, times[is_second], thinned[is_second])
    return even_draws(len(stored)) <= (1 - DROPPED_SHARE) ** (np.maximum(of_first, of_second) - thinned)


def reframed_deviations(
    unit: Unit, neighbourhoods: Neighbourhoods, neighbourhood: int, components: Array, lag: int
) -> Array:
    """The unit's deviations in other ``components``, of any ``neighbourhood``, and moved earlier by ``lag``."""
    deviations = deviations_of(unit)
    if neighbourhood != unit.neighbourhood or not np.array_equal(components, unit.components):
        channels = neighbourhoods.channels
        same_channel = (channels[neighbourhood, :, None] == channels[unit.neighbourhood]).astype(np.float32)
        deviations = components @ same_channel @ unit.components.T @ deviations
    if lag:
        deviations = multiply(deviations, features_of(advance(TO_SAMPLES, lag)))
    return deviations


def components_for(unit: Unit, neighbourhoods: Neighbourhoods, neighbourhood: int) -> Array:
    """Components that cover the unit's footprint on a ``neighbourhood``. Its own are kept while they still do."""
    template = neighbourhoods.moved(unit.template, unit.neighbourhood, neighbourhood)
    present = unit.components
    if neighbourhood != unit.neighbourhood:
        present = np.eye(*present.shape, dtype=np.float32)
    if len(present) == len(template):
        return present
    if np.square(present @ template).sum() >= ENOUGH_SHARE * np.square(template).sum():
        return present

    covariance = change_covariance(template, neighbourhoods.locations[neighbourhoods.channels[neighbourhood]])
    best = components_of(covariance)
    if variance_held(present, covariance) < ENOUGH_SHARE * variance_held(best, covariance):
        return best
    return present
