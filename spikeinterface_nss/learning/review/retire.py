"""Whether a unit should go: it adds nothing to the score, or is two other spikes at once."""

from ...curation.reasons import Reason
from ..model.background import score_at_birth
from ..model.templates import RELIABLE_SHIFT_SHARE
from ..neighbours import RIVAL_UM, slots_near, stray_rate_hz
from ..state import LearnerState
from ..units import Unit
from .judging import is_faint
from .overlaps import is_needed

#: A template of less energy could match nothing.
MIN_ENERGY = 14.0
#: A unit that has been judged, and has more spikes than this, is no overlap of two others.
SECURE_SPIKES = 16


def should_retire(state: LearnerState, unit: Unit) -> bool:
    """This also brings the unit's ``stray_hz`` up to date, and gives a newborn unit its score."""
    is_shifted_far = unit.is_established and unit.shift_error > RELIABLE_SHIFT_SHARE * unit.energy
    if unit.twin_id >= 0 or unit.adopted or is_shifted_far:
        return False
    if unit.peak == 0 or unit.energy < MIN_ENERGY:
        return True

    unit.stray_hz = stray_rate_hz(state, unit)
    if unit.born_s == state.clock_s:
        keeps_hash_from_parent = unit.parent_id >= 0 and is_faint(unit)
        if not keeps_hash_from_parent:
            unit.score = score_at_birth(unit.signal_energy, unit.num_stored, unit.usual_rate_hz, unit.stray_hz)
    may_get_id_back = unit.unit_id < 0 and unit.is_established
    if unit.score < 0 and not may_get_id_back:
        return True
    return is_overlap(state, unit)


def is_overlap(state: LearnerState, unit: Unit) -> bool:
    if unit.is_part or (unit.reason != Reason.ON_TRIAL and unit.num_spikes > SECURE_SPIKES):
        return False
    rows = state.units.rows
    near = slots_near(state, unit, RIVAL_UM)
    others = near[~rows["asleep"][near] & (rows["reason"][near] != Reason.PART.value)]
    return not is_needed(unit, others, state.neighbourhoods)
