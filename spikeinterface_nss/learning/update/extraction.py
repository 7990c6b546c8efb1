"""Decides which of a block's matches may update their units, and cuts their waveforms cleanly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array, kernel, rescale
from ..._kernels.threads import THREAD_SPIKES, share_rows
from ...frontend.conditioner import TICK
from ...matching.classification import VETO_ENERGY, VETO_SHARE
from ...matching.loudness import NOISY_TICK
from ...matching.pursuit import add_spike
from ...matching.scanner import KEPT, Evidence, cut
from ...matching.shapes import BEFORE, LENGTH, PHASES, REACH, interpolate
from ...matching.table import Table
from ...matching.tails import LONGEST_TAIL
from .unassigned import EVENT, are_usable, runs_of

#: A spike this close to another may be part of one unknown spike.
CROWDED_SAMPLES = 7
#: A spike with under this share of another's energy may be only how that one differs from its template.
#: So it stays in the larger spike's waveform, where a split can see it.
MINOR_SHARE = 0.06
#: That holds within this distance.
MINOR_SAMPLES = 16
#: A match that leaves more energy than this may be a new unit's spike.
DOUBTFUL_ENERGY = 45.0
#: This share of its own energy is added to that.
DOUBTFUL_SHARE = 0.02
#: Two crowded matches that leave under this share of that limit are an overlap, and no unknown spike.
SUSPECT_MISFIT = 0.4
#: A match that leaves more energy than this does not update its unit.
FOREIGN_ENERGY = 70.0
#: This share of its own energy is added to that.
FOREIGN_SHARE = 0.25
#: Hash that a weak unit catches is smaller than its own spikes. A match over this size is no hash.
SURE_SIZE = 0.9
#: Nor is a match over this energy.
SURE_ENERGY = 80.0
#: A spike that is expected to be smaller than this is also wider, and does not update its unit.
RESTED_SIZE = 0.9
#: A match under this size, right after a large spike, is not counted as a spike.
SPIKELET_SIZE = 0.75
#: That is, within this distance.
SPIKELET_SAMPLES = 30
#: An artefact, such as a ripple, may go on for this long beside what is matched of it.
ARTEFACT_SAMPLES = 180
#: A spike is not learned from in noise of this many times the usual variance.
MIN_DROWNING_LOUDNESS = 2.0
#: But it is, if its template has this many times that variance as its energy.
CLEAR_OF_NOISE = 25.0
#: A unit has impostors if a block brings it this many times its usual count of matches.
IMPOSTOR_FACTOR = 2.0
#: It takes this many doubtful ones among them.
MIN_IMPOSTORS = 4
#: A unit's tail is cut from this many of its spikes in a block.
TAIL_SPIKES = 16
#: Matches are listed as they were found, so one may lie up to this long before the match ahead of it.
MAX_DISORDER_SAMPLES = LENGTH

#: From columns of a block to seconds.
TimeOf = Callable[[Array], Array]

#: What the learner knows of each match.
SPIKE = np.dtype(
    [
        ("time_s", "f8"),
        ("weight", "f8"),  # with which it updates its unit's template; it may be 0
        ("is_spike", "?"),  # and no part of another
        ("is_sure", "?"),  # it cannot be hash
        ("is_calm", "?"),  # it fits, and lies outside bursts of noise
        ("is_shadowed", "?"),  # it comes just after a larger one
    ],
    align=True,
)


class EntryKinds(NamedTuple):
    """A flag for each entry of the bank."""

    is_part: Array  # of another spike
    is_artefact: Array  # a spike that lies on one updates nothing
    wants_tail: Array
    is_settled: Array  # its usual rate and shape are known


class Extracted(NamedTuple):
    spikes: Array  # SPIKE, for each match
    tails: dict[int, Array]  # by entry of the bank: (spikes, width, LONGEST_TAIL), what follows a few of them
    fitted: Array  # EVENT, for the matches that stay peeled off the residual


def extract_spikes(evidence: Evidence, time_of: TimeOf, kinds: EntryKinds, threads: int) -> Extracted:
    """``evidence`` must have its residual, into which doubtful matches are put back. Its waveforms are cut anew."""
    matches = evidence.matches.copy()
    matches["place"] -= evidence.start * TICK * PHASES
    evidence = evidence._replace(matches=matches)
    bank = evidence.bank
    table = bank.table
    residual = evidence.residual
    entries = matches["unit"]

    template_energies = table.energies[entries, 0]
    energies = matches["amplitude"] ** 2 * template_energies
    events = np.empty(len(matches), EVENT)
    events["sample"] = matches["place"] // PHASES + BEFORE
    events["channel"] = bank.entries["peak_channel"][entries]
    events["energy"] = energies

    # How well each match fits, and what lies around it.
    is_rested = matches["mean"] > RESTED_SIZE
    fits = matches["misfit"] < FOREIGN_ENERGY + FOREIGN_SHARE * energies
    allowed_misfits = DOUBTFUL_ENERGY + DOUBTFUL_SHARE * energies + 2 * bank.entries["variation"][entries]
    misfits = matches["misfit"] / allowed_misfits
    is_spikelet = _follow_larger(events, np.ones(len(events), np.bool_), SPIKELET_SAMPLES)
    is_part = kinds.is_part[entries] | is_spikelet
    is_crowded, is_suspect, hides_one, is_shadowed = _crowding(events, matches, table.touching, is_part, misfits)
    is_on_artefact = _are_beside(events["sample"], entries, kinds.is_artefact[entries], table.touching)

    # When a spike was first cut, a later one may have begun within it and not yet been peeled.
    clear = np.flatnonzero(~is_crowded)
    share_rows(
        lambda rows: _cut_again(table, residual, matches, clear[rows], evidence.waveforms),
        len(clear),
        threads,
        THREAD_SPIKES,
    )
    # A part is put back, so that the spike that it belongs to can come to hold it.
    is_put_back = is_suspect | is_part
    put_back(table, residual, matches[is_put_back], 1.0)
    _cut_again(table, residual, matches, np.flatnonzero(hides_one & ~is_crowded), evidence.waveforms)

    is_alone = ~is_crowded & ~is_on_artefact
    is_whole = ~is_spikelet | (matches["amplitude"] > SPIKELET_SIZE)
    updates = is_alone & is_whole & fits & is_rested & are_usable(evidence, events)

    wants_tail = updates & kinds.wants_tail[entries] & (matches["amplitude"] > RESTED_SIZE)
    tails = _extract_tails(evidence, events, wants_tail, is_put_back)

    is_doubtful = is_alone & ~is_part & (misfits > 1) & (is_rested | ~fits)
    put_back(table, residual, matches[is_doubtful], 1.0)

    sizes = unbiased_sizes(matches, template_energies)
    is_reported = matches["misfit"] < VETO_ENERGY + VETO_SHARE * energies
    ticks = (events["sample"] // TICK).clip(0, len(evidence.ticks) - 1)
    spikes = np.empty(len(matches), SPIKE)
    spikes["time_s"] = time_of(matches["place"] / PHASES + BEFORE)
    is_drowned = matches["loudness"] > np.maximum(template_energies / CLEAR_OF_NOISE, MIN_DROWNING_LOUDNESS)
    has_impostors = kinds.is_settled & _have_impostors(evidence, is_doubtful)
    spikes["weight"] = (updates & ~is_drowned & ~has_impostors[entries]) / np.maximum(misfits, 1)
    spikes["is_spike"] = is_reported & (~is_spikelet | (sizes > SPIKELET_SIZE))
    spikes["is_sure"] = (sizes > SURE_SIZE * matches["mean"]) | (sizes**2 * template_energies > SURE_ENERGY)
    spikes["is_calm"] = (evidence.ticks[ticks] != NOISY_TICK) & (misfits < 1) & ~is_on_artefact
    spikes["is_shadowed"] = is_shadowed
    return Extracted(spikes, tails, events[~is_suspect & ~is_doubtful])


def _have_impostors(evidence: Evidence, is_doubtful: Array) -> Array:
    """For each entry, whether another source passes for it. Their mean would look like a change of its neuron."""
    entries = evidence.matches["unit"]
    costs = evidence.bank.entries["cost"]
    usual_counts = len(evidence.ticks) * TICK * np.exp(-costs)
    counts = np.bincount(entries, minlength=len(costs))
    doubtful_counts = np.bincount(entries[is_doubtful], minlength=len(costs))
    return (counts > IMPOSTOR_FACTOR * usual_counts) & (doubtful_counts >= np.maximum(MIN_IMPOSTORS, usual_counts / 2))


def unbiased_sizes(matches: Array, template_energies: Array) -> Array:
    """The matches' amplitudes, without the pull of their prior."""
    amplitudes = matches["amplitude"]
    return amplitudes + matches["amplitude_precision"] / template_energies * (amplitudes - matches["mean"])


def _extract_tails(evidence: Evidence, events: Array, is_wanted: Array, is_put_back: Array) -> dict[int, Array]:
    """Small matches in a tail may be that tail, so they are put back while it is cut."""
    matches = evidence.matches
    bank = evidence.bank
    is_in_tail = _follow_larger(events, is_wanted, LENGTH + LONGEST_TAIL) & ~is_put_back
    put_back(bank.table, evidence.residual, matches[is_in_tail], 1.0)

    # A neighbour that usually fires in a tail has learned that tail as its own.
    is_peeled = ~(is_in_tail | is_put_back)
    is_followed = _are_followed(events["sample"], matches["unit"], is_peeled, bank.table.touching, LENGTH)
    is_inside = matches["place"] // PHASES + KEPT + LENGTH + LONGEST_TAIL + REACH < evidence.residual.shape[1]
    order, runs = runs_of(matches["unit"], is_wanted & ~is_followed & is_inside)
    tails = {}
    for entry, run in runs.items():
        tails[entry] = _cut_tails(evidence.residual, matches[order[run][-TAIL_SPIKES:]], bank.table.channels[entry])
        tails[entry] += bank.tails.get(entry, 0)

    put_back(bank.table, evidence.residual, matches[is_in_tail], -1.0)
    return tails


def _are_followed(samples: Array, entries: Array, is_marked: Array, touching: Array, reach: int) -> Array:
    """Which spikes have a marked one on their channels within ``reach`` samples after them."""
    return _find_followed(np.array(samples), np.array(entries), np.flatnonzero(is_marked), touching, reach)


@kernel
def _find_followed(samples: Array, entries: Array, marked: Array, touching: Array, reach: int) -> Array:
    is_followed = np.zeros(len(samples), np.bool_)
    for j in marked:
        for i in range(j - 1, -1, -1):
            if samples[j] - samples[i] >= reach + MAX_DISORDER_SAMPLES:
                break
            if samples[j] - samples[i] < reach and touching[entries[i], entries[j]]:
                is_followed[i] = True
    return is_followed


def _are_beside(samples: Array, entries: Array, is_artefact: Array, touching: Array) -> Array:
    """Which other spikes lie within an artefact's reach.

    The reach must leave the units spikes to learn from. So it is only a template's length for an artefact that would
    cover most of the time, and for all artefacts if most spikes come with them.
    """
    if not is_artefact.any():
        return is_artefact

    def are_within(is_source: Array, reach: int) -> Array:
        before = _are_followed(samples, entries, is_source, touching, reach)
        after = _are_followed(-samples[::-1], entries[::-1], is_source[::-1], touching, reach)[::-1]
        return (before | after) & ~is_artefact

    is_occasional = is_artefact.copy()
    for entry in np.unique(entries[is_artefact]):
        is_own = entries == entry
        covered_samples = np.minimum(np.diff(samples[is_own]), 2 * ARTEFACT_SAMPLES).sum()
        is_occasional[is_own] = 2 * covered_samples <= samples[-1] - samples[0]
    is_on_one = are_within(is_artefact, LENGTH)
    is_beside = is_on_one | are_within(is_occasional, ARTEFACT_SAMPLES)
    return is_beside if 2 * is_beside.sum() <= np.count_nonzero(~is_artefact) else is_on_one


@kernel
def _cut_tails(residual: Array, matches: Array, channels: Array) -> Array:
    """Each in proportion to its spike's size."""
    tails = np.empty((len(matches), len(channels), LONGEST_TAIL), np.float32)
    for i in range(len(matches)):
        for row in range(len(channels)):
            start = channels[row] * residual.shape[1] + matches[i].place // PHASES + KEPT
            at = (i * len(channels) + row) * LONGEST_TAIL
            for column in range(0, LONGEST_TAIL, LENGTH):
                interpolate(residual, start + LENGTH + column, matches[i].place % PHASES, tails, at + column)
            rescale(tails, at, LONGEST_TAIL, 1 / matches[i].amplitude)
    return tails


@kernel
def _follow_larger(events: Array, may_lead: Array, reach: int) -> Array:
    """Which events follow one of twice their energy on their own channel, within ``reach`` samples."""
    follows = np.zeros(len(events), np.bool_)
    for j in range(len(events)):
        for i in range(j - 1, -1, -1):
            if events[j].sample - events[i].sample > reach:
                break
            if may_lead[i] and events[i].channel == events[j].channel and 2 * events[j].energy < events[i].energy:
                follows[j] = True
    return follows


@kernel
def _crowding(events: Array, matches: Array, touching: Array, is_part: Array, misfits: Array) -> Array:
    """Which spikes are crowded; which of those may be no spikes of their units; which hide one; which are shadowed."""
    flags = np.zeros((4, len(events)), np.bool_)
    is_crowded = flags[0]
    is_suspect = flags[1]
    hides_one = flags[2]
    is_shadowed = flags[3]
    for i in range(len(events)):
        for j in range(i + 1, len(events)):
            apart = events[j].sample - events[i].sample
            if apart > SPIKELET_SAMPLES:
                break
            if not touching[matches[i].unit, matches[j].unit]:
                continue
            small, large = (i, j) if events[i].energy < events[j].energy else (j, i)
            if small == j:
                is_shadowed[j] = True
                if is_part[j] and not is_part[i]:
                    hides_one[i] = True
            if events[small].energy < MINOR_SHARE * events[large].energy:
                if apart <= MINOR_SAMPLES:
                    is_crowded[small] = True
                    is_suspect[small] = True
                    hides_one[large] = True
            elif apart <= CROWDED_SAMPLES:
                is_crowded[i] = is_crowded[j] = True
                if max(misfits[i], misfits[j]) > SUSPECT_MISFIT:
                    is_suspect[i] = is_suspect[j] = True
    return flags


@kernel
def _cut_again(table: Table, residual: Array, matches: Array, rows: Array, waveforms: Array) -> None:
    for row in rows:
        match = matches[row]
        place = match.place + KEPT * PHASES
        if place // PHASES + LENGTH + REACH < residual.shape[1]:
            cut(table, residual, match.unit, place, np.float64(match.amplitude), waveforms, row)


@kernel
def put_back(table: Table, residual: Array, matches: Array, sign: float) -> None:
    """Add the matched spikes to the residual again; or, with a ``sign`` of -1, take them out again."""
    for match in matches:
        place = match.place + KEPT * PHASES
        if place // PHASES + LENGTH <= residual.shape[1]:
            add_spike(table, residual, (0.0, match.unit, place, np.float64(match.amplitude)), sign)
