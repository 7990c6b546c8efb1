"""Waveforms (channels, LENGTH) in whitened noise levels: where they live, how they move, and how alike they are."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._kernels import LANES, Array, fill, fma, inner, kernel, load, store, total
from ..frontend.filters import interpolation_taps

#: A template's length, in working samples.
LENGTH = 32
#: The index of its trough.
BEFORE = 9
#: A time within a sample has this many values. A "place" is a time that is counted in those.
PHASES = 16
#: The interpolator reads this many samples on each side.
REACH = 6
TAPS = interpolation_taps(REACH, PHASES)
#: A spike's amplitude, relative to its template, is N(1, 1 / this).
AMPLITUDE_PRECISION = 100.0
#: A neighbourhood has the channels within this distance, beyond which little of a spike is left.
NEIGHBOURHOOD_UM = 120.0
#: It usually has no more than this many, which bounds the cost of a spike.
NEIGHBOURHOOD_CHANNELS = 24
#: A group of this many channels or fewer is a bundle of wires, and has one neighbourhood.
BUNDLE_CHANNELS = 8
#: Where far contacts were joined, a neighbourhood has up to this many.
JOINED_CHANNELS = 64
#: Their positions are drawn together, until it has this radius.
JOINED_UM = 75.0
#: Where contacts lie very close, a neighbourhood grows to hold this much of a spike.
CORE_UM = 60.0
#: It grows no further than this.
MAX_NEIGHBOURHOOD_CHANNELS = 128
#: Each channel has a list of this many nearest ones.
NEAREST_KEPT = 32
#: Two templates of one neuron may be out of step by this many samples.
LARGEST_LAG = 5


class Neighbourhoods(NamedTuple):
    """A template lies on a neighbourhood: the channels near its peak. A small group has just one."""

    channels: Array  # (neighbourhoods, width), the nearest first
    of_channel: Array  # (channels,): the neighbourhood of a template that peaks there
    nearest: Array  # (channels, NEAREST_KEPT or a neighbourhood's width): channels by distance, itself first
    locations: Array  # (channels, 3)
    joined: bool = False  # then the locations are not to scale

    @classmethod
    def of(
        cls, locations: Array, width: int | None = None, joined: bool = False, one_neighbourhood: bool = False
    ) -> "Neighbourhoods":
        """``width`` is that of a saved model; otherwise it follows from how densely the contacts lie.

        With ``one_neighbourhood``, every template spans all channels in their order, as in a small group.
        """
        if joined:
            width = width or min(len(locations), JOINED_CHANNELS)
            locations = locations * JOINED_UM / np.median(KDTree(locations).query(locations, [width])[0])
        far, near = (
            KDTree(locations).query_ball_point(locations, um, return_length=True) for um in (NEIGHBOURHOOD_UM, CORE_UM)
        )
        width = width or int(max(min(NEIGHBOURHOOD_CHANNELS, far.max()), min(MAX_NEIGHBOURHOOD_CHANNELS, near.max())))
        count = len(locations)
        kept = max(NEAREST_KEPT, width or 0)
        nearest = np.concatenate(
            [_by_distance(locations, rows, kept) for rows in np.array_split(np.arange(count), 1 + count // 256)]
        )
        every = np.arange(count, dtype=np.int64)
        if one_neighbourhood or count <= BUNDLE_CHANNELS:
            return cls(every[None], np.zeros(count, np.int64), nearest, locations, joined)
        return cls(np.ascontiguousarray(nearest[:, : max(width, 4)]), every, nearest, locations, joined)

    @classmethod
    def bundle(cls, count: int) -> "Neighbourhoods":
        """One neighbourhood of ``count`` channels, without positions."""
        channels = np.arange(count, dtype=np.int64)
        return cls(channels[None], np.zeros(count, np.int64), np.tile(channels, (count, 1)), np.zeros((count, 3)))

    def moved(self, waveforms: Array, neighbourhood: int, to: int) -> Array:
        """``waveforms`` (..., width, LENGTH) on another neighbourhood's channels, with 0 on those that it lacks."""
        if neighbourhood == to:
            return waveforms
        stack = np.ascontiguousarray(waveforms).reshape(-1, *waveforms.shape[-2:])
        return self.gathered(stack, np.full(len(stack), neighbourhood), to).reshape(waveforms.shape)

    def gathered(self, waveforms: Array, neighbourhoods: Array, to: int) -> Array:
        """Likewise, for float32 ``waveforms`` (count, width, LENGTH) that each have a neighbourhood of their own."""
        return _gathered(waveforms, neighbourhoods, to, self.channels)


def _by_distance(locations: Array, rows: Array, kept: int) -> Array:
    """The nearest channels to each of some, itself first."""
    distances = np.linalg.norm(locations[rows, None] - locations, axis=2)
    distances[np.arange(len(rows)), rows] = -1
    return np.argsort(distances, axis=1, kind="stable")[:, :kept].copy()


@inner
def onto(source: Array, index: int, channels: Array, wanted: Array, target: Array, at: int) -> None:
    """One waveform of ``source``, which lies on ``channels``, into ``target`` on the ``wanted`` ones."""
    width = len(channels)
    for row in range(width):
        found = row if channels[row] == wanted[row] else 0
        while found < width and channels[found] != wanted[row]:
            found += 1
        for i in range(0, LENGTH, LANES):
            values = load(source, (index * width + found) * LENGTH + i) if found < width else fill(0.0)
            store(target, (at * width + row) * LENGTH + i, values)


@kernel
def _gathered(waveforms: Array, neighbourhoods: Array, to: int, channels: Array) -> Array:
    result = np.empty(waveforms.shape, np.float32)
    for i in range(len(neighbourhoods)):
        onto(waveforms, i, channels[neighbourhoods[i]], channels[to], result, i)
    return result


@inner
def interpolate(source: Array, start: int, phase: int, target: Array, at: int) -> None:
    """LENGTH flat values of ``source``, from ``phase`` / PHASES after ``start``, into ``target``."""
    early = late = fill(0.0)
    for k in range(2 * REACH):
        early = fma(load(source, start + k + 1 - REACH), TAPS[phase, k], early)
        late = fma(load(source, start + k + 1 - REACH + LANES), TAPS[phase, k], late)
    store(target, at, early)
    store(target, at + LANES, late)


@kernel
def advanced(waveform: Array, places: Array) -> Array:
    """(places, rows, LENGTH): ``waveform`` (rows, LENGTH) moved earlier by each of ``places``, up to 24 samples."""
    margin = LENGTH
    line = np.zeros(LENGTH + 2 * margin, np.float32)
    result = np.empty((len(places), len(waveform), LENGTH), np.float32)
    for row in range(len(waveform)):
        for i in range(0, LENGTH, LANES):
            store(line, margin + i, load(waveform, row * LENGTH + i))
        for i in range(len(places)):
            at = (i * len(waveform) + row) * LENGTH
            interpolate(line, margin + places[i] // PHASES, places[i] % PHASES, result, at)
    return result


def advance(waveforms: Array, place: int) -> Array:
    """``waveforms`` (..., LENGTH) moved earlier by ``place``."""
    rows = np.ascontiguousarray(waveforms, np.float32).reshape(-1, LENGTH)
    return advanced(rows, np.array([place]))[0].reshape(waveforms.shape)


@kernel
def best_lags(waveform: Array, others: Array) -> tuple[Array, Array]:
    """For each of ``others``, the advance of ``waveform`` that fits it best, and their inner product there."""
    rows = len(waveform)
    step = PHASES // 2
    count = 4 * LARGEST_LAG + 1
    line = np.zeros(3 * LENGTH, np.float32)
    lines = np.empty((2, rows, 2 * LENGTH), np.float32)
    for row in range(rows):  # each with LANES columns before it, and then half a sample earlier
        for i in range(0, LENGTH, LANES):
            store(line, LENGTH + i, load(waveform, row * LENGTH + i))
        for i in range(4):
            at = (i // 2 * rows + row) * 2 * LENGTH + i % 2 * LENGTH
            interpolate(line, LANES + i % 2 * LENGTH, i // 2 * step, lines, at)
    lags = np.empty(len(others), np.int64)
    fits = np.empty(len(others), np.float32)
    pair_scores = np.empty((2, count), np.float32)
    for j in range(len(others)):
        if j % 2 == 0:
            _correlate_two(lines, others, j, min(j + 1, len(others) - 1), pair_scores)
        scores = pair_scores[j % 2]
        best = 0
        for i in range(count):
            if scores[i] > scores[best]:
                best = i
        offset = 0.0
        fits[j] = scores[best]
        if 0 < best < count - 1:
            offset, fits[j] = summit(scores[best - 1], scores[best], scores[best + 1])
        lags[j] = best * step - LARGEST_LAG * PHASES + round(offset * step)
    return lags, fits


@inner
def _correlate_two(lines: Array, others: Array, first: int, second: int, scores: Array) -> None:
    """Two of the ``others``, at each lag. They share the loads from ``lines``, which are unaligned and slow."""
    rows = lines.shape[1]
    for i in range(scores.shape[1]):
        at = i % 2 * rows * 2 * LENGTH + LANES - LARGEST_LAG + i // 2
        first_early = first_late = second_early = second_late = fill(0.0)
        for row in range(rows):
            early = load(lines, at + row * 2 * LENGTH)
            late = load(lines, at + row * 2 * LENGTH + LANES)
            first_early = fma(early, load(others, (first * rows + row) * LENGTH), first_early)
            first_late = fma(late, load(others, (first * rows + row) * LENGTH + LANES), first_late)
            second_early = fma(early, load(others, (second * rows + row) * LENGTH), second_early)
            second_late = fma(late, load(others, (second * rows + row) * LENGTH + LANES), second_late)
        scores[0, i] = total(first_early + first_late)
        scores[1, i] = total(second_early + second_late)


@inner
def summit(left: float, middle: float, right: float) -> tuple[float, float]:
    """Offset, within ±1.5 steps, and height of the top of the parabola through three evenly spaced values."""
    bend = 2.0 * middle - left - right
    slope = 0.5 * (right - left)
    offset = max(-1.5, min(1.5, slope / bend)) if bend > 0 else (1.0 if slope > 0 else -1.0)
    return offset, middle + offset * (slope - 0.5 * bend * offset)


def energy(waveforms: Array) -> Array:
    return np.einsum("...ct,...ct->...", waveforms, waveforms)
