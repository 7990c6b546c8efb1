"""Parts a unit from a saved model's past, and brings a saved model's neuron into another learner."""

import numpy as np

from ..model import memory
from ..model.centring import centre_on_peak, reframe
from ..model.templates import change_noise_model, estimate_template, update_anchor
from ..motion.shifting import neighbourhood_after
from ..review.ids import add_unit
from ..state import LearnerState
from ..transform import WhiteningTransform
from ..units import MAX_UNITS_PER_NEIGHBOURHOOD, Unit
from .profiles import usual_level
from .saved import MIN_SPIKES, are_of_this_run, mean_of_this_run

#: An absent neuron is kept only while its neighbourhood has room for this many more units.
SPARE_UNITS = 8


def forget_saved_past(state: LearnerState, unit: Unit) -> None:
    """It is not the neuron that it began as, so it keeps only what this run has shown."""
    unit.adopted = False
    unit.match_confidence = np.nan
    are_new = are_of_this_run(state, unit)
    if are_new.all() or are_new.sum() < MIN_SPIKES:
        return
    stored = unit.stored[are_new]
    features = memory.deviations_of(unit)[are_new] + memory.template_features(unit)
    mean = mean_of_this_run(state, unit)
    unit.num_anchors = 0
    update_anchor(unit, mean, len(stored), unit.shift_um, stored["time_s"][-1])
    estimate_template(unit, state.transform)
    memory.set_deviations(unit, features - memory.template_features(unit), stored)
    unit.set_spike_times(unit.spike_times[unit.spike_times > state.began_s])


def restore_unit(state: LearnerState, source: LearnerState, saved: Unit, shift_um: float = 0.0) -> Unit | None:
    """A sleeping copy of one of the ``source``'s units, once the tissue has moved; or None, if there is no room."""
    units = state.units
    crowd = np.count_nonzero(units.column("neighbourhood") == saved.neighbourhood)
    if crowd + SPARE_UNITS >= MAX_UNITS_PER_NEIGHBOURHOOD or not units.has_room(saved.neighbourhood):
        return None
    unit = add_unit(state, saved.neighbourhood)
    key = int(unit.key)
    for ours, theirs in zip(units.arrays, saved.arrays):
        ours[unit.slot] = theirs[saved.slot]
    unit.key = key
    unit.asleep = unit.owner_id < 0
    unit.is_from_model = unit.asleep
    unit.match_confidence = np.nan
    unit.parent_id = -1
    unit.twin_id = -1
    _move_before(unit, min(state.began_s - source.clock_s, 0.0))

    # Its size in noise levels stays, whatever the two gains.
    gain = state.transform.noise.gain * usual_level(source.transform) / usual_level(state.transform)
    old = WhiteningTransform(source.transform.noise._replace(gain=gain), source.neighbourhoods)
    change_noise_model(unit, old, state.transform)
    if state.tracker is not None and shift_um:
        unit.shift_um += shift_um
        neighbourhood = neighbourhood_after(state.neighbourhoods, unit.peak_channel, shift_um, state.tracker.axis)
        reframe(unit, neighbourhood, 0, state.transform)
        before = memory.template_features(unit)
        estimate_template(unit, state.transform)
        units.arrays.offsets[unit.slot] += memory.template_features(unit) - before
    centre_on_peak(unit, state.transform, may_move=False)
    return unit


def _move_before(unit: Unit, step_s: float) -> None:
    """Its past must not lie in the future of a learner whose clock began anew."""
    for times_s in unit.anchors["time_s"], unit.stored["time_s"], unit.spike_times:
        times_s += step_s
    unit.born_s += step_s
    unit.reviewed_s += step_s
