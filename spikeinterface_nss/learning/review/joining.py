"""Reports several units as one neuron. Each keeps its template, because one could not hold all of its spikes."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._kernels import Array
from ...curation.refractory import count_pairs, timing_odds
from ..motion.pulsation import alike_but_for_pulsation, template_positions
from ..neighbours import rivals_of, same_neuron, tail_distances, units_near
from ..state import LearnerState
from ..units import Unit
from .ids import give_id, report_with
from .judging import give_verdict, reassess
from .merge import CLOSE_DISTANCE
from .oversplits import MIN_MOTION_UM, OVERSPLIT_UM, UnitPair

#: Tissue that has not pulsated is looked at again after this long, or when the run has doubled.
PULSATION_CHECK_S = 60.0
#: Log odds from their spike times, at which two sets of templates are two neurons'. It allows one close pair.
TWO_NEURONS_ODDS = 3.5


def join_pulsating(state: LearnerState, also: Sequence[tuple[Unit, Unit]] = ()) -> None:
    """Join a neuron's templates for different phases of the tissue's pulsation; and then the pairs ``also``."""
    if state.takes_snippets or not state.noise or not state.transform.shift_model.can_shift:
        return
    units = [unit for unit in state.units if max(unit.unit_id, unit.owner_id) >= 0 and not unit.asleep]
    positions_um = template_positions(units, state.transform)
    state.is_pulsating = positions_um is not None
    if positions_um is None:
        state.pulsation_due_s = state.clock_s + min(state.clock_s, PULSATION_CHECK_S)
        alike = []
    else:
        state.pulsation_due_s = state.clock_s
        alike = alike_but_for_pulsation(units, positions_um, state.transform)

    joined: list[Unit] = []
    for pair in (*alike, *also):
        if _try_join(state, *pair):
            joined += pair
    affected = {own.slot: own for unit in joined for own in same_neuron(state, unit)}
    for unit in affected.values():
        unit.pulsates = True
        reassess(state, unit)
    for unit in state.units.where(state.units.column("pulsates")):
        give_verdict(state, unit)


def _try_join(state: LearnerState, unit: Unit, other: Unit) -> bool:
    first = min(same_neuron(state, unit), key=lambda own: own.seniority)
    second = min(same_neuron(state, other), key=lambda own: own.seniority)
    if first is second or (first.adopted and second.adopted) or min(first.unit_id, second.unit_id) < 0:
        return False
    if _fire_independently(same_neuron(state, first), same_neuron(state, second)):
        return False
    younger, older = sorted((first, second), key=lambda own: -own.reported_id)
    report_with(state, younger, older)
    return True


def rejoin_pulsating(state: LearnerState) -> None:
    """At the end of a recording. An early join rested on few spikes, and may have linked two neurons."""
    by_id = {unit.unit_id: unit for unit in state.units}
    seconds = [unit for unit in state.units if unit.pulsates and unit.owner_id >= 0 and not unit.adopted]
    pairs = [(unit, by_id[unit.owner_id]) for unit in seconds if unit.owner_id in by_id]
    first_new_id = state.next_id
    num_changes = len(state.changes)
    for unit, _ in pairs:
        give_id(state, unit)
    join_pulsating(state, pairs)

    # The user is not told of ids that came and went.
    passing_ids = set(range(first_new_id, state.next_id)) - set(state.units.column("unit_id").tolist())
    state.changes[num_changes:] = [one for one in state.changes[num_changes:] if one.unit_id not in passing_ids]


def release_if_other_neuron(state: LearnerState, unit: Unit) -> None:
    """A second template is on its own again once its spike times show another neuron."""
    if unit.owner_id < 0 or unit.adopted:
        return
    others = [other for other in same_neuron(state, unit) if other is not unit]
    if not others or _fire_independently([unit], others):
        unit.owner_id = -1
        unit.pulsates = False


def _fire_independently(first: list[Unit], second: list[Unit]) -> bool:
    close, expected, _ = count_pairs(_all_times(first), _all_times(second))
    return bool(timing_odds(close, expected) >= TWO_NEURONS_ODDS)


def _all_times(units: list[Unit]) -> Array:
    return np.sort(np.concatenate([unit.spike_times for unit in units]))


def join_oversplits(state: LearnerState, trains: dict[int, Array], motion_um: float, freq_min: float) -> dict[int, int]:
    """Given each id's spike times in a whole recording, and the distance over which the tissue ranged.

    The ``trains`` are joined too. Returns each id that ends, with the one that goes on.
    """
    joined = {}
    for pair in _near_pairs(state, trains):
        if _are_one(state, pair, motion_um, freq_min):
            gone_id = int(pair.unit.unit_id)
            kept_id = int(pair.other.unit_id)
            trains[kept_id] = np.sort(np.concatenate([trains[kept_id], trains.pop(gone_id)]))
            joined[gone_id] = kept_id
            report_with(state, pair.unit, pair.other)
            reassess(state, pair.other)
    return joined


def _near_pairs(state: LearnerState, trains: dict[int, Array]) -> Iterator[UnitPair]:
    """Each unit, with each older one near it that still has its id."""
    for unit in sorted(state.units, key=lambda unit: unit.unit_id):
        for other in units_near(state, unit, OVERSPLIT_UM):
            have_spikes = unit.unit_id in trains and other.unit_id in trains
            if have_spikes and other.unit_id < unit.unit_id and not unit.adopted:
                yield UnitPair(unit, other, trains[unit.unit_id], trains[other.unit_id], state.neighbourhoods)


def _are_one(state: LearnerState, pair: UnitPair, motion_um: float, freq_min: float) -> bool:
    is_on_wave = pair.differ_by_field_potential(state.transform, freq_min)
    if not (is_on_wave or pair.take_turns(motion_um) or pair.are_alike()):
        return False
    if any(tail_distances(state, pair.unit, pair.other)):
        return False
    # Two that are this close have had the split test. It counts their timing, but knows nothing of waves or motion.
    rivals = rivals_of(state, pair.unit)
    were_tested = pair.other.slot in rivals.rows[rivals.distances < CLOSE_DISTANCE]
    return not were_tested or is_on_wave or motion_um > MIN_MOTION_UM
