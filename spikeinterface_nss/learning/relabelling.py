"""Keeps a block's matches as features, and later gives them to the units of a better bank."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._kernels import LANES, Array, add_scaled, kernel
from ..matching.bank import Bank
from ..matching.scanner import Evidence
from ..matching.shapes import AMPLITUDE_PRECISION, LENGTH
from .features import TO_FEATURES, TO_SAMPLES, multiply_rows
from .memory import STEPS
from .rivals import Rivals, choose, rivals_of

OVERLAP_LOSS = 0.6  # of its spikes, for each share of its energy that a unit's stand-in leaves to mislead the others


class Kept(NamedTuple):
    homes: Array  # the bank's sites and templates
    templates: Array
    matches: Array
    features: Array  # (matches, width, LANES): of what each leaves, as int8


def keep(evidence: Evidence) -> Kept:
    bank, matches = evidence.bank, evidence.matches
    features = _packed(matches, evidence.waveforms, bank.templates, TO_FEATURES)
    return Kept(np.ascontiguousarray(bank.entries["neighbourhood"]), bank.templates, matches, features)


def heirs_of(kept: Kept, bank: Bank) -> Rivals:
    rows = np.arange(len(bank.entries))
    return rivals_of(
        kept.templates, kept.homes, bank.templates, bank.entries["neighbourhood"], rows, bank.neighbourhoods
    )


def shortfalls(heirs: Rivals, bank: Bank) -> Array:
    """The share of each entry's spikes that are expected to be lost, for having been matched with other templates."""
    energies = np.einsum("uct,uct->u", bank.templates, bank.templates).astype(np.float64) + 1e-6
    distances, known = energies.copy(), heirs.rows >= 0
    np.minimum.at(distances, heirs.rows[known], heirs.distances[known])
    thresholds = np.sqrt(2 * bank.entries["cost"])
    missed = ndtr(thresholds - np.sqrt(energies - distances)) - ndtr(thresholds - np.sqrt(energies))
    return np.minimum(missed + OVERLAP_LOSS * distances / energies, 1)


def relabelled(kept: Kept, heirs: Rivals, bank: Bank) -> Evidence:
    """As if ``bank`` had matched those spikes."""
    waveforms = _unpacked(kept.matches, kept.features, kept.templates, TO_SAMPLES)
    choices = choose(kept.matches, waveforms, kept.homes, heirs, bank.templates, bank.entries, bank.neighbourhoods)
    matches, other = kept.matches.copy(), choices.rows != heirs.rows[kept.matches["unit"], 0]
    matches["unit"], matches["place"] = choices.rows, matches["place"] + choices.lags
    matches["mean"][other], matches["amplitude_precision"][other] = 1, AMPLITUDE_PRECISION
    pulls = matches["amplitude_precision"] / (bank.energies[choices.rows] + matches["amplitude_precision"])
    matches["amplitude"] = choices.sizes + pulls * (matches["mean"] - choices.sizes)
    known, none = choices.rows >= 0, np.zeros(0)
    return Evidence(bank, matches[known], choices.waveforms if known.all() else choices.waveforms[known], none, none)


@kernel
def _packed(matches: Array, waveforms: Array, templates: Array, basis: Array) -> Array:
    width = waveforms.shape[1]
    packed, room = np.empty((len(matches), width, LANES), np.int8), np.empty((2, width * LANES), np.float32)
    centres = np.empty((len(templates), width, LANES), np.float32)
    multiply_rows(templates, 0, len(templates) * width, basis, centres)
    for i in range(len(matches)):
        multiply_rows(waveforms, i * width * LENGTH, width, basis, room)
        add_scaled(room, 0, centres, matches[i].unit * width * LANES, width * LANES, -matches[i].amplitude)
        source, target = room[0], packed[i].ravel()
        for j in range(len(target)):
            target[j] = np.rint(max(np.float32(-127), min(np.float32(127), source[j] * np.float32(STEPS))))
    return packed


@kernel
def _unpacked(matches: Array, packed: Array, templates: Array, basis: Array) -> Array:
    width = packed.shape[1]
    waveforms, room = np.empty((len(matches), width, LENGTH), np.float32), np.empty(width * LANES, np.float32)
    for i in range(len(matches)):
        source, size = packed[i].ravel(), width * LENGTH
        for j in range(len(room)):
            room[j] = source[j] * np.float32(1 / STEPS)
        multiply_rows(room, 0, width, basis, waveforms[i])
        add_scaled(waveforms, i * size, templates, matches[i].unit * size, size, matches[i].amplitude)
    return waveforms
