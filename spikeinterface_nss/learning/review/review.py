"""Which units are reviewed when, and the order of the moves in a review. Start reading this folder here."""

import math
import time
from functools import partial

import numpy as np

from ..._kernels.threads import share
from ...curation.reasons import QUALITIES, Reason
from ...parameters import Settings
from ..bank import update_priors
from ..model.tails import duration_of
from ..model.templates import estimate_template
from ..state import LearnerState
from ..units import BUNDLE_STORED_SPIKES, ESTABLISHED_SPIKES, Unit
from ..update.refresh import recentre
from .births import try_births
from .identity import try_reidentify
from .ids import call_noise, give_id, remove_unit
from .joining import join_pulsating, rejoin_pulsating, release_if_other_neuron
from .judging import assess_artefact, give_verdict, is_faint, judge_unit, reassess
from .merge import try_merge
from .retire import is_overlap, should_retire
from .split import Proposal, learn_variation, propose_split, try_split

#: On a bundle of wires, a unit is reviewed again once its count of spikes has grown by this share.
BUNDLE_REVIEW_GROWTH = 0.7
#: On a probe, neurons are easier to tell apart, and it waits for this share.
PROBE_REVIEW_GROWTH = 1.5
#: It needs at least this many new spikes.
MIN_NEW_SPIKES = 6
#: Live on a bundle, it needs at most this many, since a new neuron may be hiding in an old unit.
LIVE_MAX_NEW_SPIKES = 64
#: A unit that is taken for noise waits this many times as long.
NOISE_PATIENCE = 3.0
#: Every unit is reviewed at least this often.
REVIEW_S = 120.0
#: Live, a block has time for this many reviews, even on a whole probe. Those that are longest due go first.
MAX_LIVE_REVIEWS = 130
#: At the end, a split is tried again if this share of the stored spikes is new. Fewer would give the same answer.
FINAL_SPLIT_GROWTH = 1 / 3
#: Before a deadline, this long is kept for births; or half the time, if that is less. A live learner's deadline lies
#: this long after its update is due, so nothing is cut short while it is on time.
BIRTHS_S = 0.75


def review_units(state: LearnerState, settings: Settings, is_live: bool = False, seconds: float = math.inf) -> None:
    """The pass that follows each block: review the units that are due, and look for new ones.

    What has not been begun within so many ``seconds`` comes first in the next pass. Some of them are kept for births.
    """
    began = time.monotonic()
    threads = 1 if is_live else settings.num_threads
    due = _due_units(state, is_live)
    if state.is_behind:
        due.sort(key=lambda unit: unit.reviewed_s)
    reviews_deadline = began + max(seconds - BIRTHS_S, seconds / 2)
    _review_together(state, due, settings, threads, reviews_deadline, is_live)
    state.is_behind = time.monotonic() > reviews_deadline
    try_births(state, threads, began + seconds)
    if settings.motion and state.clock_s >= state.pulsation_due_s:
        join_pulsating(state)
    update_priors(state)


def _review_together(
    state: LearnerState, units: list[Unit], settings: Settings, threads: int, deadline: float, is_live: bool
) -> None:
    """Their splits are proposed at once, and then they are reviewed in order. So no result depends on the threads."""
    awake = [unit for unit in units if not unit.asleep]
    for unit in awake:
        _bring_up_to_date(state, unit)
    proposals = {}
    if threads > 1:
        proposals = dict(zip(awake, share(partial(propose_split, state), awake, threads)))
    for unit in units:
        _make_moves(state, unit, settings, proposals.get(unit), is_live=is_live)
        if time.monotonic() > deadline:
            break


def review_unit(state: LearnerState, unit: Unit, settings: Settings, is_last: bool = False) -> None:
    """Merge it, retire it or split it, and then judge it.

    With ``is_last`` it is not split, and it is judged as it stands, since it gets no further review.
    """
    if unit in state.units and not unit.asleep:
        _bring_up_to_date(state, unit)
    _make_moves(state, unit, settings, None, is_last=is_last)


def _bring_up_to_date(state: LearnerState, unit: Unit) -> None:
    duration = duration_of(unit)
    if unit.num_spikes > unit.template_count or duration != unit.duration:
        unit.duration = duration
        estimate_template(unit, state.transform)
    recentre(state, unit)


def _make_moves(
    state: LearnerState,
    unit: Unit,
    settings: Settings,
    proposal: Proposal | None,
    is_last: bool = False,
    is_live: bool = False,
) -> None:
    if unit not in state.units:  # an earlier review has merged it
        return
    if unit.asleep:
        _mark_reviewed(state, unit)
        give_verdict(state, unit)
        return

    if try_reidentify(state, unit) or try_merge(state, unit):
        return  # and it stays due
    _mark_reviewed(state, unit)
    if should_retire(state, unit):
        remove_unit(state, unit)
        return
    if not is_last:
        try_split(state, unit, proposal)
    release_if_other_neuron(state, unit)
    judge_unit(state, unit, settings, is_last, is_live)


def split_due_units(state: LearnerState) -> None:
    """As ``review_units``, but with no other move than the split."""
    for unit in _due_units(state, is_live=False):
        _mark_reviewed(state, unit)
        if not unit.asleep:
            try_split(state, unit)
    update_priors(state)


def finish_units(state: LearnerState, settings: Settings) -> None:
    """Settle every unit now, because no more signal will come."""
    state.lineage = []
    for unit in state.units:
        has_few_new_spikes = unit.num_spikes - unit.reviewed_count < FINAL_SPLIT_GROWTH * unit.num_stored
        review_unit(state, unit, settings, is_last=has_few_new_spikes and unit.unit_id >= 0)
    for unit in state.units:
        is_on_trial = unit.unit_id < 0 and not unit.is_part
        if is_on_trial or unit.born_s == state.clock_s:
            review_unit(state, unit, settings, is_last=True)
    for unit in state.units:  # the score has had no time to retire one that only takes a rival's spikes
        is_failed_split = unit.reason == Reason.HASH and unit.parent_id >= 0 and not is_faint(unit)
        if is_failed_split and unit.tally["lost_to_rivals"] > unit.tally["lost_to_noise"]:
            remove_unit(state, unit)
    if settings.motion:
        rejoin_pulsating(state)
    update_priors(state)


def assess_units(state: LearnerState, settings: Settings) -> None:
    """Judge every unit as it stands, and neither split nor merge any."""
    for unit in state.units:
        estimate_template(unit, state.transform)
        recentre(state, unit)
        learn_variation(state, unit)
    for unit in state.units:
        reassess(state, unit, keep_tally=True)
        reason = assess_artefact(unit, state.transform, settings, is_last=True)
        if reason is not None:
            call_noise(state, unit, reason)
        elif is_overlap(state, unit):
            call_noise(state, unit, Reason.PART)
        elif unit.unit_id < 0:
            give_id(state, unit)
        give_verdict(state, unit, limit_by_current_noise=False)
    update_priors(state)


def _mark_reviewed(state: LearnerState, unit: Unit) -> None:
    unit.reviewed_count = unit.num_spikes
    unit.reviewed_s = state.clock_s


def _due_units(state: LearnerState, is_live: bool) -> list[Unit]:
    column = state.units.column
    is_bundle = state.has_one_neighbourhood
    growth = BUNDLE_REVIEW_GROWTH if is_bundle else PROBE_REVIEW_GROWTH
    needed = growth * np.minimum(column("reviewed_count") + MIN_NEW_SPIKES, BUNDLE_STORED_SPIKES)
    needed = needed.clip(MIN_NEW_SPIKES, LIVE_MAX_NEW_SPIKES if is_live and is_bundle else np.inf)
    is_noise = (column("quality") == QUALITIES.index("noise")) & (column("reason") != Reason.ON_TRIAL)
    needed[is_noise] *= NOISE_PATIENCE
    has_grown = column("num_spikes") - column("reviewed_count") >= needed

    waited_s = state.clock_s - column("reviewed_s")
    is_young = (column("unit_id") < 0) & ~column("asleep") & (column("reviewed_count") < ESTABLISHED_SPIKES)
    has_failed = is_young & (column("score") < 0)
    due = np.flatnonzero(has_grown | (waited_s > REVIEW_S) | has_failed)
    if is_live:
        due = np.sort(due[np.argsort(-waited_s[due], kind="stable")[:MAX_LIVE_REVIEWS]])
    return state.units.at(state.units.slots[due])
