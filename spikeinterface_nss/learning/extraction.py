"""Divides a scanned block into spikes that teach their units, and events that no unit explains."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import LANES, Array, above, fill, fma, kernel, largest, load, lowest_bit, rescale, store
from ..frontend.conditioner import TICK
from ..matching.classification import VETO_ENERGY, VETO_SHARE
from ..matching.loudness import NOISY
from ..matching.pursuit import add_spike
from ..matching.scanner import CLEAN, KEPT, Evidence, cut
from ..matching.shapes import BEFORE, LENGTH, PHASES, REACH, interpolate
from ..matching.table import Table
from ..matching.tails import LONGEST_TAIL
from .events import Pool

CROWDED = 7  # samples; a spike this close to another may be part of one unknown spike
#: A spike with under this share of another's energy, within these samples, may be only how that one differs from its
#: template. So it stays in the larger spike's waveform, where a split can see it.
MINOR_SHARE, OVERSHADOWED = 0.06, 16
#: Left-over energy, as a constant and a share of the spike's own: beyond the first it may be a new unit's spike,
#: and beyond the second it does not teach this unit.
DOUBTFUL, FOREIGN = (45.0, 0.02), (70.0, 0.25)
#: Hash that a weak unit catches is smaller than its own spikes. A match over this size, or this energy, is no such.
SURE_SIZE, SURE_ENERGY = 0.9, 80.0
SUSPECT = 0.4  # of the first of those: two crowded matches that leave less are an overlap, and no unknown spike
RESTED = 0.9  # a spike that is expected to be smaller than this is also wider, and does not teach
SPIKELET_SIZE = 0.75  # of its template; a smaller match right after a large spike is not counted as a spike
REFRACTORY = 30  # samples
EPISODE = 180  # samples for which an artefact, such as a ripple, may go on beside what is matched of it
TAIL_SPIKES = 16  # of each unit in a block
BOX, NEAR_CHANNELS = 6, 4  # events are peaks of the energy in this many samples, on one channel or on a few
SEED_SHARE = 0.8  # of ``detect_threshold``: such a peak is as rare in noise as this many standard deviations
#: An event is the first large lobe of a spike. Within these samples, a peak is part of a larger one that follows, or
#: of an earlier one; which need have only this share of its energy, because a slow spike's rebound is the larger.
SAME_LOBE, EXCLUSION, REBOUND, ONSET_SHARE = 6, 12, LENGTH - BEFORE, 0.35
#: A wire may be so busy, or a spike ring for so long, that it passes for a bout of noise. But noise is even, so an
#: event in a bout still counts if its power is this many times the median within these samples, on either side.
TOWER, TOWER_SPAN = 15.0, 120
REACH_UM = 100.0  # events this close are one
#: An event within these samples of a well-fitted spike of this many times its energy is its leftover.
LEFTOVER, LEFTOVER_UM = (9, 8.0), 300.0
EVENT = np.dtype([("sample", "i8"), ("channel", "i8"), ("energy", "f8")])
#: From columns of a block to seconds.
Clock = Callable[[Array], Array]


#: What the learner knows of each match. One that ``counts`` is a spike, and no part of another; one that is ``sure``
#: cannot be hash; one that is ``calm`` lies outside bouts of noise; one that is ``shadowed`` lies in a larger one's
#: wake. It teaches with its ``weight``, which may be 0.
SPIKE = np.dtype(
    [("time", "f8"), ("weight", "f8"), ("counts", "?"), ("sure", "?"), ("calm", "?"), ("shadowed", "?")], align=True
)


class Kinds(NamedTuple):
    """Of the bank's entries."""

    parts: Array  # which are parts of other spikes
    artefacts: Array  # which are artefacts; a spike that lies on one teaches nothing
    tailed: Array  # whose tails are wanted


class Harvest(NamedTuple):
    spikes: Array  # SPIKE
    tails: dict[int, Array]  # by entry of the bank: (spikes, width, LONGEST_TAIL), what follows a few of them
    unexplained: dict[int, Pool]  # by site


def harvest(evidence: Evidence, threshold: float, time_of: Clock, kinds: Kinds) -> Harvest:
    """``evidence`` must have a trail, which is used up."""
    parts, artefacts, tailed = kinds
    bank, matches, residual = evidence.bank, evidence.matches.copy(), evidence.residual
    matches["place"] -= evidence.start * TICK * PHASES
    evidence = evidence._replace(matches=matches)
    table, energies = bank.table, bank.table.energies[matches["unit"], 0]
    spikes = np.empty(len(matches), EVENT)
    spikes["sample"] = matches["place"] // PHASES + BEFORE
    spikes["channel"] = bank.entries["peak_channel"][matches["unit"]]
    spikes["energy"] = own = matches["amplitude"] ** 2 * energies
    rested, fitting = matches["mean"] > RESTED, matches["misfit"] < FOREIGN[0] + FOREIGN[1] * own
    doubt = matches["misfit"] / (DOUBTFUL[0] + DOUBTFUL[1] * own + 2 * bank.entries["variation"][matches["unit"]])
    # The learner looks through a part, so that the spike that it belongs to can come to hold it.
    seen_through = parts[matches["unit"]] | (
        spikelets := _are_spikelets(spikes, np.ones(len(spikes), np.bool_), REFRACTORY)
    )
    crowded, suspect, hiding, shadowed = _crowding(spikes, matches, table.touching, seen_through, doubt)
    # When a spike was first cut, a later one may have begun within it and not yet been peeled.
    _cut_again(table, residual, matches, np.flatnonzero(~crowded), evidence.waveforms)
    put_back(table, residual, matches[suspect | seen_through], 1.0)
    _cut_again(table, residual, matches, np.flatnonzero(hiding & ~crowded), evidence.waveforms)
    # The rise in noise, or the artefact, that marks a tick may have begun a little earlier.
    clean, ticks = evidence.ticks == CLEAN, (spikes["sample"] // TICK).clip(0, len(evidence.ticks) - 1)
    usable = np.concatenate([clean[1:] & clean[:-1], [False]])
    on_artefact = _are_beside(spikes["sample"], matches["unit"], artefacts[matches["unit"]], table.touching)
    teaching = (
        ~crowded
        & ~on_artefact
        & (~spikelets | (matches["amplitude"] > SPIKELET_SIZE))
        & fitting
        & rested
        & _are_usable(evidence, spikes, usable)
    )
    wanted = teaching & tailed[matches["unit"]] & (matches["amplitude"] > RESTED)
    in_tails = _are_spikelets(spikes, wanted, LENGTH + LONGEST_TAIL) & ~(suspect | seen_through)
    put_back(table, residual, behind := matches[in_tails], 1.0)
    peeled = ~(in_tails | suspect | seen_through)
    tails = _tails(evidence, wanted & ~_are_followed(spikes["sample"], matches["unit"], peeled, table.touching))
    put_back(table, residual, behind, -1.0)
    doubtful = ~crowded & ~seen_through & ~on_artefact & (doubt > 1) & (rested | ~fitting)
    put_back(table, residual, matches[doubtful], 1.0)

    sizes = matches["amplitude"] + matches["amplitude_precision"] / energies * (matches["amplitude"] - matches["mean"])
    is_reported = matches["misfit"] < VETO_ENERGY + VETO_SHARE * own
    notes = np.empty(len(matches), SPIKE)
    notes["time"], notes["weight"] = time_of(matches["place"] / PHASES + BEFORE), teaching / np.maximum(doubt, 1)
    notes["counts"], notes["calm"] = (
        is_reported & (~spikelets | (sizes > SPIKELET_SIZE)),
        (evidence.ticks[ticks] != NOISY) & (doubt < 1) & ~on_artefact,
    )
    notes["shadowed"] = shadowed
    notes["sure"] = (sizes > SURE_SIZE * matches["mean"]) | (sizes**2 * energies > SURE_ENERGY)
    return Harvest(notes, tails, _unexplained(evidence, spikes[~suspect & ~doubtful], usable, threshold, time_of))


def _unexplained(evidence: Evidence, fitted: Array, usable: Array, threshold: float, time_of: Clock) -> dict[int, Pool]:
    neighbourhoods, power = evidence.bank.neighbourhoods, evidence.bank.noise.power
    near = np.ascontiguousarray(neighbourhoods.nearest[:, :NEAR_CHANNELS])
    limits = [power * _chi_square_limit(BOX * count, SEED_SHARE * threshold) for count in (1, near.shape[1])]
    events = _strongest(_energy_peaks(evidence.residual, near, *limits), neighbourhoods.locations)
    events = events[events["sample"] >= BEFORE]
    events = events[_are_usable(evidence, events, usable) & ~_are_leftovers(events, fitted, neighbourhoods.locations)]
    order, runs = runs_of(homes := neighbourhoods.of_channel[events["channel"]], np.ones(len(events), np.bool_))
    waveforms = _cut_events(evidence.residual, events[order], near, neighbourhoods.channels[homes[order]], power)
    found = Pool.of(waveforms, time_of(events["sample"][order]))
    return {neighbourhood: found[run] for neighbourhood, run in runs.items()}


def _are_followed(samples: Array, units: Array, peeled: Array, touching: Array, reach: int = LENGTH) -> Array:
    """Which spikes have a neighbour's in their tail. One that usually lies there has learned that tail as its own."""
    followed, step = np.zeros(len(samples), np.bool_), 1
    while (near := samples[step:] - samples[:-step] < reach).any():
        followed[:-step] |= near & peeled[step:] & (touching[units[:-step], units[step:]] > 0)
        step += 1
    return followed


def _are_beside(samples: Array, units: Array, marked: Array, touching: Array) -> Array:
    """Which other spikes lie near a ``marked`` one: within its episode, or if most would, right on it."""
    near = marked
    for reach in (EPISODE, LENGTH) if marked.any() else ():
        backward = _are_followed(-samples[::-1], units[::-1], marked[::-1], touching, reach)[::-1]
        near = (_are_followed(samples, units, marked, touching, reach) | backward) & ~marked
        if 2 * near.sum() <= np.count_nonzero(~marked):
            break
    return near


def _are_usable(evidence: Evidence, events: Array, usable: Array) -> Array:
    """Whether each lies in a ``usable`` tick, or is far larger than the signal around it, which no noise is."""
    residual, ticks = evidence.residual, (events["sample"] // TICK).clip(0, len(usable) - 1)
    found, doubted = usable[ticks], events[in_bouts := np.flatnonzero(evidence.ticks[ticks] == NOISY)]
    columns = (doubted["sample"][:, None] + KEPT + np.arange(-TOWER_SPAN, TOWER_SPAN)).clip(0, residual.shape[1] - 1)
    sides = np.square(residual[doubted["channel"][:, None], columns]).reshape(-1, 2, TOWER_SPAN)
    found[in_bouts] = doubted["energy"] > TOWER * BOX * np.median(sides, axis=2).max(axis=1, initial=1.0)
    return found


def _tails(evidence: Evidence, wanted: Array) -> dict[int, Array]:
    matches, bank, tails = evidence.matches, evidence.bank, {}
    inside = matches["place"] // PHASES + KEPT + LENGTH + LONGEST_TAIL + REACH < evidence.residual.shape[1]
    order, runs = runs_of(matches["unit"], wanted & inside)
    for entry, run in runs.items():
        tails[entry] = _cut_tails(evidence.residual, matches[order[run][-TAIL_SPIKES:]], bank.table.channels[entry])
        tails[entry] += bank.tails.get(entry, 0)
    return tails


@kernel
def _cut_tails(residual: Array, matches: Array, channels: Array) -> Array:
    """Each in proportion to its spike's size."""
    tails = np.empty((len(matches), len(channels), LONGEST_TAIL), np.float32)
    for i in range(len(matches)):
        for row in range(len(channels)):
            start, at = (
                channels[row] * residual.shape[1] + matches[i].place // PHASES + KEPT,
                (i * len(channels) + row) * LONGEST_TAIL,
            )
            for column in range(0, LONGEST_TAIL, LENGTH):
                interpolate(residual, start + LENGTH + column, matches[i].place % PHASES, tails, at + column)
            rescale(tails, at, LONGEST_TAIL, 1 / matches[i].amplitude)
    return tails


def _chi_square_limit(degrees: int, deviations: float) -> float:
    """Wilson and Hilferty's approximation."""
    return degrees * (1 - 2 / (9 * degrees) + deviations * (2 / (9 * degrees)) ** 0.5) ** 3


def runs_of(labels: Array, kept: Array) -> tuple[Array, dict[int, slice]]:
    """The ``kept`` rows in order of their labels, and each label's run of them."""
    rows = np.flatnonzero(kept)
    rows = rows[np.argsort(labels[rows], kind="stable")]
    edges = np.flatnonzero(np.diff(labels[rows], prepend=-1, append=-1))
    return rows, dict(zip(labels[rows[edges[:-1]]].tolist(), map(slice, edges.tolist(), edges[1:].tolist())))


@kernel
def _distance(locations: Array, a: int, b: int) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (locations[a, axis] - locations[b, axis]) ** 2
    return np.sqrt(squares)


@kernel
def _are_spikelets(spikes: Array, leaders: Array, reach: int) -> Array:
    """Which matches follow a much larger one of the ``leaders`` on their own channel, within ``reach`` samples."""
    found = np.zeros(len(spikes), np.bool_)
    for j in range(len(spikes)):
        for i in range(j - 1, -1, -1):
            if spikes[j].sample - spikes[i].sample > reach:
                break
            found[j] |= (
                leaders[i] and spikes[i].channel == spikes[j].channel and 2 * spikes[j].energy < spikes[i].energy
            )
    return found


@kernel
def _crowding(spikes: Array, matches: Array, touching: Array, parts: Array, doubt: Array) -> Array:
    """Which spikes are crowded; which of those may be no spikes of their units; which hide one; which are shadowed."""
    marks = np.zeros((4, len(spikes)), np.bool_)
    crowded, suspect, hiding, shadowed = marks[0], marks[1], marks[2], marks[3]
    for i in range(len(spikes)):
        for j in range(i + 1, len(spikes)):
            apart = spikes[j].sample - spikes[i].sample
            if apart > REFRACTORY:
                break
            if not touching[matches[i].unit, matches[j].unit]:
                continue
            small, large = (i, j) if spikes[i].energy < spikes[j].energy else (j, i)
            shadowed[j] |= small == j
            hiding[i] |= parts[j] and not parts[i] and small == j
            if spikes[small].energy < MINOR_SHARE * spikes[large].energy:
                if apart <= OVERSHADOWED:
                    crowded[small] = suspect[small] = hiding[large] = True
            elif apart <= CROWDED:
                crowded[i] = crowded[j] = True
                if max(doubt[i], doubt[j]) > SUSPECT:
                    suspect[i] = suspect[j] = True
    return marks


@kernel
def _cut_again(table: Table, residual: Array, matches: Array, rows: Array, waveforms: Array) -> None:
    for row in rows:
        match = matches[row]
        place = match.place + KEPT * PHASES
        if place // PHASES + LENGTH + REACH < residual.shape[1]:
            cut(table, residual, match.unit, place, np.float64(match.amplitude), waveforms, row)


@kernel
def put_back(table: Table, residual: Array, matches: Array, sign: float) -> None:
    for match in matches:
        place = match.place + KEPT * PHASES
        if place // PHASES + LENGTH <= residual.shape[1]:
            add_spike(table, residual, (0.0, match.unit, place, np.float64(match.amplitude)), sign)


@kernel
def _are_leftovers(events: Array, spikes: Array, locations: Array) -> Array:
    leftover, first = np.zeros(len(events), np.bool_), 0
    for i in range(len(events)):
        while first < len(spikes) and spikes[first].sample < events[i].sample - LEFTOVER[0]:
            first += 1
        for j in range(first, len(spikes)):
            if spikes[j].sample > events[i].sample + LEFTOVER[0]:
                break
            near = _distance(locations, events[i].channel, spikes[j].channel) < LEFTOVER_UM
            leftover[i] |= near and spikes[j].energy > LEFTOVER[1] * events[i].energy
    return leftover


@kernel
def _energy_peaks(residual: Array, near: Array, lone_limit: float, shared_limit: float) -> Array:
    """For each channel and LANES samples in which either energy passes its limit, the highest point."""
    channels, columns = residual.shape
    found, count = np.empty(channels * columns // TICK // 8 + 64, EVENT), 0
    boxes = np.empty((channels + 1, LANES), np.float32)
    for start in range(KEPT, columns - LENGTH - LANES - REACH, LANES):
        for c in range(channels):
            box = fill(0.0)
            for i in range(BOX):
                values = load(residual, c * columns + start + i - BOX // 2)
                box = fma(values, values, box)
            store(boxes, c * LANES, box)
        for c in range(channels):
            lone, shared = load(boxes, c * LANES), fill(0.0)
            for other in near[c]:
                shared = shared + load(boxes, other * LANES)
            if (above(lone, lone_limit) or above(shared, shared_limit)) and count < len(found):
                score = fma(lone, 0.5, shared)
                top = largest(score)
                found[count].sample = start + lowest_bit(~above(top, score)) - KEPT
                found[count].channel, found[count].energy = c, top / 1.5
                count += 1
    return found[:count]


def _strongest(peaks: Array, locations: Array) -> Array:
    peaks = peaks[np.argsort(peaks["sample"], kind="stable")]
    return peaks[_unbeaten(peaks, locations)]


@kernel
def _unbeaten(peaks: Array, locations: Array) -> Array:
    kept = np.ones(len(peaks), np.bool_)
    for i in range(len(peaks)):
        for j in range(i + 1, len(peaks)):
            apart, ratio = peaks[j].sample - peaks[i].sample, peaks[i].energy / peaks[j].energy
            if apart > REBOUND:
                break
            first = ratio >= (1.0 if apart <= SAME_LOBE else ONSET_SHARE)
            if (first or apart <= EXCLUSION) and _distance(locations, peaks[i].channel, peaks[j].channel) < REACH_UM:
                kept[j if first else i] = False
    return kept


@kernel
def _cut_events(residual: Array, events: Array, near: Array, channels: Array, power: float) -> Array:
    """Waveforms with the centre of their energy just before BEFORE, where a whitened trough has it."""
    waveforms = np.empty((len(events), channels.shape[1], LENGTH), np.float32)
    for i in range(len(events)):
        column, weight, moment = events[i].sample + KEPT, 1e-9, 0.0
        for lag in range(-BOX // 2, BOX // 2 + 1):
            excess = 0.0
            for c in near[events[i].channel]:
                excess += residual[c, column + lag] ** 2 - power
            weight, moment = weight + max(excess, 0.0) ** 2, moment + lag * max(excess, 0.0) ** 2
        place = round((column + moment / weight - BEFORE + 0.5) * PHASES)
        for row in range(channels.shape[1]):
            start = channels[i, row] * residual.shape[1] + place // PHASES
            interpolate(residual, start, place % PHASES, waveforms, (i * channels.shape[1] + row) * LENGTH)
    return waveforms
