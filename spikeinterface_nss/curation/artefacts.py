"""Tells neurons from artefacts that are too small to be blanked.

A neuron is local, is a spike, and jitters. Each of those questions gives marks against a unit, and some neuron earns
each mark: a large cell, a slow spike, a neuron that follows a stimulus. So it takes several marks to be no neuron.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from .._kernels import Array, add_scaled, dot, inner, kernel, rescale
from .._kernels.algebra import nth_smallest
from ..frontend.filters import high_pass_section
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH
from .reasons import Reason

#: A unit with this many marks is never good.
SUSPECT_MARKS = 2
#: A unit with this many is no neuron.
ARTEFACT_MARKS = 3
#: Channels have one time course, or one size, if they differ by less than this share of the energy.
SAME_SHARE = 0.002
#: A channel is reached if it shows this share of what the channels near the peak do.
REACHED_SHARE = 0.6
#: A mark is given for each of these distances that a waveform reaches.
REACHES_UM = (85.0, 110.0)
#: A mark is given for each of these that its median frequency is under. The slowest spikes have about 330 Hz.
SLOW_HZ = (400.0, 300.0, 290.0)
#: No spike is this slow, and two neurons' spikes seldom differ by so slow a wave. A ripple is.
FIELD_HZ = 250.0
#: Within a template, such a wave is a sum of this many of the slowest cosines.
FIELD_COSINES = 4
#: Whether a waveform has ended is judged on this many of its last samples.
END_SAMPLES = 4
#: A slow waveform gets one more mark if they hold this share of its energy. A spike of 6 ms has about 0.06 there.
END_SHARE = 0.15
#: A mark is given for each of these shares of its energy that a filtered step explains.
STEP_SHARES = (0.95, 0.985, 0.99)
#: Time constants of such a step, in samples: of its rise.
STEP_RISES = (0.3, 1.0, 2.0, 4.0, 8.0)
#: Of its sag, which is slower than a spike's return.
STEP_DECAYS = (np.inf, 48.0, 24.0, 14.0)
#: One mark is given if a charge-balanced pulse explains this share. An axon's spike can be as like one.
PULSE_SHARE = 0.9
#: Samples in each phase of such a pulse.
PULSE_WIDTHS = np.arange(1, 6.1, 0.4)
#: A machine's intervals are equal within this. A neuron that follows a stimulus has about half of its own so close.
BEAT_S = 5e-5
#: A mark is given for each of these shares of its intervals that are.
BEAT_SHARES = (0.6, 0.8)
#: The intervals that it takes to show a beat.
MIN_INTERVALS = 8
#: Rounds of the power method. A second course of half the size is then 60 dB down.
POWER_ROUNDS = 10


class Waveform(NamedTuple):
    """A unit's template, filtered and not whitened, on the good channels of its neighbourhood."""

    values: Array  # (channels, LENGTH), in noise levels
    scales: Array  # (channels,): by which the signal was turned into those
    locations: Array | None  # (channels, 3) in µm; or None, for a bundle of wires
    noise: float  # the variance of each value that is to be put down to noise
    is_clear: bool = True  # its spikes can be told from the noise


def marks_against(waveform: Waveform, times: Array, freq_min: float) -> tuple[int, Reason]:
    """How many marks a unit has, and the reason for most of them. ``times`` are of its last spikes."""
    if not waveform.values.any():
        return 0, Reason.NOT_A_SPIKE
    course, course_energy, other_energy = _main_course(np.ascontiguousarray(waveform.values, np.float32))
    noise_share = waveform.noise * LENGTH / course_energy
    marks = {
        Reason.NOT_A_SPIKE: shape_marks(course, noise_share, freq_min, waveform.is_clear),
        Reason.NOT_LOCAL: spread_marks(waveform),
        Reason.MACHINE: beat_marks(times),
    }
    reason = max(marks, key=marks.__getitem__)
    # A neuron's spike grows later and wider with distance. What comes through the wiring does not.
    has_one_course = len(waveform.values) > 2 and _is_nothing(other_energy, waveform)
    return sum(marks.values()) + has_one_course, reason


@kernel
def _main_course(values: Array) -> tuple[Array, float, float]:
    """The course in time, of unit norm, that holds most of the energy; that energy; and the rest."""
    sizes = np.empty(len(values))
    course = np.zeros(LENGTH, np.float32)
    largest = 0
    whole_energy = 0.0
    for row in range(len(values)):
        sizes[row] = dot(values, row * LENGTH, values, row * LENGTH, LENGTH)
        whole_energy += sizes[row]
        if sizes[row] > sizes[largest]:
            largest = row
    add_scaled(course, 0, values, largest * LENGTH, LENGTH, 1 / math.sqrt(sizes[largest]))
    energy = 0.0
    for _ in range(POWER_ROUNDS):
        energy = 0.0
        for row in range(len(values)):
            sizes[row] = dot(values, row * LENGTH, course, 0, LENGTH)
            energy += sizes[row] * sizes[row]
        rescale(course, 0, LENGTH, 0.0)
        for row in range(len(values)):
            add_scaled(course, 0, values, row * LENGTH, LENGTH, sizes[row] / energy)
        rescale(course, 0, LENGTH, 1 / math.sqrt(dot(course, 0, course, 0, LENGTH)))
    return course, energy, whole_energy - energy


def spread_marks(waveform: Waveform) -> int:
    """For being the same on all wires of a bundle, or for reaching far on a probe: in noise levels, or in volts."""
    values = waveform.values
    forms = values, values * (waveform.scales.mean() / waveform.scales)[:, None]
    if len(values) < 3:
        return 0
    if waveform.locations is None:
        return int(any(_is_nothing(float(np.square(form - form.mean(axis=0)).sum()), waveform) for form in forms))
    return max(_reach_marks(form, waveform.locations) for form in forms)


def _reach_marks(values: Array, locations: Array) -> int:
    sizes = np.sqrt(np.einsum("ct,ct->c", values, values, dtype=np.float64))
    apart = locations - locations[sizes.argmax()]
    distances_um = np.sqrt(np.einsum("cd,cd->c", apart, apart, dtype=np.float64))
    order = distances_um.argsort(kind="stable")
    return _count_reaches(sizes[order], distances_um[order])


@kernel
def _count_reaches(sizes: Array, distances_um: Array) -> int:
    """The channels are in order of their distance from the peak."""
    count = len(sizes)
    third = count // 3
    nearest = np.empty(third)
    for i in range(third):
        nearest[i] = sizes[i]
    min_size = REACHED_SHARE * _median(nearest)
    num_reached = 0
    num_far_reached = 0
    reach_um = 0.0  # of the second farthest
    farthest_um = 0.0
    for i in range(count):
        if sizes[i] > min_size:
            num_reached += 1
            num_far_reached += i >= count - third
            reach_um = farthest_um
            farthest_um = distances_um[i]
    if num_reached < 1.25 * third:  # an axon is seen on a few far channels
        return 0
    is_level = num_far_reached > third / 2 and _median(distances_um[count - third :]) > REACHES_UM[0]
    return int(reach_um > REACHES_UM[0]) + int(reach_um > REACHES_UM[1]) + int(is_level)


@inner
def _median(values: Array) -> float:
    """They are reordered."""
    return (nth_smallest(values, (len(values) - 1) // 2) + nth_smallest(values, len(values) // 2)) / 2


def _is_nothing(energy: float, waveform: Waveform) -> bool:
    """Whether so much energy, which is left of the channels beside one course, could be noise."""
    values = waveform.values
    return bool(energy < SAME_SHARE * np.square(values).sum() + waveform.noise * (values.size - LENGTH))


def shape_marks(course: Array, noise_share: float, freq_min: float, is_clear: bool) -> int:
    """For a ``course`` in time, of unit norm, that is under the spike band, or is a step or a pulse."""
    median_hz = _scaled_median_hz(course, freq_min)
    step_share = np.square(_steps(freq_min) @ course).max() + noise_share
    pulse_share = np.square(_pulses(freq_min) @ course).max()
    slow = sum(median_hz < limit for limit in SLOW_HZ)
    if slow and not is_clear:  # what the filter leaves of a field potential has this very shape
        return ARTEFACT_MARKS
    if slow and np.square(course[-END_SAMPLES:]).sum() > END_SHARE:
        slow += 1
    return int(max(slow, sum(step_share > share for share in STEP_SHARES), pulse_share > PULSE_SHARE))


def without_field_potential(values: Array, freq_min: float) -> Array | None:
    """A filtered waveform (channels, LENGTH) less its slow part. None, unless a slow wave is most of it."""
    if not values.any():
        return None
    course, _, _ = _main_course(np.ascontiguousarray(values, np.float32))
    if _scaled_median_hz(course, freq_min) >= FIELD_HZ:
        return None
    cosines = dct(values, norm="ortho")
    cosines[:, :FIELD_COSINES] = 0
    return idct(cosines, norm="ortho")


def _scaled_median_hz(course: Array, freq_min: float) -> float:
    """The median frequency, as if the band began at 300 Hz. A lower band leaves spikes slower."""
    power = np.cumsum(np.abs(np.fft.rfft(course, 16 * LENGTH)) ** 2)
    return float(np.searchsorted(power, power[-1] / 2) * RATE / (16 * LENGTH) / min(freq_min / 300, 1.0))


def beat_marks(times: Array) -> int:
    intervals = np.sort(np.diff(times))
    if len(intervals) < MIN_INTERVALS:
        return 0
    most_equal = (intervals.searchsorted(intervals + BEAT_S) - np.arange(len(intervals))).max()
    return int(sum(most_equal > share * len(intervals) for share in BEAT_SHARES))


def _filtered(raw: Array, freq_min: float) -> Array:
    """(shapes, 2 + LENGTH) high-passed, and of unit norm."""
    gain, a1, a2 = high_pass_section(RATE, freq_min)
    shapes = np.pad(gain * np.diff(raw, 2), ((0, 0), (2, 0)))
    for t in range(2, LENGTH + 2):
        shapes[:, t] -= a1 * shapes[:, t - 1] + a2 * shapes[:, t - 2]
    return shapes[:, 2:] / np.linalg.norm(shapes, axis=1, keepdims=True)


def _edge(since: Array) -> Array:
    """As sharp as the resampling filter leaves it."""
    return np.clip(since / 1.2 + 0.5, 0, 1)


def _since_onsets() -> Array:
    return np.arange(-2, LENGTH) - np.arange(0.5, BEFORE + 1, 0.25)[:, None]


@lru_cache(maxsize=4)
def _steps(freq_min: float) -> Array:
    since = _since_onsets()
    rises = [_edge(since)] + [-np.expm1(-since.clip(0) / rise) for rise in STEP_RISES]
    raw = [rise * np.exp(-since / decay) for rise in rises for decay in STEP_DECAYS]
    return _filtered(np.concatenate(raw), freq_min)


@lru_cache(maxsize=4)
def _pulses(freq_min: float) -> Array:
    since = _since_onsets()
    raw = [_edge(since) - 2 * _edge(since - width) + _edge(since - 2 * width) for width in PULSE_WIDTHS]
    return _filtered(np.concatenate(raw), freq_min)
