"""Detects the events in a block's residual, which no unit explains. New units are born from them."""

from collections.abc import Callable

import numpy as np

from ..._kernels import LANES, Array, above, fill, fma, inner, kernel, largest, load, lowest_bit, store
from ...frontend.conditioner import TICK
from ...matching.loudness import NOISY_TICK
from ...matching.scanner import CLEAN, KEPT, Evidence
from ...matching.shapes import BEFORE, LENGTH, PHASES, REACH, interpolate
from ..waveforms import Waveforms

#: An event is a peak of the energy in this many samples.
BOX_SAMPLES = 6
#: That energy is taken on one channel, and on this many together.
NEAR_CHANNELS = 4
#: A peak is as rare in noise as this share of ``detect_threshold``, in standard deviations.
THRESHOLD_SHARE = 0.8
#: Peaks this close in space may be one event.
SAME_EVENT_UM = 100.0
#: Of two peaks within this, the larger is the event.
SAME_LOBE_SAMPLES = 6
#: Further apart, the earlier is the event if it has this share of the other's energy: a slow spike's rebound is larger.
ONSET_SHARE = 0.35
#: If it has less, it is dropped within this distance.
EXCLUSION_SAMPLES = 12
#: A rebound comes within this.
REBOUND_SAMPLES = LENGTH - BEFORE
#: A wire may be so busy, or a spike ring for so long, that it passes for a burst of noise. But noise is even, so an
#: event in a burst still counts if its power is this many times the median on either side.
PROMINENCE = 15.0
#: That median is taken over this many samples.
PROMINENCE_SAMPLES = 120
#: An event beside a well-fitted spike of this many times its energy is what that spike left over.
LEFTOVER_FACTOR = 8.0
#: Beside it means within this time.
LEFTOVER_SAMPLES = 9
#: It also means within this distance.
LEFTOVER_UM = 300.0

EVENT = np.dtype([("sample", "i8"), ("channel", "i8"), ("energy", "f8")])


def find_unassigned(
    evidence: Evidence, fitted: Array, threshold: float, time_of: Callable[[Array], Array]
) -> dict[int, Waveforms]:
    """By neighbourhood. ``fitted`` holds an EVENT for each spike that was matched well."""
    neighbourhoods = evidence.bank.neighbourhoods
    locations = neighbourhoods.locations
    power = evidence.bank.noise.power
    near = np.ascontiguousarray(neighbourhoods.nearest[:, :NEAR_CHANNELS])
    lone_limit = power * _chi_square_limit(BOX_SAMPLES, THRESHOLD_SHARE * threshold)
    shared_limit = power * _chi_square_limit(BOX_SAMPLES * near.shape[1], THRESHOLD_SHARE * threshold)

    peaks = _energy_peaks(evidence.residual, near, lone_limit, shared_limit)
    peaks = peaks[np.argsort(peaks["sample"], kind="stable")]
    events = peaks[_are_first_lobes(peaks, locations)]
    events = events[events["sample"] >= BEFORE]
    events = events[are_usable(evidence, events) & ~_are_leftovers(events, fitted, locations)]

    homes = neighbourhoods.of_channel[events["channel"]]
    order, runs = runs_of(homes, np.ones(len(events), np.bool_))
    values = _cut_events(evidence.residual, events[order], near, neighbourhoods.channels[homes[order]], power)
    waveforms = Waveforms.of(values, time_of(events["sample"][order]))
    return {neighbourhood: waveforms[run] for neighbourhood, run in runs.items()}


def are_usable(evidence: Evidence, events: Array) -> Array:
    """Whether each lies in clean signal, or is far larger than the signal around it, which no noise is."""
    # The rise in noise, or the artefact, that marks a tick may have begun a little earlier.
    is_clean = evidence.ticks == CLEAN
    is_clean = np.concatenate([is_clean[1:] & is_clean[:-1], [False]])
    ticks = (events["sample"] // TICK).clip(0, len(is_clean) - 1)
    is_usable = is_clean[ticks]

    in_bursts = np.flatnonzero(evidence.ticks[ticks] == NOISY_TICK)
    doubted = events[in_bursts]
    columns = doubted["sample"][:, None] + KEPT + np.arange(-PROMINENCE_SAMPLES, PROMINENCE_SAMPLES)
    around = evidence.residual[doubted["channel"][:, None], columns.clip(0, evidence.residual.shape[1] - 1)]
    powers = np.median(np.square(around).reshape(-1, 2, PROMINENCE_SAMPLES), axis=2).max(axis=1, initial=1.0)
    is_usable[in_bursts] = doubted["energy"] > PROMINENCE * BOX_SAMPLES * powers
    return is_usable


def runs_of(labels: Array, is_kept: Array) -> tuple[Array, dict[int, slice]]:
    """The kept rows in order of their labels, and each label's run of them."""
    rows = np.flatnonzero(is_kept)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    edges = np.flatnonzero(np.diff(labels[rows], prepend=-1, append=-1))
    runs = map(slice, edges.tolist(), edges[1:].tolist())
    return rows, dict(zip(labels[rows[edges[:-1]]].tolist(), runs))


def _chi_square_limit(degrees: int, deviations: float) -> float:
    """Wilson and Hilferty's approximation."""
    return degrees * (1 - 2 / (9 * degrees) + deviations * (2 / (9 * degrees)) ** 0.5) ** 3


@inner
def _distance_um(locations: Array, a: int, b: int) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (locations[a, axis] - locations[b, axis]) ** 2
    return np.sqrt(squares)


@kernel
def _energy_peaks(residual: Array, near: Array, lone_limit: float, shared_limit: float) -> Array:
    """For each channel and LANES samples in which either energy passes its limit, the highest point."""
    num_channels, num_columns = residual.shape
    peaks = np.empty(num_channels * num_columns // TICK // 8 + 64, EVENT)
    count = 0
    boxes = np.empty((num_channels + 1, LANES), np.float32)
    for start in range(KEPT, num_columns - LENGTH - LANES - REACH, LANES):
        for channel in range(num_channels):
            box = fill(0.0)
            for i in range(BOX_SAMPLES):
                values = load(residual, channel * num_columns + start + i - BOX_SAMPLES // 2)
                box = fma(values, values, box)
            store(boxes, channel * LANES, box)
        for channel in range(num_channels):
            lone = load(boxes, channel * LANES)
            shared = fill(0.0)
            for other in near[channel]:
                shared = shared + load(boxes, other * LANES)
            if (above(lone, lone_limit) or above(shared, shared_limit)) and count < len(peaks):
                scores = fma(lone, 0.5, shared)
                top = largest(scores)
                peaks[count].sample = start + lowest_bit(~above(top, scores)) - KEPT
                peaks[count].channel = channel
                peaks[count].energy = top / 1.5
                count += 1
    return peaks[:count]


@kernel
def _are_first_lobes(peaks: Array, locations: Array) -> Array:
    """Which ``peaks``, in order of time, are the first large lobe of a spike."""
    is_kept = np.ones(len(peaks), np.bool_)
    for i in range(len(peaks)):
        for j in range(i + 1, len(peaks)):
            apart = peaks[j].sample - peaks[i].sample
            if apart > REBOUND_SAMPLES:
                break
            if _distance_um(locations, peaks[i].channel, peaks[j].channel) >= SAME_EVENT_UM:
                continue
            needed_ratio = 1.0 if apart <= SAME_LOBE_SAMPLES else ONSET_SHARE
            if peaks[i].energy / peaks[j].energy >= needed_ratio:
                is_kept[j] = False
            elif apart <= EXCLUSION_SAMPLES:
                is_kept[i] = False
    return is_kept


@kernel
def _are_leftovers(events: Array, spikes: Array, locations: Array) -> Array:
    is_leftover = np.zeros(len(events), np.bool_)
    first = 0
    for i in range(len(events)):
        while first < len(spikes) and spikes[first].sample < events[i].sample - LEFTOVER_SAMPLES:
            first += 1
        for j in range(first, len(spikes)):
            if spikes[j].sample > events[i].sample + LEFTOVER_SAMPLES:
                break
            is_near = _distance_um(locations, events[i].channel, spikes[j].channel) < LEFTOVER_UM
            if is_near and spikes[j].energy > LEFTOVER_FACTOR * events[i].energy:
                is_leftover[i] = True
    return is_leftover


@kernel
def _cut_events(residual: Array, events: Array, near: Array, channels: Array, power: float) -> Array:
    """Waveforms with the centre of their energy just before BEFORE, where a whitened trough has it."""
    waveforms = np.empty((len(events), channels.shape[1], LENGTH), np.float32)
    for i in range(len(events)):
        column = events[i].sample + KEPT
        weight = 1e-9
        moment = 0.0
        for lag in range(-BOX_SAMPLES // 2, BOX_SAMPLES // 2 + 1):
            excess = 0.0
            for channel in near[events[i].channel]:
                excess += residual[channel, column + lag] ** 2 - power
            weight += max(excess, 0.0) ** 2
            moment += lag * max(excess, 0.0) ** 2
        place = round((column + moment / weight - BEFORE + 0.5) * PHASES)
        for row in range(channels.shape[1]):
            start = channels[i, row] * residual.shape[1] + place // PHASES
            interpolate(residual, start, place % PHASES, waveforms, (i * channels.shape[1] + row) * LENGTH)
    return waveforms
