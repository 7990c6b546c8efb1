"""Merges two units whose stored spikes are those of one neuron."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...matching.shapes import advance
from ..model import memory
from ..model.centring import centre_on_peak
from ..model.split_test import MIN_SEPARATION, SplitResult, SplitTest
from ..model.templates import estimate_template, update_anchor
from ..neighbours import rivals_of, tail_distances
from ..state import LearnerState, MergeRecord
from ..units import SETTLED_SPIKES, Unit
from ..update.confusion import forget_confusion, tally_confusion
from ..update.m_step import fatigue_at
from .ids import give_id, remove_unit
from .split import MINOR_SHARE

#: Templates within this squared distance may be one neuron's.
CANDIDATE_DISTANCE = 16.0
#: This share of their energy is added to that.
CANDIDATE_SHARE = 0.06
#: Within this, one unit may be the outliers of the other, which only the true proportions of their spikes show.
CLOSE_DISTANCE = 12.0
#: Within this, only a tail tells two kinds of spike apart for sure.
TWIN_DISTANCE = 64.0
#: In a merged template, a unit counts for its spikes within this time of the newest.
RECENT_S = 60.0


def try_merge(state: LearnerState, unit: Unit, is_newborn: bool = False) -> bool:
    """Merge the unit with a rival, if one neuron scores as well as two. A newborn unit is only removed.

    Returns whether that happened. If not, the unit's ``separation`` and ``twin_id`` are up to date.
    """
    unit.twin_id = -1
    unit.separation = np.inf
    rivals = rivals_of(state, unit)
    for slot, lag, distance in zip(rivals.rows[0].tolist(), rivals.lags[0].tolist(), rivals.distances[0].tolist()):
        if slot < 0:
            break
        other = state.units[slot]
        distance = max(distance - unit.noise_energy - other.noise_energy, 0.0)
        by_tails = tail_distances(state, unit, other)
        if distance < TWIN_DISTANCE and by_tails[0] and unit.twin_id < 0:
            unit.twin_id = other.unit_id

        if _is_candidate(unit, other, distance) and not any(by_tails):
            result = compare_units(state, unit, other, lag, in_proportion=distance < CLOSE_DISTANCE)
            if not result.is_two(MIN_SEPARATION, have_ids=unit.has_had_id and other.has_had_id):
                if is_newborn:
                    remove_unit(state, unit)
                else:
                    merge_units(state, unit, other, lag)
                return True

        if other.reported_id != unit.reported_id:
            unit.separation = min(unit.separation, float(np.hypot(distance**0.5, max(by_tails))))
    return False


def _is_candidate(unit: Unit, other: Unit, distance: float) -> bool:
    if other.asleep or (unit.adopted and other.adopted):
        return False
    if distance >= CANDIDATE_DISTANCE + CANDIDATE_SHARE * min(unit.energy, other.energy):
        return False
    if min(unit.num_spikes, other.num_spikes) > SETTLED_SPIKES:  # they were compared before, or have drifted close
        return bool(distance < CLOSE_DISTANCE + CANDIDATE_SHARE / 3 * unit.energy)
    return True


def compare_units(state: LearnerState, unit: Unit, other: Unit, lag: int, in_proportion: bool = False) -> SplitResult:
    """The split test, on the spikes of both; with ``in_proportion``, in the shares in which they were fired."""
    if other.template_spikes > unit.template_spikes:  # a young template holds its spikes' noise, and would part them
        return compare_units(state, other, unit, -lag, in_proportion)
    deviations, stored, is_others = _joint_spikes(state, unit, other, lag)
    kept = memory.thinned_alike(stored, is_others) if in_proportion else slice(None)
    test = SplitTest(
        deviations[kept],
        stored[kept],
        unit.components @ unit.template,
        np.array([max(unit.drift_variance, other.drift_variance)]),
        state.feature_whitening,
        state.sees_short_intervals,
    )
    return test.fit_two(is_others[kept], rounds=2)


class _JointSpikes(NamedTuple):
    """Of two units, in order of time."""

    deviations: Array  # from the first's template
    stored: Array
    is_others: Array


def _joint_spikes(state: LearnerState, unit: Unit, other: Unit, lag: int) -> _JointSpikes:
    """The first's template, advanced by ``lag``, lines up with the other's."""
    neighbourhoods = state.neighbourhoods
    other_template = advance(neighbourhoods.moved(other.template, other.neighbourhood, unit.neighbourhood), -lag)
    others = memory.reframed_deviations(other, neighbourhoods, unit.neighbourhood, unit.components, -lag)
    others = others + memory.template_features(unit, other_template - unit.template)
    deviations = np.concatenate([memory.deviations_of(unit), others])

    num_own = unit.num_stored
    stored = np.concatenate([unit.stored, other.stored])
    stored["shift_um"][num_own:] += unit.shift_um - other.shift_um
    stored["fatigue"][:num_own] += fatigue_at(unit.stored["time_s"], other.stored)
    stored["fatigue"][num_own:] += fatigue_at(other.stored["time_s"], unit.stored)
    order = np.argsort(stored["time_s"], kind="stable")
    return _JointSpikes(deviations[order], stored[order], order >= num_own)


def merge_units(state: LearnerState, gone: Unit, kept: Unit, lag: int, jump_variance: float = 0.0) -> Unit:
    """Returns the one that lives on, which is the one whose id is older.

    ``jump_variance`` is the share of its energy by which the neuron may have changed in a silence between the two.
    """
    if gone.seniority < kept.seniority and gone.adopted >= kept.adopted:
        gone, kept = kept, gone
        lag = -lag
    deviations, stored, is_gones = _joint_spikes(state, kept, gone, -lag)
    stored["jump_variance"][np.argmax(is_gones != is_gones[0])] += jump_variance

    old_template = kept.template.copy()
    _absorb_template(state, kept, gone, lag)
    memory.set_deviations(kept, deviations + memory.template_features(kept, old_template - kept.template), stored)
    kept.set_spike_times(np.sort(np.concatenate([kept.spike_times, gone.spike_times])))

    if not jump_variance and gone.num_spikes > MINOR_SHARE * kept.num_spikes:
        # What they took from each other no longer counts.
        forget_confusion(kept.tally)
        slots = np.full((len(stored), 1), kept.slot)
        tally_confusion(state.units.rows, state.units.reported_ids(), slots, np.ones((len(stored), 1)))
    kept.rate_hz += gone.rate_hz
    kept.num_spikes += gone.num_spikes
    kept.usual_rate_hz = max(kept.usual_rate_hz, gone.usual_rate_hz)
    kept.score = max(kept.score, gone.score)
    kept.pulsates |= gone.pulsates
    kept.asleep &= gone.asleep
    kept.is_from_model = False
    centre_on_peak(kept, state.transform, may_move=not state.takes_snippets)

    state.lineage.append(MergeRecord(gone.key, kept.key))
    is_reported = max(kept.unit_id, kept.owner_id) >= 0
    if gone.unit_id >= 0 and not is_reported and not kept.adopted:
        give_id(state, kept)
    remove_unit(state, gone, "merge", max(kept.unit_id, kept.owner_id))
    return kept


def _absorb_template(state: LearnerState, kept: Unit, gone: Unit, lag: int) -> None:
    neighbourhoods = state.neighbourhoods
    mean = advance(neighbourhoods.moved(gone.template, gone.neighbourhood, kept.neighbourhood), lag)
    lacking = ~np.isin(neighbourhoods.channels[kept.neighbourhood], neighbourhoods.channels[gone.neighbourhood])
    mean[lacking] = kept.template[lacking]
    newest_s = max(gone.stored["time_s"][-1], kept.stored["time_s"][-1])
    since_s = max(newest_s - RECENT_S, gone.stored["time_s"][0])
    weight = min(gone.template_spikes, 1.0 + np.count_nonzero(gone.stored["time_s"] > since_s))
    unchanged = int(np.count_nonzero(kept.stored["time_s"] > since_s))
    update_anchor(kept, mean, weight, kept.shift_um, newest_s, unchanged)
    estimate_template(kept, state.transform)
