"""Splits a unit whose stored spikes are those of two neurons."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ...matching.shapes import AMPLITUDE_PRECISION
from ..model import memory
from ..model.centring import centre_on_peak
from ..model.split_test import DRIFT_STEP, DRIFT_VARIANCES, MIN_SPIKES, SplitResult, SplitTest, Variation, mean_paths
from ..model.templates import estimate_template
from ..motion.pulsation import differ_by_a_shift
from ..state import LearnerState, SplitRecord
from ..units import Unit
from ..update.confusion import tally_confusion
from ..update.rates import cost_of
from .ids import add_unit, remove_unit
from .retire import should_retire

#: Outside the stored components, each half keeps the parent's waveform. So its template counts for this many spikes.
MAX_SPLIT_WEIGHT = 32.0
#: A unit that loses or gains under this share of its spikes keeps its template and its tally.
MINOR_SHARE = 0.1
#: A smaller share of another neuron's spikes changes no verdict.
NEGLIGIBLE_SHARE = 0.01


class Proposal(NamedTuple):
    """The best split of a unit as it was, and how the unit varies as one neuron."""

    num_stored: int
    template: Array
    variation: Variation
    result: SplitResult

    def holds_for(self, unit: Unit) -> bool:
        """It does not once the unit has been merged."""
        return self.num_stored == unit.num_stored and np.array_equal(self.template, unit.template)


def propose_split(state: LearnerState, unit: Unit) -> Proposal | None:
    """This changes nothing, so that many units can be tested at once."""
    test = None if unit.is_part else _fit_as_one(state, unit)
    if test is None:
        return None
    return Proposal(unit.num_stored, unit.template.copy(), test.variation(), test.best_split())


def try_split(state: LearnerState, unit: Unit, proposal: Proposal | None = None) -> None:
    """Split off neurons until the unit, and each of them, is one. An earlier ``proposal`` only saves time."""
    if proposal is None or not proposal.holds_for(unit):
        proposal = propose_split(state, unit)
    if proposal is None or unit.is_part:
        return
    _note_variation(unit, proposal.variation)
    if not state.units.has_room(unit.neighbourhood):
        return
    result = proposal.result
    unit.hidden_share = result.hidden_share(state.min_separation)

    if result.is_two(state.min_separation) and not unit.adopted:
        child = split_unit(state, unit, result)
        if should_retire(state, child):
            remove_unit(state, child)
        else:
            try_split(state, child)
        try_split(state, unit)
        return
    may_be_pulsation = state.is_pulsating and unit.hidden_share > NEGLIGIBLE_SHARE
    if may_be_pulsation and differ_by_a_shift(unit, result.p_second, state.transform):
        unit.hidden_share = 0


def learn_variation(state: LearnerState, unit: Unit) -> None:
    """Fit the unit's spikes as one neuron, and note how they vary and drift."""
    test = _fit_as_one(state, unit)
    if test is not None:
        _note_variation(unit, test.variation())


def _note_variation(unit: Unit, variation: Variation) -> None:
    unit.amplitude_precision = 1 / max(variation.size, 1 / AMPLITUDE_PRECISION)
    unit.width_variance = variation.width
    unit.place_variance = variation.place
    unit.drift_variance = variation.drift


def _fit_as_one(state: LearnerState, unit: Unit) -> SplitTest | None:
    """None if it has too few spikes."""
    if unit.num_stored <= 2 * MIN_SPIKES:
        return None
    drift_variances = np.array([unit.drift_variance])
    if unit.num_stored > 4 * MIN_SPIKES:  # then it may move to the next speed of drift
        steps_away = np.abs(np.log(DRIFT_VARIANCES / unit.drift_variance)) / np.log(DRIFT_STEP)
        drift_variances = DRIFT_VARIANCES[steps_away < 1.5]
    return SplitTest(
        memory.deviations_of(unit),
        unit.stored,
        unit.components @ unit.template,
        drift_variances,
        state.feature_whitening,
        state.sees_short_intervals,
    )


def split_unit(state: LearnerState, unit: Unit, result: SplitResult) -> Unit:
    """The unit keeps its id and the greater part of its spikes. Returns a new unit, which gets the rest."""
    if result.p_second.mean() > 0.5:
        result = result._replace(p_second=1 - result.p_second, shares=1 - result.shares)
    deviations = memory.deviations_of(unit)
    stored = unit.stored.copy()
    times_s = stored["time_s"]
    whole_template = unit.template.copy()
    whole_path, parent_path, child_path = mean_paths(deviations, stored, unit.energy, result)
    to_child = result.p_second > memory.even_draws(len(stored))  # in proportion to the posterior
    is_major = to_child.mean() > MINOR_SHARE

    child = add_unit(state, unit.neighbourhood)
    child.parent_id = unit.unit_id
    child.shift_um = unit.shift_um
    child.duration = unit.duration
    child.late_excess = unit.late_excess
    child.awake_s = unit.awake_s
    child.components[:] = unit.components

    # The templates.
    nearest_anchor = np.abs(unit.anchors["shift_um"] - unit.shift_um).argmin()
    max_weight = float(unit.anchors["weight"][nearest_anchor])
    if deviations.shape[1] < len(whole_template):
        max_weight = min(max_weight, MAX_SPLIT_WEIGHT)
    if is_major:
        _restart(state, unit, whole_template, parent_path[~to_child][-1], times_s[~to_child], max_weight)
    _restart(state, child, whole_template, child_path[to_child][-1], times_s[to_child], max_weight)

    # The spikes and the rates.
    rate_hz = unit.rate_hz
    usual_rate_hz = unit.usual_rate_hz
    for half, is_own, shares in (unit, ~to_child, 1 - result.shares), (child, to_child, result.shares):
        template_change = memory.template_features(half, whole_template - half.template)
        memory.set_deviations(half, deviations[is_own] + template_change, stored[is_own])
        half.rate_hz = rate_hz * shares[-1]
        half.usual_rate_hz = usual_rate_hz * shares[is_own].mean()
        half.hidden_share = 0
    child.set_spike_times(times_s[to_child])
    unit.set_spike_times(unit.spike_times[~np.isin(unit.spike_times, times_s[to_child])])
    if is_major or not unit.num_times:
        unit.set_spike_times(times_s[~to_child])
    child.cost = cost_of(child.rate_hz)

    rival_slots = np.tile([unit.slot, child.slot], (len(stored), 1))
    tally_confusion(
        state.units.rows, state.units.reported_ids(), rival_slots, np.c_[1 - result.p_second, result.p_second]
    )
    state.lineage.append(
        SplitRecord(
            keys=(unit.key, child.key),
            neighbourhood=unit.neighbourhood,
            components=unit.components.copy(),
            times_s=times_s,
            child_shares=result.shares,
            offsets=(parent_path - whole_path, child_path - whole_path),
        )
    )
    for half in unit, child:
        centre_on_peak(half, state.transform, may_move=not state.takes_snippets)
    return child


def _restart(
    state: LearnerState, half: Unit, whole_template: Array, deviation: Array, times_s: Array, max_weight: float
) -> None:
    """Give one half a fresh tally, and one anchor: the whole's template, changed by the half's mean ``deviation``."""
    count = len(times_s)
    half.tally = 0
    half.tally["spikes"] = count
    half.num_anchors = 1
    half.anchors[0] = half.neighbourhood, half.shift_um, times_s[-1], min(count, max_weight), 1 / count
    half.arrays.means[half.slot, 0] = whole_template + memory.on_channels(half.components, deviation)
    estimate_template(half, state.transform)
