"""Gives and takes the ids under which units are reported, and notes each change for the user."""

from ...curation.reasons import QUALITIES, Reason
from ..state import LearnerState, UnitChange
from ..units import Unit


def give_id(state: LearnerState, unit: Unit) -> None:
    """The id that it had before, or a new one."""
    if unit.former_id >= 0:
        unit.unit_id = unit.former_id
        unit.former_id = -1
        unit.parent_id = -1
    else:
        unit.unit_id = state.next_id
        state.next_id += 1
    unit.owner_id = -1
    unit.quality = QUALITIES.index("mua")
    unit.reason = Reason.UNJUDGED
    kind = "split" if unit.parent_id >= 0 else "birth"
    state.changes.append(UnitChange(kind, int(unit.unit_id), int(unit.parent_id)))


def call_noise(state: LearnerState, unit: Unit, reason: int) -> None:
    """The unit is no neuron, for this reason. It keeps its template, and gets its id back if the reason goes."""
    if unit.adopted:
        return
    if unit.unit_id >= 0:
        end_id(state, unit, "retirement")
        unit.former_id = unit.unit_id
        unit.unit_id = -1
    unit.owner_id = -1
    unit.quality = QUALITIES.index("noise")
    unit.reason = reason


def report_with(state: LearnerState, unit: Unit, owner: Unit) -> None:
    """The unit becomes a second template of the ``owner``'s neuron."""
    end_id(state, unit, "merge", owner.reported_id)
    unit.unit_id = -1
    unit.former_id = -1
    unit.owner_id = owner.reported_id
    unit.reason = Reason.UNJUDGED


def end_id(state: LearnerState, unit: Unit, kind: str, into_id: int = -1) -> None:
    """Announce that the unit's id ends. Its second templates pass to ``into_id``, or are on their own again."""
    if unit.unit_id < 0:
        return
    state.changes.append(UnitChange(kind, int(unit.unit_id), int(into_id)))
    for extra in state.units.where(state.units.column("owner_id") == unit.unit_id):
        extra.owner_id = into_id
        extra.quality = QUALITIES.index("noise")
        if into_id >= 0:
            extra.reason = Reason.UNJUDGED
        else:
            extra.reason = Reason.ON_TRIAL
            extra.pulsates = False


def add_unit(state: LearnerState, neighbourhood: int) -> Unit:
    """A blank unit, without an id."""
    unit = state.units.add(state.next_key)
    state.next_key += 1
    unit.neighbourhood = neighbourhood
    unit.born_s = state.clock_s
    unit.reviewed_s = state.clock_s
    return unit


def remove_unit(state: LearnerState, unit: Unit, kind: str = "retirement", into_id: int = -1) -> None:
    end_id(state, unit, kind, into_id)
    state.tails.pop(unit.key, None)
    state.units.remove(unit)
