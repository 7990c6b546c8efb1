"""The directions in which a unit's spikes are compared. Along the first few, one neuron varies freely."""

import math

import numpy as np

from .._kernels import LANES, Array, add_scaled, dot, kernel
from ..matching.shapes import BEFORE, LENGTH, advance
from .features import TO_FEATURES, TO_SAMPLES, multiply
from .tails import LATE

#: The axis along the template.
SIZE = slice(0, 1)
#: The whole spike drawn out in time, and its rebound grown.
WIDTH = slice(1, 3)
#: Changes of its pattern over the channels. Fewer than four channels have fewer.
PLACE = slice(3, 6)
_TIMES = np.arange(LENGTH) - BEFORE + 0.5
_SLOPE = advance(np.eye(LENGTH), 2) - advance(np.eye(LENGTH), -2)


def free_axes(template: Array) -> slice:
    return slice(0, min(PLACE.start + len(template) - 1, PLACE.stop))


def axes_of(template: Array, whitening: Array) -> Array:
    """(features, LANES): size, width and place; and then the other changes that are likeliest.

    None lies along the template's slope in time, because each spike's timing is fitted on its own.
    """
    strongest = np.argsort(-np.einsum("ct,ct->c", template, template), kind="stable")
    each_row = np.eye(len(template))[strongest, :, None]
    pattern = template[:, :LATE] @ template[strongest[0], :LATE] + 1e-9
    course = pattern @ template
    slope = multiply(template, _SLOPE)
    tries = np.concatenate(
        [
            [template, slope, slope * _TIMES, template * (_TIMES > 2)],
            each_row * course,
            multiply(slope[None], _SLOPE),
            each_row[:4] * multiply(course, _SLOPE),
            pattern[:, None] * TO_SAMPLES[:, None],
        ]
    )
    pattern /= np.linalg.norm(pattern)
    late = tries[..., LATE + 2 :]  # what differs there, off its own pattern, is another neuron's spike
    late[:] = pattern[:, None] * np.einsum("c,kct->kt", pattern, late)[:, None]
    tries = multiply(tries, TO_FEATURES @ whitening)
    axes = np.delete(_orthonormal(tries.reshape(len(tries), -1), LANES + 1), 1, axis=0)
    return multiply(axes.reshape(LANES, -1, LANES), whitening).reshape(LANES, -1).T


@kernel
def _orthonormal(tries: Array, count: int) -> Array:
    """Gram and Schmidt's: the first ``count`` rows that add a direction. Those that lack one stay 0."""
    length, found = tries.shape[1], 0
    axes = np.zeros((count, length), np.float32)
    for row in range(len(tries)):
        at, before = row * length, dot(tries, row * length, tries, row * length, length)
        for other in range(found):
            add_scaled(tries, at, axes, other * length, length, -dot(tries, at, axes, other * length, length))
        left = dot(tries, at, tries, at, length)
        if found < count and (left > 0.01 * before or found < 2):
            add_scaled(axes, found * length, tries, at, length, 1 / math.sqrt(left + 1e-20))
            found += 1
    return axes
