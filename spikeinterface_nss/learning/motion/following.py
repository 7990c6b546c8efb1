"""Between the units and the tracker: their new spikes measure the motion, and the motion moves them all."""

import numpy as np

from ..._kernels import Array, kernel
from ...frontend.conditioner import Signal
from ...matching.bank import Bank
from ...matching.shapes import LENGTH
from ..model.centring import centre_on_peak, reframe
from ..state import LearnerState, UnitChange
from ..update.refresh import refresh_templates
from .jumps import Jump, find_jump
from .shifting import neighbourhood_after, shift_waveforms
from .tracking import MotionTracker

#: This share of a shifted template's error lies along its slope in depth, and so passes for motion.
SHIFT_ERROR_ALONG_SLOPE = 0.1
#: After a larger step, the old neighbourhood may no longer hold the peak.
NEIGHBOURHOOD_STEP_UM = 12.0


def measure_motion(state: LearnerState, tracker: MotionTracker, slots: Array, means: Array, counts: Array) -> None:
    """Correct the tracker by the ``means`` of so many new spikes of the units in ``slots``."""
    rows = state.units.rows[slots]
    templates = state.units.arrays.templates[slots]
    homes = np.ascontiguousarray(rows["neighbourhood"])
    model = state.transform.shift_model
    up = shift_waveforms(model, templates, homes, homes, np.full(len(slots), 0.5))
    down = shift_waveforms(model, templates, homes, homes, np.full(len(slots), -0.5))
    offsets_um, slope_energies = _offsets_along_slopes(means, templates, up - down)
    offsets_um = offsets_um + rows["template_shift_um"] - rows["shift_um"]
    noise = 1 / counts + 1 / rows["template_spikes"] + SHIFT_ERROR_ALONG_SLOPE * rows["shift_error"]
    tracker.observe(rows["peak_channel"], offsets_um, noise / slope_energies)


def move_units(state: LearnerState, tracker: MotionTracker, displacement_um: Array) -> None:
    """Move every unit, silent or not, to this displacement at the knots. Their templates have yet to follow."""
    units = state.units
    steps_um = tracker.at(units.column("peak_channel"), displacement_um - tracker.applied_um)
    tracker.applied_um = displacement_um
    units.rows["shift_um"][units.slots] += steps_um
    is_far = np.abs(steps_um) > NEIGHBOURHOOD_STEP_UM
    for unit, step_um in zip(units.where(is_far), steps_um[is_far]):
        neighbourhood = neighbourhood_after(state.neighbourhoods, unit.peak_channel, step_um, tracker.axis)
        reframe(unit, neighbourhood, 0, state.transform)
        centre_on_peak(unit, state.transform)


def detect_jump(state: LearnerState, signal: Signal, bank: Bank) -> Jump | None:
    """The first jump of the probe in a block that has yet to be learned."""
    if state.tracker is None:
        return None
    jump, state.usual_misfit = find_jump(signal, bank, state.transform, state.usual_misfit)
    return jump


def apply_jump(state: LearnerState, jump: Jump) -> None:
    """Move every unit as the tissue has jumped."""
    tracker = state.tracker
    assert tracker is not None
    steps_um = jump.at(tracker.knots_um, state.transform.shift_model)
    tracker.jump(steps_um)
    move_units(state, tracker, tracker.applied_um + steps_um)
    refresh_templates(state)
    state.unassigned = {}
    state.probation = {}
    state.jumped_at_s = state.clock_s
    state.changes.append(UnitChange("jump", -1, -1))


@kernel
def _offsets_along_slopes(means: Array, templates: Array, slopes: Array) -> tuple[Array, Array]:
    """How far each unit's mean spike lies along its template's slope in depth, in µm; and the energy of that slope.

    A change of size or of timing is no evidence of motion, so both are taken out of the slope first.
    """
    offsets_um = np.zeros(len(means))
    energies = np.zeros(len(means))
    for unit in range(len(means)):
        # The products of the template, its derivative in time, its slope and the residual, with the first three.
        sums = np.zeros((4, 3))
        for row in range(means.shape[1]):
            for t in range(1, LENGTH - 1):
                value = templates[unit, row, t]
                derivative = templates[unit, row, t + 1] - templates[unit, row, t - 1]
                values = (value, derivative, slopes[unit, row, t], means[unit, row, t] - value)
                for i in range(4):
                    for j in range(3):
                        sums[i, j] += values[i] * values[j]
        energy = sums[2, 2]
        product = sums[3, 2]
        for i in range(2):
            energy -= sums[2, i] ** 2 / (sums[i, i] + 1e-9)
            product -= sums[2, i] * sums[3, i] / (sums[i, i] + 1e-9)
        energies[unit] = max(energy, 1e-9)
        offsets_um[unit] = product / energies[unit]
    return offsets_um, energies
