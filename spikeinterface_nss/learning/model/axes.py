"""The LANES directions in which a unit's spikes are compared. Along the first few, one neuron varies freely."""

import math

import numpy as np

from ..._kernels import LANES, Array, add_scaled, dot, kernel
from ...matching.shapes import BEFORE, LENGTH, advance
from .features import TO_FEATURES, TO_SAMPLES, multiply
from .tails import LATE_SAMPLE

#: The axis along the template.
SIZE_AXES = slice(0, 1)
#: The axes along which the whole spike is drawn out in time, and its rebound grows.
WIDTH_AXES = slice(1, 3)
#: The axes along which its pattern over the channels changes. Fewer than four channels have fewer.
PLACE_AXES = slice(3, 6)
#: A candidate adds an axis if this share of its energy lies off the earlier axes.
MIN_NEW_SHARE = 0.01

#: Samples from the trough.
_TIMES = np.arange(LENGTH) - BEFORE + 0.5
#: A waveform times this is its derivative in time.
_DERIVATIVE = advance(np.eye(LENGTH), 2) - advance(np.eye(LENGTH), -2)


def free_axes(template: Array) -> slice:
    """Size, width and place."""
    return slice(0, min(PLACE_AXES.start + len(template) - 1, PLACE_AXES.stop))


def axes_of(template: Array, feature_whitening: Array) -> Array:
    """(features, LANES): size, width and place; and then the other changes that are likeliest.

    None lies along the template's derivative in time, because each spike's timing is fitted on its own.
    """
    candidates = multiply(_candidate_changes(template), TO_FEATURES @ feature_whitening)
    axes = _orthonormal(candidates.reshape(len(candidates), -1), LANES + 1)
    axes = np.delete(axes, 1, axis=0)  # the derivative
    return multiply(axes.reshape(LANES, -1, LANES), feature_whitening).reshape(LANES, -1).T


def _candidate_changes(template: Array) -> Array:
    """(changes, components, LENGTH), in order of importance."""
    strongest = np.argsort(-np.einsum("ct,ct->c", template, template), kind="stable")
    each_row = np.eye(len(template))[strongest, :, None]
    pattern = template[:, :LATE_SAMPLE] @ template[strongest[0], :LATE_SAMPLE] + 1e-9
    course = pattern @ template
    derivative = multiply(template, _DERIVATIVE)
    changes = np.concatenate(
        [
            [template, derivative, derivative * _TIMES, template * (_TIMES > 2)],  # size, timing, width, rebound
            each_row * course,  # the size on one channel
            multiply(derivative[None], _DERIVATIVE),  # sharpness
            each_row[:4] * multiply(course, _DERIVATIVE),  # the timing on one channel
            pattern[:, None] * TO_SAMPLES[:, None],  # any other time course
        ]
    )
    # A late change that is off the unit's own pattern over the channels is another neuron's spike.
    pattern /= np.linalg.norm(pattern)
    late = changes[..., LATE_SAMPLE + 2 :]
    late[:] = pattern[:, None] * np.einsum("c,kct->kt", pattern, late)[:, None]
    return changes


@kernel
def _orthonormal(candidates: Array, num_axes: int) -> Array:
    """Gram-Schmidt, on the first rows that add a direction. Axes that are left over stay 0."""
    length = candidates.shape[1]
    axes = np.zeros((num_axes, length), np.float32)
    found = 0
    for row in range(len(candidates)):
        at = row * length
        whole = dot(candidates, at, candidates, at, length)
        for axis in range(found):
            along = dot(candidates, at, axes, axis * length, length)
            add_scaled(candidates, at, axes, axis * length, length, -along)
        left = dot(candidates, at, candidates, at, length)
        if found < num_axes and (left > MIN_NEW_SHARE * whole or found < 2):
            add_scaled(axes, found * length, candidates, at, length, 1 / math.sqrt(left + 1e-20))
            found += 1
    return axes
