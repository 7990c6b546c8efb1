"""Questions about the units around a unit."""

import numpy as np

from .._kernels import Array
from .model.background import LIKE_STRAY_SHARE, STRAY_S
from .model.tails import tail_distance
from .state import LearnerState
from .units import Unit
from .update.rivals import Rivals, Templates, find_rivals

#: Units whose peak channels lie further apart are never mistaken for each other.
RIVAL_UM = 75.0
#: A tail is not shifted as the tissue moves, so after more motion than this it tells nothing.
STEADY_UM = 5.0


def slots_near(state: LearnerState, unit: Unit, radius_um: float) -> Array:
    """Of the other units that peak within this distance. In one neighbourhood, that is all of them."""
    slots = state.units.slots
    if not state.has_one_neighbourhood:
        slots = slots[_distances_um(state, unit) <= radius_um]
    return slots[slots != unit.slot]


def slots_beyond(state: LearnerState, unit: Unit, radius_um: float) -> Array:
    """Of the units that ``slots_near`` leaves out."""
    slots = state.units.slots
    return slots[:0] if state.has_one_neighbourhood else slots[_distances_um(state, unit) > radius_um]


def _distances_um(state: LearnerState, unit: Unit) -> Array:
    return state.transform.distances_um(unit.peak_channel)[state.units.column("peak_channel")]


def units_near(state: LearnerState, unit: Unit, radius_um: float) -> list[Unit]:
    return state.units.at(slots_near(state, unit, radius_um))


def rivals_of(state: LearnerState, unit: Unit) -> Rivals:
    """Each of the arrays has one row."""
    own = Templates.one(unit.template, unit.neighbourhood)
    others = Templates.of(state.units.arrays.templates, state.units.rows)
    return find_rivals(own, others, slots_near(state, unit, RIVAL_UM), state.neighbourhoods)


def same_neuron(state: LearnerState, unit: Unit) -> list[Unit]:
    """All units that are reported under its id, itself among them."""
    units = state.units
    return units.where(units.reported_ids()[units.slots] == unit.reported_id)


def stray_rate_hz(state: LearnerState, unit: Unit) -> float:
    """The rate at which its commoner rivals' spikes are badly peeled, and may pass for its own."""
    rates_hz = state.units.rows["usual_rate_hz"]
    rivals = rivals_of(state, unit).rows[0]
    commonest_hz = rates_hz[rivals[rivals >= 0]].max(initial=0.0)
    if commonest_hz <= unit.usual_rate_hz:
        return 0.0
    return float(LIKE_STRAY_SHARE * STRAY_S * rates_hz[slots_near(state, unit, RIVAL_UM)].sum() * commonest_hz)


def tail_distances(state: LearnerState, unit: Unit, other: Unit) -> tuple[float, float]:
    """In noise levels: how far each has a tail that the other lacks."""
    if np.ptp(unit.stored["shift_um"]) > STEADY_UM:
        return 0.0, 0.0
    own_tail = state.tails.get(unit.key)
    other_tail = state.tails.get(other.key)
    return (
        tail_distance(own_tail, other_tail, other.tail_due_count > 0, unit.energy),
        tail_distance(other_tail, own_tail, unit.tail_due_count > 0, other.energy),
    )
