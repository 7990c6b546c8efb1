"""The LANES directions in which a unit's spikes are compared. Along the first few, one neuron varies freely."""

import math

import numpy as np

from ..._kernels import LANES, Array, add_scaled, dot, kernel
from ...matching.shapes import BEFORE, LENGTH, advance
from .features import TO_FEATURES, TO_SAMPLES, multiply, multiply_rows
from .tails import LATE_SAMPLE

#: The axis along the template.
SIZE_AXES = slice(0, 1)
#: The axes along which the whole spike is drawn out in time, and its rebound grows.
WIDTH_AXES = slice(1, 3)
#: The axes along which its pattern over the channels changes. Fewer than four channels have fewer.
PLACE_AXES = slice(3, 6)
#: A candidate adds an axis if this share of its energy lies off the earlier axes.
MIN_NEW_SHARE = 0.01
#: On this many of its strongest rows, a spike's timing may change alone.
TIMED_ROWS = 4

#: Of the orthonormal candidates, all but the derivative in time.
_BUT_TIMING = np.r_[0, 2 : LANES + 1]
#: A waveform times this is its derivative in time.
_DERIVATIVE = advance(np.eye(LENGTH), 2) - advance(np.eye(LENGTH), -2)


def free_axes(template: Array) -> slice:
    """Size, width and place."""
    return slice(0, min(PLACE_AXES.start + len(template) - 1, PLACE_AXES.stop))


def axes_of(template: Array, feature_whitening: Array) -> Array:
    """(features, LANES): size, width and place; and then the other changes that are likeliest.

    None lies along the template's derivative in time, because each spike's timing is fitted on its own.
    """
    strongest = np.argsort(-np.einsum("ct,ct->c", template, template), kind="stable")
    changes = _candidate_changes(np.ascontiguousarray(template, np.float32), strongest, _DERIVATIVE, TO_SAMPLES)
    candidates = multiply(changes, TO_FEATURES @ feature_whitening)
    axes = _orthonormal(candidates.reshape(len(candidates), -1), LANES + 1)[_BUT_TIMING]
    return multiply(axes.reshape(LANES, -1, LANES), feature_whitening).reshape(LANES, -1).T


@kernel
def _candidate_changes(template: Array, strongest: Array, to_derivative: Array, time_courses: Array) -> Array:
    """(changes, components, LENGTH), in order of importance. ``strongest`` orders the template's rows."""
    num_rows = len(template)
    num_timed = min(num_rows, TIMED_ROWS)
    pattern = np.empty(num_rows)  # over the rows
    course = np.zeros((2, LENGTH), np.float32)  # in time, and its derivative
    norm = 0.0
    for row in range(num_rows):
        pattern[row] = 1e-9
        for t in range(LATE_SAMPLE):
            pattern[row] += template[row, t] * template[strongest[0], t]
        add_scaled(course, 0, template, row * LENGTH, LENGTH, pattern[row])
        norm += pattern[row] * pattern[row]
    multiply_rows(course, 0, 1, to_derivative, course[1:])

    # These are followed by the size on each row, the sharpness, the timing on each row, and any other time course.
    size, timing, width, rebound = 0, 1, 2, 3
    sharpness = rebound + 1 + num_rows
    changes = np.zeros((sharpness + 1 + num_timed + LANES, num_rows, LENGTH), np.float32)
    multiply_rows(template, 0, num_rows, to_derivative, changes[timing])
    multiply_rows(changes[timing], 0, num_rows, to_derivative, changes[sharpness])
    for row in range(num_rows):
        for t in range(LENGTH):
            since_trough = t - BEFORE + 0.5
            changes[size, row, t] = template[row, t]
            changes[width, row, t] = changes[timing, row, t] * since_trough
            changes[rebound, row, t] = template[row, t] * (since_trough > 2)
            changes[rebound + 1 + row, strongest[row], t] = course[0, t]
            if row < num_timed:
                changes[sharpness + 1 + row, strongest[row], t] = course[1, t]
            for k in range(LANES):
                changes[sharpness + 1 + num_timed + k, row, t] = pattern[row] * time_courses[k, t]

    # A late change that is off the unit's own pattern over the channels is another neuron's spike.
    for change in range(len(changes)):
        for t in range(LATE_SAMPLE + 2, LENGTH):
            along = 0.0
            for row in range(num_rows):
                along += pattern[row] * changes[change, row, t] / norm
            for row in range(num_rows):
                changes[change, row, t] = along * pattern[row]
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
