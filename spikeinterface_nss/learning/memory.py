"""The features that a unit keeps of its spikes. The older that a spike is, the more likely it has been let go."""

import numpy as np

from .._kernels import LANES, Array, fill, fma, inner, item, load, store
from ..matching.shapes import LENGTH, Neighbourhoods, advance
from .features import TO_SAMPLES, features_of, multiply, multiply_rows, waveforms_of
from .footprint import change_covariance, components_of, variance_held
from .units import Arrays, Unit

STEPS = 4.0  # features are int16, in this many steps to a noise level; rounding adds 0.5% to the noise
LET_GO = 0.25  # of a full memory
#: A unit keeps its components while they hold this share of what they could. Each change loses a little.
ENOUGH_SHARE = 0.93


@inner
def dither(time: float) -> float:
    """A number from 0 to 1 that is as good as random, and follows from a spike's time alone."""
    bits = np.uint64(np.int64(time * 1e6)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(40)) / 2**24


@inner
def _project(components: Array, waveform: Array, out: Array) -> None:
    """out = components @ waveform"""
    for row in range(len(components)):
        early = late = fill(0.0)
        for channel in range(len(waveform)):
            weight = components[row, channel]
            early = fma(load(waveform, channel * LENGTH), weight, early)
            late = fma(load(waveform, channel * LENGTH + LANES), weight, late)
        store(out, row * LENGTH, early)
        store(out, row * LENGTH + LANES, late)


@inner
def remember(arrays: Arrays, slot: int, waveforms: Array, index: int, time: float, basis: Array, room: Array) -> None:
    """Add one of ``waveforms``. ``basis`` is TO_FEATURES, and ``room`` is (2, components, LENGTH)."""
    unit, features, notes = arrays.rows[slot], arrays.features[slot], arrays.notes[slot]
    channels, count = features.shape[1], unit.remembered
    if count == len(notes):
        count = 0
        for i in range(len(notes)):
            if notes[i].slack > 0 or dither(notes[i].time + time) > LET_GO:
                notes[count] = notes[i]
                notes[count].thinned += 1
                for c in range(channels):
                    for j in range(LANES):
                        features[count, c, j] = features[i, c, j]
                count += 1
        count = min(count, len(notes) - 1)
    if channels < waveforms.shape[1]:
        _project(arrays.components[slot], waveforms[index], room[1])
        multiply_rows(room, channels * LENGTH, channels, basis, room)
    else:
        multiply_rows(waveforms, index * channels * LENGTH, channels, basis, room)
    for c in range(channels):
        for j in range(LANES):
            value = (item(room, c * LANES + j) - arrays.offsets[slot, c, j]) * np.float32(STEPS)
            features[count, c, j] = np.rint(max(np.float32(-32767), min(np.float32(32767), value)))
    notes[count].time, notes[count].shift, notes[count].slack, notes[count].thinned = time, unit.shift, 0, 0
    unit.remembered = count + 1


def centre_of(unit: Unit, template: Array | None = None) -> Array:
    """The features of its template, or of another on its site."""
    return features_of(unit.components @ (unit.template if template is None else template))


def on_channels(components: Array, features: Array) -> Array:
    """(..., width, LENGTH): the waveforms that have these ``features`` (..., components, LANES)."""
    return components.T @ waveforms_of(features)


def deviations(unit: Unit) -> Array:
    """(spikes, components, LANES): of those that it remembers, from its template."""
    values = np.multiply(unit.arrays.features[unit.slot, : unit.remembered], np.float32(1 / STEPS))
    values += unit.arrays.offsets[unit.slot] - centre_of(unit)
    return values


def set_deviations(unit: Unit, values: Array, notes: Array) -> None:
    """The inverse of ``deviations``. Of too many, an even sample is kept."""
    arrays, most = unit.arrays, unit.arrays.notes.shape[1]
    if len(notes) > most:
        rows = np.sort(np.argsort((np.arange(len(notes)) * 0.618034) % 1 - notes["slack"] * 1e9)[:most])
        values, notes, share = values[rows], notes[rows], most / len(notes)
        notes["thinned"] += np.log(share) / np.log(1 - LET_GO)
    unit.remembered, arrays.offsets[unit.slot] = len(notes), centre_of(unit)
    arrays.features[unit.slot, : len(notes)] = np.rint(values * np.float32(STEPS)).clip(-32767, 32767)
    arrays.notes[unit.slot, : len(notes)] = notes


def alike_thinned(notes: Array, theirs: Array) -> Array:
    """Which spikes of two units to keep, so that at each time they come in the proportion in which they were fired."""
    times, thinned = notes["time"], notes["thinned"]
    most = np.maximum(*(np.interp(times, times[rows], thinned[rows]) for rows in (theirs, ~theirs)))
    return (np.arange(len(notes)) * 0.618034) % 1 <= (1 - LET_GO) ** (most - thinned)


def reframed(unit: Unit, neighbourhoods: Neighbourhoods, neighbourhood: int, components: Array, lag: int) -> Array:
    """The unit's deviations in other ``components``, of any ``neighbourhood``, and moved earlier by ``lag``."""
    values = deviations(unit)
    if neighbourhood != unit.neighbourhood or not np.array_equal(components, unit.components):
        same_channel = (
            neighbourhoods.channels[neighbourhood, :, None] == neighbourhoods.channels[unit.neighbourhood]
        ).astype(np.float32)
        values = components @ same_channel @ unit.components.T @ values
    return multiply(values, features_of(advance(TO_SAMPLES, lag))) if lag else values


def components_for(unit: Unit, neighbourhoods: Neighbourhoods, neighbourhood: int) -> Array:
    """Those that cover the unit's footprint on a ``neighbourhood``. Its own are kept while they still do."""
    template = neighbourhoods.moved(unit.template, unit.neighbourhood, neighbourhood)
    kept = unit.components if neighbourhood == unit.neighbourhood else np.eye(*unit.components.shape, dtype=np.float32)
    if len(kept) == len(template) or np.square(kept @ template).sum() >= ENOUGH_SHARE * np.square(template).sum():
        return kept
    covariance = change_covariance(template, neighbourhoods.locations[neighbourhoods.channels[neighbourhood]])
    best = components_of(covariance)
    return best if variance_held(kept, covariance) < ENOUGH_SHARE * variance_held(best, covariance) else kept
