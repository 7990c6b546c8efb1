"""A filter neuron: its messages, and how its synapses learn."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array, inner
from ..widths import CURRENT_LIMIT, WEIGHT_LIMIT
from .circuit import FINE_BITS, GAIN_BITS, LESSON_BITS, PHASES, Circuit

#: A spike updates the weights only if it has a quarter of its unit's size at the export.
SMALLEST_LESSON = 1 << LESSON_BITS - 2
#: It may have up to twice that size.
LARGEST_LESSON = 2 << LESSON_BITS
COARSE_BITS = 6  # that a lesson's amplitude loses before it multiplies an error, so that the product has 32 bits
#: A synapse's error counts up to this many steps of its tap's message. A larger one is mostly another neuron's spike.
OUTLIER = 2
LARGEST_ERROR = (1 << 23) - 1


class PlasticWeights(NamedTuple):
    """What learning changes, with FINE_BITS fractional bits."""

    drive: Array  # for each row of the circuit's drive
    offsets: Array  # (units,)

    @classmethod
    def of(cls, circuit: Circuit) -> "PlasticWeights":
        return cls(circuit.drive.weight << FINE_BITS, circuit.gating.offset << FINE_BITS)


@inner
def in_use(fine: int) -> int:
    return (fine + (1 << FINE_BITS - 1)) >> FINE_BITS


@inner
def weigh(
    circuit: Circuit, weights: PlasticWeights, rows: range, unit: int, white: Array, end: int, out: Array
) -> bool:
    """The message of each phase, and then the slope's, for the window that ends at column ``end`` of ``white``.

    False if a current outgrew 16 bits.
    """
    gating = circuit.gating
    shape = 0
    slope = 0
    for k in rows:
        tap = circuit.drive.source[k]
        sample = white[gating.taps[tap, 0], end - gating.taps[tap, 1]]
        shape += in_use(weights.drive[k]) * sample
        slope += gating.slope[k] * sample
    for phase in range(PHASES):
        n = unit * PHASES + phase
        message = (shape * gating.mix[n, 0] + slope * gating.mix[n, 1] >> GAIN_BITS) + in_use(weights.offsets[unit])
        out[phase] = min(max(message, 1 - CURRENT_LIMIT), CURRENT_LIMIT - 1)
    out[PHASES] = slope
    return abs(shape) < CURRENT_LIMIT


@inner
def lesson_of(circuit: Circuit, unit: int, middle: int, slope: int) -> tuple[int, int]:
    """The code of a spike, from its filter neuron's messages then: a for its shape, and b for its slope. Or zeros."""
    gains = circuit.gating.lesson_gain[unit]
    a = middle * gains[0] >> GAIN_BITS
    b = slope * gains[1] >> GAIN_BITS
    return (a, b) if SMALLEST_LESSON <= a <= LARGEST_LESSON and abs(b) <= LARGEST_LESSON else (0, 0)


@inner
def step_of(error: int, a: int, rate_bits: int) -> int:
    """η a × error, rounded to a fine weight."""
    shift = 2 * LESSON_BITS - COARSE_BITS - FINE_BITS + rate_bits
    return (a >> COARSE_BITS) * min(max(error, -LARGEST_ERROR), LARGEST_ERROR) + (1 << shift - 1) >> shift


@inner
def learn(
    circuit: Circuit, weights: PlasticWeights, rows: range, unit: int, white: Array, end: int, a: int, b: int
) -> None:
    """The paper's equation 3, ΔD = η (x − D a) aᵀ, where D holds the unit's shape and its fixed slope."""
    gating = circuit.gating
    top = WEIGHT_LIMIT << FINE_BITS
    for k in rows:
        tap = circuit.drive.source[k]
        error = white[gating.taps[tap, 0], end - gating.taps[tap, 1]] * gating.lesson_gain[unit, 2]
        error -= a * in_use(weights.drive[k]) + b * gating.slope[k]
        most = OUTLIER * gating.lesson_gain[unit, 2]
        error = min(max(error, -most), most)
        weights.drive[k] = min(max(weights.drive[k] + step_of(error, a, gating.rate_bits), -top), top)
    error = (np.int64(gating.offset[unit]) << LESSON_BITS) - a * in_use(weights.offsets[unit])
    weights.offsets[unit] += step_of(error, a, gating.rate_bits)
