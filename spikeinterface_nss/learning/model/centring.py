"""Keeps a unit's template centred on its peak, in time and over the channels."""

import math

import numpy as np

from ..._kernels import Array, inner, kernel
from ...matching.shapes import BEFORE, LARGEST_LAG, LENGTH, PHASES, advance
from ..transform import WhiteningTransform
from ..units import Unit
from . import memory
from .templates import RELIABLE_SHIFT_SHARE, estimate_template

#: A template is moved in time once its peak is this far off.
OFF_CENTRE_SAMPLES = 0.7
#: The peak is the first extreme that has this share of the largest: after a causal filter, the rebound may be larger.
FIRST_PEAK_SHARE = 0.65
#: Another peak, or another channel, takes over only when it is this much larger. So a template does not hop about.
TAKEOVER_FACTOR = 1.2


def centre_on_peak(unit: Unit, transform: WhiteningTransform, may_move: bool = True) -> bool:
    """Set the unit's ``peak`` and ``peak_channel``, and move its template there. Returns whether it was moved."""
    neighbourhoods = transform.neighbourhoods
    spike = transform.in_noise_levels(unit.template, unit.neighbourhood)
    row, column, unit.peak = _find_peak(spike, len(neighbourhoods.channels) > 1)
    unit.peak_channel = neighbourhoods.channels[unit.neighbourhood, row]
    if not may_move:
        return False

    lateness = column - BEFORE
    if lateness > LARGEST_LAG:
        # It was cut at another spike's rebound, and a peak of 0 will retire it. But an established neuron's own
        # rebound may outgrow its trough as the probe moves.
        if not unit.is_established:
            unit.peak *= 0
        return False
    lag = 0
    if abs(lateness) > OFF_CENTRE_SAMPLES and unit.shift_error < RELIABLE_SHIFT_SHARE * unit.energy:
        lag = PHASES * round(lateness)
    neighbourhood = int(neighbourhoods.of_channel[unit.peak_channel])
    is_moved = bool(neighbourhood != unit.neighbourhood or lag)
    reframe(unit, neighbourhood, lag, transform)
    return is_moved


def reframe(unit: Unit, neighbourhood: int, lag: int, transform: WhiteningTransform) -> None:
    """Move a unit to a ``neighbourhood``, and earlier by ``lag``, with features that cover its footprint there."""
    components = memory.components_for(unit, transform.neighbourhoods, neighbourhood)
    if neighbourhood == unit.neighbourhood and not lag and np.array_equal(components, unit.components):
        return
    deviations = memory.reframed_deviations(unit, transform.neighbourhoods, neighbourhood, components, lag)
    if lag:
        means = unit.arrays.means[unit.slot, : unit.num_anchors]
        means[:] = advance(means, lag)
    unit.neighbourhood = neighbourhood
    unit.components[:] = components
    estimate_template(unit, transform)
    memory.set_deviations(unit, deviations, unit.stored)


@inner
def _peak_factor(column: int) -> float:
    """It favours the present peak, and works against one just before that."""
    if abs(column - BEFORE) <= 1:
        return 1 / TAKEOVER_FACTOR
    return TAKEOVER_FACTOR if abs(column - (BEFORE - 3)) <= 1 else 1.0


@kernel
def _find_peak(spike: Array, favour_first_row: bool) -> tuple[int, float, float]:
    """The row, the fractional column and the value of the first large extreme of a ``spike`` (width, LENGTH)."""
    tallest = np.zeros(LENGTH)
    largest = 0.0
    for row in range(len(spike)):
        for column in range(LENGTH):
            tallest[column] = max(tallest[column], abs(spike[row, column]))
            largest = max(largest, tallest[column])
    for column in range(1, LENGTH - 1):
        threshold = FIRST_PEAK_SHARE * largest * _peak_factor(column)
        if tallest[column] >= max(threshold, max(tallest[column - 1], tallest[column + 1])):
            break

    row = 0
    height = abs(spike[0, column]) * (TAKEOVER_FACTOR if favour_first_row else 1.0)
    for other in range(1, len(spike)):
        if abs(spike[other, column]) > height:
            row = other
            height = abs(spike[other, column])

    # A parabola through three samples.
    sign = math.copysign(1.0, spike[row, column])
    left = sign * spike[row, column - 1]
    middle = sign * spike[row, column]
    right = sign * spike[row, column + 1]
    bend = max(2 * middle - left - right, max(abs(right - left), 1e-9))
    offset = (right - left) / 2 / bend
    return row, column + offset, sign * (middle + bend * offset * offset / 2)
