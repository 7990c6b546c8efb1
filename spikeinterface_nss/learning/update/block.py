"""Updates the existing units with one block's matches: extraction, the E-step, and the M-step."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from ..._kernels import Array
from ..._kernels.threads import together
from ...curation.reasons import ARTEFACTS, Reason
from ...frontend.conditioner import TICK, Signal
from ...matching.scanner import LEFT_OUT, Evidence
from ...matching.shapes import LENGTH, PHASES
from ...parameters import Settings
from ..model import background
from ..model.feature_noise import updated_feature_noise, whitening_of
from ..model.tails import JUDGED_SPIKES, TAIL_MEMORY_SPIKES, TAILED_UNIT_ENERGY, Tail, lack_tail
from ..model.templates import update_anchors
from ..motion.following import measure_motion, move_units
from ..motion.tracking import MotionTracker
from ..state import LearnerState, NewEvents
from ..units import SETTLED_SPIKES, Unit
from ..waveforms import Waveforms
from .confusion import tally_confusion
from .e_step import Assignments, assign_spikes
from .extraction import EntryKinds, TimeOf, extract_spikes
from .m_step import add_spikes, weighted_means
from .rates import update_rates
from .refresh import refresh_templates
from .rivals import Rivals, Templates, find_rivals
from .unassigned import find_unassigned, runs_of

#: A bundle of wires keeps this many unassigned events.
BUNDLE_UNASSIGNED = 256
#: A neighbourhood of a probe has few neurons of its own, and keeps this many.
PROBE_UNASSIGNED = 48
#: This many matches of a unit that is asleep are judged together, before they may wake it.
PROBATION_SPIKES = 10


def update_units(
    state: LearnerState,
    evidence: Evidence,
    time_of: TimeOf,
    settings: Settings,
    lead_s: float,
    threads: int,
    store: Callable[[], None],
) -> None:
    """The bank of the ``evidence`` may be an earlier one, of the same noise model. The clock is at the block's end.

    The templates are left for where the tissue will be ``lead_s`` later. ``store`` may read the evidence's
    cleanly cut waveforms.
    """
    units = state.units
    start_s = float(time_of(np.zeros(1, np.int64))[0])
    is_continuous = not (evidence.ticks == LEFT_OUT).mean() > 0.5  # as a strip of snippets is not
    tracker = state.tracker if settings.motion and is_continuous else None
    state.lineage = []

    # Find which of today's units each entry of that bank stands for.
    matched = Templates.of(evidence.bank.templates, evidence.bank.entries)
    present = Templates.of(units.arrays.templates, units.rows)
    rivals = find_rivals(matched, present, units.slots, state.neighbourhoods, threads)

    kinds = _entry_kinds(state, matched, rivals, is_continuous)
    extracted = extract_spikes(evidence, time_of, kinds, threads)
    for entry, stretches in extracted.tails.items():
        _update_tail(state, units[rivals.rows[entry, 0]], stretches)

    def learn_from_spikes() -> None:
        assignments = assign_spikes(
            evidence.matches,
            evidence.waveforms,
            matched.neighbourhoods,
            rivals,
            present.values,
            units.rows,
            state.neighbourhoods,
            extracted.spikes["time_s"],
            threads,
        )
        rival_slots = rivals.rows[evidence.matches["unit"]]
        counts = _m_step(state, extracted.spikes, assignments, rival_slots, start_s, tracker, threads)
        _update_rates_and_scores(state, rivals, counts, state.clock_s - start_s)
        if tracker:
            move_units(state, tracker, tracker.expected(state.clock_s + lead_s))
        refresh_templates(state, threads)

    def search_residual() -> dict[int, Waveforms]:
        if is_continuous:
            state.feature_noise = updated_feature_noise(state.feature_noise, evidence)
            state.feature_whitening = whitening_of(state.feature_noise)
        return find_unassigned(evidence, extracted.fitted, settings.detect_threshold, time_of)

    # All three only read the evidence. The first alone changes the units, and the second the feature noise.
    _, unassigned, _ = together([learn_from_spikes, search_residual, store], threads)
    _keep_unassigned(state, unassigned, tracker)


def without_twins_spikes(state: LearnerState, signal: Signal, evidence: Evidence) -> Evidence:
    """A unit that has a twin matches the twin's spikes too. Those lack its tail, and must not update it."""
    column = state.units.column
    ids = column("unit_id")[(column("twin_id") >= 0) & (column("unit_id") >= 0)]
    if not len(ids):
        return evidence
    for entry in np.flatnonzero(np.isin(evidence.bank.entries["unit_id"], ids)).tolist():
        is_own = evidence.matches["unit"] == entry
        starts = evidence.matches["place"][is_own] / PHASES - evidence.start * TICK
        is_kept = ~is_own
        is_kept[is_own] = ~lack_tail(signal, evidence.bank, entry, starts)
        evidence = evidence._replace(matches=evidence.matches[is_kept], waveforms=evidence.waveforms[is_kept])
    return evidence


def _entry_kinds(state: LearnerState, matched: Templates, rivals: Rivals, is_continuous: bool) -> EntryKinds:
    rows = state.units.rows[rivals.rows[:, 0]]
    is_part = rows["reason"] == Reason.PART
    is_unmoved = (rows["key"] >= 0) & (rows["neighbourhood"] == matched.neighbourhoods) & (rivals.lags[:, 0] == 0)
    may_have_tail = (rows["energy"] > TAILED_UNIT_ENERGY) & (rows["duration"] == LENGTH) & ~is_part & ~rows["asleep"]
    is_due = (rows["num_spikes"] >= rows["tail_due_count"]) | (rows["owner_id"] >= 0)
    wants_tail = is_unmoved & may_have_tail & is_due & is_continuous
    is_settled = (rows["num_spikes"] > SETTLED_SPIKES) & (rows["unit_id"] >= 0) & ~rows["pulsates"]
    return EntryKinds(is_part, np.isin(rows["reason"], ARTEFACTS), wants_tail, is_settled)


def _update_rates_and_scores(state: LearnerState, rivals: Rivals, counts: Array, duration_s: float) -> None:
    """For the block's duration. A unit that is newer than the bank had no chance to fire, and is left alone."""
    units = state.units
    in_bank = units.slots[np.isin(units.slots, rivals.rows)]
    state.block_counts = dict(zip(units.rows["key"][in_bank].tolist(), counts[in_bank].tolist()))
    update_rates(units, in_bank, counts[in_bank], max(duration_s, 1e-3))
    background.charge_for_time(units.rows, in_bank, duration_s)


def _m_step(
    state: LearnerState,
    spikes: Array,
    assignments: Assignments,
    rival_slots: Array,
    start_s: float,
    tracker: MotionTracker | None,
    threads: int,
) -> Array:
    """Returns each slot's count of spikes that cannot be hash."""
    units = state.units
    rows = units.rows
    is_assigned = assignments.rows >= 0
    if not is_assigned.any():
        return np.zeros(len(rows), np.int64)
    slots = np.where(is_assigned, assignments.rows, assignments.rows.max())  # the others get no weight
    spikes["is_spike"] &= is_assigned
    spikes["weight"] *= is_assigned
    add_spikes(units.arrays, slots, spikes, assignments.sizes, assignments.waveforms, threads)

    # The tallies and the scores.
    is_spike = spikes["is_spike"]
    ids = np.where(rows["twin_id"] >= 0, rows["twin_id"], units.reported_ids())
    tally_confusion(rows, ids, rival_slots[is_spike], assignments.chances[is_spike])
    sizes = assignments.sizes[is_spike] * np.sqrt(rows["energy"][slots[is_spike]])
    background.add_to_scores(rows, rival_slots[is_spike], assignments.chances[is_spike], sizes)

    # The motion and the anchors.
    fired, groups = np.unique(slots, return_inverse=True)
    means, weights, times_s = weighted_means(groups, spikes, assignments.waveforms, len(fired))
    shifts_um = rows["shift_um"][fired]
    asleep = rows["asleep"][fired]
    if tracker:
        tracker.predict((start_s + state.clock_s) / 2)
        is_trusted = (weights > 0) & (rows["unit_id"][fired] >= 0) & (~asleep | rows["is_from_model"][fired])
        measure_motion(state, tracker, fired[is_trusted], means[is_trusted], weights[is_trusted])
        shifts_um = shifts_um + tracker.beyond_templates(rows["peak_channel"][fired], times_s)
    awake = (weights > 0) & ~asleep
    update_anchors(units.arrays, fired[awake], means[awake], weights[awake], shifts_um[awake], times_s[awake], 0.0)

    _keep_on_probation(state, slots, spikes, assignments.waveforms)
    return np.bincount(slots[is_spike & spikes["is_sure"]], minlength=len(rows))


def _keep_on_probation(state: LearnerState, slots: Array, spikes: Array, waveforms: Array) -> None:
    """The matches of a unit that is asleep are set aside, since they may be another neuron's."""
    order, runs = runs_of(slots, state.units.rows["asleep"][slots] & (spikes["weight"] > 0))
    for slot, run in runs.items():
        unit = state.units[slot]
        own = order[run]
        new = Waveforms.of(waveforms[own], spikes["time_s"][own], unit.shift_um)
        state.probation[unit.key] = new.appended_to(state.probation.get(unit.key), max(PROBATION_SPIKES, len(own)))


def _keep_unassigned(state: LearnerState, unassigned: dict[int, Waveforms], tracker: MotionTracker | None) -> None:
    """Add each neighbourhood's new events to its earlier ones, with the tissue's displacement at their times."""
    shifts_um = [0.0] * len(unassigned)
    if tracker and unassigned:
        channels = state.neighbourhoods.channels[list(unassigned), 0]
        shifts_um = tracker.at(channels, tracker.applied_um).tolist()
        counts = [events.count for events in unassigned.values()]
        times_s = np.concatenate([events.times_s for events in unassigned.values()])
        at_events_um = np.repeat(shifts_um, counts) + tracker.beyond_templates(np.repeat(channels, counts), times_s)
        for events, end in zip(unassigned.values(), accumulate(counts)):
            events.shifts_um[:] = at_events_um[end - events.count : end]

    capacity = BUNDLE_UNASSIGNED if state.has_one_neighbourhood else PROBE_UNASSIGNED
    for (neighbourhood, events), shift_um in zip(unassigned.items(), shifts_um):
        state.unassigned[neighbourhood] = events.appended_to(state.unassigned.get(neighbourhood), capacity)
        state.new_events[neighbourhood] = NewEvents(events.count, shift_um)


def _update_tail(state: LearnerState, unit: Unit, stretches: Array) -> None:
    tail = state.tails.get(unit.key)
    if tail is None or tail.neighbourhood != unit.neighbourhood:
        tail = Tail.empty(unit.neighbourhood, stretches.shape[1])
    tail = tail.updated(stretches)
    state.tails[unit.key] = tail
    if tail.num_spikes >= 3 * JUDGED_SPIKES and tail.template is None:  # it has none, so look again much later
        del state.tails[unit.key]
        unit.tail_due_count = 4 * unit.num_spikes
    elif tail.num_spikes >= TAIL_MEMORY_SPIKES:
        unit.tail_due_count = unit.num_spikes + 2 * TAIL_MEMORY_SPIKES
