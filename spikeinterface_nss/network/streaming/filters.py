"""Makes each unit's filter neuron and sentinel from its template.

A filter neuron weighs the window twice: by the unit's shape, and by its slope in time. A spike that is up to half a
sample early or late is nearly a sum of those two, so mixing them gives every phase. With the constant √k as one more
input, the shape's weights have a norm of 1, which the learning rule keeps.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..widths import CURRENT_LIMIT, STATE_LIMIT, WEIGHT_LIMIT
from .circuit import ALARM_STEPS, GAIN_BITS, LESSON_BITS, PHASES, Gating
from .synapses import Synapses, whole

PRUNED = 0.18  # noise levels. A sample that is smaller in every phase is mostly its own noise, and gets no synapse
SLOPE_PRUNED = 0.1  # likewise, for what the slope adds to a spike of an outer phase
GROWTH = 1.5  # by which a plastic weight has room to grow
RATE_BITS = 7
#: A sentinel weighs only its template's largest samples, and fires at this many noise levels.
ALARM = 2.8
#: It gets enough samples for a spike at the unit's threshold to clear that by this many standard deviations.
SURE = 1.3
#: They hold at least this share of the energy.
MIN_SHARE = 0.4
_LIMIT = CURRENT_LIMIT - 1


class Filters(NamedTuple):
    """The weights as they are once rounded, and what follows from them."""

    shape: Array  # (units, width, taps), whole numbers
    slope: Array
    present: Array  # where there is a synapse
    mix: Array  # (units, PHASES, 2), whole numbers
    norms: Array  # (units,): r
    scale: float  # what a whitened signal's inner product with ``mixed`` adds to z

    @property
    def mixed(self) -> Array:
        """(units, PHASES, width, taps), whole numbers."""
        return self.mix[..., 0, None, None] * self.shape[:, None] + self.mix[..., 1, None, None] * self.slope[:, None]


def norms_of(templates: Array, amplitude_precision: float) -> Array:
    return np.sqrt(_dot(templates, templates).mean(axis=1) + amplitude_precision)


def filters_of(
    templates: Array, levels: Array, amplitude_precision: float, step: float, bid: float, learn: bool
) -> Filters:
    """``templates`` is (units, PHASES, width, taps), and ``levels`` (units, width) has the largest spikes."""
    present = np.abs(templates).max(axis=1) > PRUNED
    present |= np.abs(templates).max(axis=1) == np.abs(templates).max(axis=(1, 2, 3), keepdims=True)[:, 0]
    norms = norms_of(templates * present[:, None], amplitude_precision)
    templates = templates * present[:, None]
    if learn:  # a neuron that drifts grows on channels where it was small
        present = present.any(axis=1, keepdims=True) & (levels > 0)[..., None]
    shape = _unit(templates.mean(axis=1))
    slope = templates[:, -1] - templates[:, 0]
    slope = _unit(slope - _dot(slope, shape)[:, None, None] * shape)
    slope = _unit(slope * (np.abs(slope) * _dot(templates[:, -1], slope)[:, None, None] > SLOPE_PRUNED))
    angles = np.arctan2(_dot(templates, slope[:, None]), _dot(templates, shape[:, None]))
    angles[:, PHASES // 2] = 0
    both = np.array([shape, slope]) * (np.sqrt(norms**2 - amplitude_precision) / norms)[:, None, None]
    room = np.array([[GROWTH if learn else 1], [1]])
    largest = (room * np.abs(both).max(axis=(2, 3))).max(axis=0) / WEIGHT_LIMIT
    reach = (room * (np.abs(both).sum(axis=3) * levels).sum(axis=2)).max(axis=0) / _LIMIT
    gains = np.ceil(np.maximum(largest, reach).clip(1e-9) * bid * step * 2**GAIN_BITS)
    while True:
        weights = np.rint(both * (bid * step * 2**GAIN_BITS / gains)[:, None, None])
        over = ((np.abs(weights).sum(axis=3) * levels).sum(axis=2) > _LIMIT).any(axis=0)
        if not over.any():
            break
        gains[over] = np.ceil(1.03 * gains[over])  # rounding has added to the reach
    mix = np.rint(gains[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=2))
    return Filters(weights[0], weights[1], present, mix, norms, 1 / (bid * step * 2**GAIN_BITS))


def gating_of(
    filters: Filters, channels: Array, least: Array, amplitude_precision: float, step: float, bid: float, learn: bool
) -> tuple[Synapses, Gating]:
    """The drive, and the gating. ``least`` is each unit's threshold, in noise levels along its template."""
    units, rows, columns = np.nonzero(filters.present)
    length = filters.present.shape[2]
    taps, sources = np.unique(channels[units, rows] * length + length - 1 - columns, return_inverse=True)
    drive = Synapses(whole(sources), whole(units), whole(0 * units), whole(filters.shape[filters.present]))
    gates, sentinels = np.unique(np.c_[channels[units, rows], units], axis=0).T
    norms = filters.norms
    gains = filters.mix[:, PHASES // 2, 0]
    on_middle = np.rint(2 ** (LESSON_BITS + GAIN_BITS) / (bid * norms))
    on_slope = on_middle * gains / 2**GAIN_BITS * norms**2 / np.maximum(norms**2 - amplitude_precision, 1)
    on_taps = (bid * step) ** 2 * on_middle / gains
    # Only a template that is far under one step of the quantiser needs more, and it has nothing to learn from.
    learns = (on_taps < STATE_LIMIT - 1) & (on_middle <= _LIMIT)
    return drive, Gating(
        whole(np.column_stack(np.divmod(taps, length))),
        *_sentinels(filters.shape, channels, least, step),
        Synapses.of(sentinels, gates, 0 * gates, 1 + 0 * gates),
        whole(filters.slope[filters.present]),
        whole(filters.mix.reshape(-1, 2)),
        whole(bid * amplitude_precision / norms),
        whole(np.c_[on_middle, on_slope.clip(max=_LIMIT), on_taps] * learns[:, None]),
        RATE_BITS * learn,
    )


def _sentinels(shape: Array, channels: Array, least: Array, step: float) -> tuple[Synapses, Array]:
    """The last samples of the window come too late to open it."""
    count, _, length = shape.shape
    early = shape[..., : 1 - ALARM_STEPS]
    flat = early.reshape(count, -1)
    order = np.argsort(-np.abs(flat), axis=1, kind="stable")
    shares = np.cumsum(np.take_along_axis(flat, order, 1) ** 2, axis=1) / (_dot(shape, shape)[:, None] + 1e-9)
    enough = np.sqrt(shares) * least[:, None] - SURE * np.sqrt(np.maximum(1 - shares, 0)) >= ALARM
    kept = np.argsort(order, axis=1) <= (~enough | (shares < MIN_SHARE)).sum(axis=1, keepdims=True)
    weights = (flat * kept).reshape(early.shape)
    delays = length - ALARM_STEPS - np.arange(early.shape[2])
    watch = Synapses.of(channels[..., None], np.arange(count)[:, None, None], delays, weights)
    return watch, whole(ALARM * np.sqrt(_dot(weights, weights)) / step).clip(1)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=(-2, -1))


def _unit(waveforms: Array) -> Array:
    return waveforms / np.sqrt(_dot(waveforms, waveforms) + 1e-18)[:, None, None]
