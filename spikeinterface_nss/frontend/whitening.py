"""Applies a whitening filter to the stream and to templates, and undoes it."""

from typing import Any, NamedTuple

import numpy as np

from .._kernels import (
    LANES,
    Array,
    absolute,
    delay_by,
    fill,
    fill8,
    fma,
    inlined,
    item,
    kernel,
    largest,
    load,
    load8,
    maximum,
    store,
)
from .conditioner import LEAD, TICK
from .filters import RATE  # noqa: F401

LAGS = 7  # the present sample and the six before it
#: An artefact is over this many noise levels on all channels of a large group, or twice that on a small one.
EVEN_ARTEFACT = 20.0
#: On a small one, its least size must then be this share of its largest.
EVENNESS = 0.92
#: Or it is over this many on all channels. The largest neurons reach about 150 on one.
SHARED_ARTEFACT = 130.0
#: Or it is over this many on any channel; or half of that, in a group of one or two.
LONE_ARTEFACT = 360.0
RINGING = 4.0  # an artefact lasts while the channels' mean height is above this
RECOVERY_TICKS = 2
late1, late2, late3, late4, late5, late6 = map(delay_by, range(1, LAGS))


class Whitener(NamedTuple):
    """white[c, t] = Σₖ Σₗ weights[c, k, l] × filtered[neighbours[c, k], t − l]"""

    neighbours: Array  # (channels, K)
    weights: Array  # (channels, K, LAGS)
    scales: Array  # (channels,): 1 / noise level, or 0 for a bad channel

    def on(self, channels: Array) -> Array:
        """(LAGS, from, to): the filter among these channels alone. A bad channel passes nothing."""
        return _restricted(self.neighbours, self.weights, channels)


@inlined
def blanking(samples: Array, tick: int, scales: Array, left: int) -> int:
    """How many ticks from this one on must be left out as an artefact, given that ``left`` still had to be."""
    lowest = np.inf
    highest = 0.0
    summed = 0.0
    count = 0
    heights = fill8(0.0)
    for c in range(len(scales)):
        heights = maximum(
            absolute(load8(samples, c * samples.shape[1] + LEAD + tick * TICK)) * item(scales, c), heights
        )
    if left <= 1 and largest(heights) <= EVEN_ARTEFACT:  # as nearly always
        return left
    for c in range(len(scales)):
        if scales[c] > 0:
            height = largest(absolute(load8(samples, c * samples.shape[1] + LEAD + tick * TICK))) * scales[c]
            lowest = min(lowest, height)
            highest = max(highest, height)
            summed = summed + height
            count = count + 1
    artefact = highest > LONE_ARTEFACT / 2
    if count > 2:
        even = lowest > EVEN_ARTEFACT and (count > 8 or lowest > max(2 * EVEN_ARTEFACT, EVENNESS * highest))
        artefact = even or lowest > SHARED_ARTEFACT or highest > LONE_ARTEFACT
    return RECOVERY_TICKS + 1 if artefact or (left > 1 and summed > RINGING * count) else left


@inlined
def whiten_two_ticks(whitener: Whitener, samples: Array, tick: int, lag_sums: Array) -> None:
    """Whiten a ``tick`` and the next. The first is right only if the last call ended with the tick before.

    Each lag's sum over the neighbours is taken first, and only then moved by its lag, because loading the samples at
    every lag takes longer than the arithmetic. ``lag_sums`` (channels, LAGS, 2 TICK) keeps those for the next call.
    Lag 0 is not needed again, and its place holds the result.
    """
    count = whitener.neighbours.shape[1]
    weights = whitener.weights
    for c in range(len(lag_sums)):
        lag0 = lag1 = lag2 = lag3 = lag4 = lag5 = lag6 = fill(0.0)
        for k in range(c * count, (c + 1) * count):
            values = load(samples, item(whitener.neighbours, k) * samples.shape[1] + LEAD + tick * TICK)
            first = k * LAGS
            lag0 = fma(values, item(weights, first), lag0)
            lag1 = fma(values, item(weights, first + 1), lag1)
            lag2 = fma(values, item(weights, first + 2), lag2)
            lag3 = fma(values, item(weights, first + 3), lag3)
            lag4 = fma(values, item(weights, first + 4), lag4)
            lag5 = fma(values, item(weights, first + 5), lag5)
            lag6 = fma(values, item(weights, first + 6), lag6)
        at = c * LAGS * LANES
        lag1 = late1(_exchange(lag_sums, at + LANES, lag1), lag1)
        lag2 = late2(_exchange(lag_sums, at + 2 * LANES, lag2), lag2)
        lag3 = late3(_exchange(lag_sums, at + 3 * LANES, lag3), lag3)
        lag4 = late4(_exchange(lag_sums, at + 4 * LANES, lag4), lag4)
        lag5 = late5(_exchange(lag_sums, at + 5 * LANES, lag5), lag5)
        lag6 = late6(_exchange(lag_sums, at + 6 * LANES, lag6), lag6)
        store(lag_sums, at, lag0 + ((lag1 + lag2) + (lag3 + lag4) + (lag5 + lag6)))


@inlined
def whitened_tick(lag_sums: Array, channel: int, is_second: bool) -> Any:
    """One of the two ticks that were whitened last."""
    return load8(lag_sums, channel * LAGS * LANES + is_second * TICK)


@inlined
def _exchange(sums: Array, at: int, new: Any) -> Any:
    old = load(sums, at)
    store(sums, at, new)
    return old


@kernel
def _restricted(neighbours: Array, weights: Array, channels: Array) -> Array:
    filters = np.zeros((LAGS, len(channels), len(channels)), np.float64)
    for to in range(len(channels)):
        for k in range(neighbours.shape[1]):
            for source in range(len(channels)):
                if channels[source] == neighbours[channels[to], k]:
                    for lag in range(LAGS):
                        filters[lag, source, to] += weights[channels[to], k, lag]
    return filters


@kernel
def _run(filters: Array, waveform: Array, feedback: bool) -> Array:
    """out[t] = Σₗ in[t − l] @ filters[l]; with ``feedback``, lags above 0 read ``out`` in place of ``in``."""
    count, length = waveform.shape
    out = np.zeros((length, count), np.float64)
    values = np.empty(count)
    for t in range(length):
        for lag in range(min(LAGS, t + 1)):
            for source in range(count):
                values[source] = out[t - lag, source] if feedback and lag else waveform[source, t - lag]
            _add_product(values, filters[lag], out[t])
    return out


@inlined
def _add_product(values: Array, matrix: Array, sums: Array) -> None:
    """sums += values @ matrix. Four rows go at once, since a row is too short to be worth a loop of its own."""
    count = len(values)
    for row in range(0, count - 3, 4):
        a, b, c, d = values[row], values[row + 1], values[row + 2], values[row + 3]
        at = row * count
        for to in range(count):
            half = sums[to] + a * item(matrix, at + to) + b * item(matrix, at + count + to)
            sums[to] = half + c * item(matrix, at + 2 * count + to) + d * item(matrix, at + 3 * count + to)
    for row in range(count - count % 4, count):
        for to in range(count):
            sums[to] += values[row] * matrix[row, to]


def whiten(filters: Array, waveform: Array) -> Array:
    """Whiten ``waveform`` (channels, samples) with the ``filters`` that ``Whitener.on`` gives."""
    return np.ascontiguousarray(_run(filters, np.ascontiguousarray(waveform, np.float32), False).T, np.float32)


def inverse(filters: Array) -> Array:
    """What ``unwhiten`` needs to undo these filters."""
    dead = ~filters[0].any(axis=0)
    first = np.linalg.inv(filters[0] + np.diag(dead)) * ~dead
    return np.concatenate([first[None], -filters[1:] @ first])


def unwhiten(inverse_filters: Array, waveform: Array) -> Array:
    return np.ascontiguousarray(_run(inverse_filters, waveform, True).T, np.float32)
