"""A live run from a saved model gives the model's ids at once, and corrects them as the spikes come in."""

import numpy as np

from ...curation.reasons import QUALITIES, Reason
from ..neighbours import STEADY_UM
from ..review.ids import end_id, give_id
from ..state import LearnerState, UnitChange
from ..units import Unit
from .pairs import Profiles, compare
from .saved import are_of_this_run, likely_links, links_of, present_profiles
from .transfer import forget_saved_past

#: The links are first reviewed this far into a run, and then each time that it has doubled.
FIRST_REVIEW_S = 3.0
#: They are reviewed at least this often.
REVIEW_S = 120.0
#: A review is put off by at most this long.
MAX_DELAY_S = 30.0
#: After this long a link stands, since the neuron may have drifted from where the run began.
SETTLED_S = 120.0
#: A unit's id is changed only once it has fired this many spikes. A trigger may hang on it.
MIN_SPIKES = 50
#: There is no such wait once the model's being of this implant is less likely than this.
OTHER_IMPLANT = 0.01
#: The prior that the model is of this implant. It is high, since the first reviews have few spikes to go on.
SAME_IMPLANT_LIVE = 0.8
#: The warning of another implant waits this long. With fewer spikes, an implant that has only shifted looks like one.
WARNING_S = 10.0


def review_links(state: LearnerState, is_late: bool = False) -> float | None:
    """If that is due. On a whole probe it takes seconds, so a learner that ``is_late`` puts it off.

    Returns the log likelihood ratio for the model's being of this implant, if a review has measured it well.
    """
    if is_late and state.clock_s < state.links_due_s + MAX_DELAY_S:
        return None
    elapsed_s = state.clock_s - state.began_s
    if state.saved is None or elapsed_s < FIRST_REVIEW_S or state.clock_s < state.links_due_s:
        return None
    state.links_due_s = state.clock_s + min(elapsed_s, REVIEW_S)
    shown = [unit for unit in state.units if unit.unit_id >= 0 and unit.quality > QUALITIES.index("noise")]
    owners = {int(unit.unit_id): unit for unit in shown if not unit.is_from_model}
    present = present_profiles(state, [unit for unit in state.units if unit.reported_id in owners])
    if present is None:
        return 0.0 if elapsed_s >= WARNING_S else None
    comparison = compare(Profiles.of({"": state.saved}), Profiles.of({"": present}), SAME_IMPLANT_LIVE)
    links = links_of(state.saved, present, comparison, "")
    likely = likely_links(links)
    open_ids = [key for key in links if not _link_stands(state, owners[key])]
    min_spikes = 0 if comparison.same_implant < OTHER_IMPLANT else MIN_SPIKES
    ripe_ids = [key for key in open_ids if are_of_this_run(state, owners[key]).sum() >= min_spikes]

    for unit_id in open_ids:
        unit = owners[unit_id]
        unit.match_confidence = dict(links[unit_id]).get(unit_id, np.nan)
        if unit_id in ripe_ids and unit.match_confidence <= 0.5 and not unit.adopted:
            _give_new_id(state, unit)
    for unit_id in ripe_ids:
        if unit_id in likely and np.isnan(owners[unit_id].match_confidence):
            _try_saved_id(state, owners[unit_id], *likely[unit_id])
    return comparison.log_ratio if elapsed_s >= WARNING_S else None


def _link_stands(state: LearnerState, unit: Unit) -> bool:
    """What a unit has changed by while the learner followed it says nothing of which neuron it was at the start."""
    if not unit.match_confidence > 0.5:
        return False
    shifts_um = unit.stored["shift_um"][are_of_this_run(state, unit)]
    has_moved = len(shifts_um) and np.ptp(shifts_um) > STEADY_UM
    return bool(has_moved or state.clock_s - state.began_s >= SETTLED_S)


def _give_new_id(state: LearnerState, unit: Unit) -> None:
    verdict = unit.quality, unit.reason
    end_id(state, unit, "retirement")
    unit.former_id = -1
    unit.parent_id = -1
    give_id(state, unit)
    unit.quality, unit.reason = verdict
    forget_saved_past(state, unit)


def _try_saved_id(state: LearnerState, unit: Unit, saved_id: int, probability: float) -> None:
    """Unless another unit is firing under it. One that has slept since the run began gives way."""
    holders = [other for other in state.units if other.reported_id == saved_id and other.owner_id < 0]
    if any(not other.is_from_model or other.reason == Reason.MARKED for other in holders):
        return
    if all(other.unit_id < 0 for other in holders):
        state.changes.append(UnitChange("birth", saved_id, -1))
    for other in holders:
        unit.adopted = other.adopted
        state.tails.pop(other.key, None)
        state.probation.pop(other.key, None)
        state.units.remove(other)
    end_id(state, unit, "merge", saved_id)
    unit.unit_id = saved_id
    unit.match_confidence = probability
