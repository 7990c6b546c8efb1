"""Stores a block's matches as features, and later gives them to the units of a better bank."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._kernels import LANES, Array, add_scaled, kernel
from ...matching.bank import Bank
from ...matching.scanner import Evidence
from ...matching.shapes import AMPLITUDE_PRECISION, LENGTH
from ..model.features import TO_FEATURES, TO_SAMPLES, multiply_rows
from ..model.memory import STEPS_PER_NOISE_LEVEL
from ..update.e_step import assign_spikes
from ..update.rivals import Rivals, Templates, find_rivals

#: What a wrong template leaves of a spike misleads the matches around it. So a unit loses this share of its spikes,
#: times the share of its energy that is left.
OVERLAP_LOSS = 0.6
MAX_INT8 = 127


class StoredMatches(NamedTuple):
    neighbourhoods: Array  # of the entries of the bank that matched them
    templates: Array  # of those entries
    matches: Array
    features: Array  # (matches, width, LANES): of what each match leaves, as int8


def store_matches(evidence: Evidence) -> StoredMatches:
    bank = evidence.bank
    features = _pack(evidence.matches, evidence.waveforms, bank.templates, TO_FEATURES)
    return StoredMatches(
        np.ascontiguousarray(bank.entries["neighbourhood"]), bank.templates, evidence.matches, features
    )


def find_successors(stored: StoredMatches, bank: Bank) -> Rivals:
    """For each template that made the matches, the nearest in a later ``bank``."""
    earlier = Templates(np.ascontiguousarray(stored.templates), np.ascontiguousarray(stored.neighbourhoods))
    later = Templates.of(bank.templates, bank.entries)
    return find_rivals(earlier, later, np.arange(len(bank.entries)), bank.neighbourhoods)


def expected_losses(successors: Rivals, bank: Bank) -> Array:
    """The share of each entry's spikes that are expected to be lost, for having been matched with other templates."""
    energies = np.einsum("uct,uct->u", bank.templates, bank.templates).astype(np.float64) + 1e-6
    distances = energies.copy()
    is_found = successors.rows >= 0
    np.minimum.at(distances, successors.rows[is_found], successors.distances[is_found])
    thresholds = np.sqrt(2 * bank.entries["cost"])
    missed = ndtr(thresholds - np.sqrt(energies - distances)) - ndtr(thresholds - np.sqrt(energies))
    return np.minimum(missed + OVERLAP_LOSS * distances / energies, 1)


def relabel(stored: StoredMatches, successors: Rivals, bank: Bank) -> Evidence:
    """As if ``bank`` had matched those spikes."""
    waveforms = _unpack(stored.matches, stored.features, stored.templates, TO_SAMPLES)
    assigned = assign_spikes(
        stored.matches,
        waveforms,
        np.ascontiguousarray(stored.neighbourhoods),
        successors,
        bank.templates,
        bank.entries,
        bank.neighbourhoods,
    )
    matches = stored.matches.copy()
    matches["unit"] = assigned.rows
    matches["place"] += assigned.lags

    # What the matcher expected of a spike's size holds only for the unit that it matched.
    has_changed_unit = assigned.rows != successors.rows[stored.matches["unit"], 0]
    matches["mean"][has_changed_unit] = 1
    matches["amplitude_precision"][has_changed_unit] = AMPLITUDE_PRECISION
    pulls = matches["amplitude_precision"] / (bank.energies[assigned.rows] + matches["amplitude_precision"])
    matches["amplitude"] = assigned.sizes + pulls * (matches["mean"] - assigned.sizes)

    is_assigned = assigned.rows >= 0
    waveforms = assigned.waveforms if is_assigned.all() else assigned.waveforms[is_assigned]
    return Evidence(bank, matches[is_assigned], waveforms, np.zeros(0), np.zeros(0))


@kernel
def _pack(matches: Array, waveforms: Array, templates: Array, to_features: Array) -> Array:
    width = waveforms.shape[1]
    size = width * LANES
    template_features = np.empty((len(templates), width, LANES), np.float32)
    multiply_rows(templates, 0, len(templates) * width, to_features, template_features)
    packed = np.empty((len(matches), width, LANES), np.int8)
    work = np.empty((2, size), np.float32)
    for i in range(len(matches)):
        multiply_rows(waveforms, i * width * LENGTH, width, to_features, work)
        add_scaled(work, 0, template_features, matches[i].unit * size, size, -matches[i].amplitude)
        source = work[0]
        target = packed[i].ravel()
        for j in range(len(target)):
            steps = source[j] * np.float32(STEPS_PER_NOISE_LEVEL)
            target[j] = np.rint(max(np.float32(-MAX_INT8), min(np.float32(MAX_INT8), steps)))
    return packed


@kernel
def _unpack(matches: Array, packed: Array, templates: Array, to_samples: Array) -> Array:
    width = packed.shape[1]
    size = width * LENGTH
    waveforms = np.empty((len(matches), width, LENGTH), np.float32)
    features = np.empty(width * LANES, np.float32)
    for i in range(len(matches)):
        source = packed[i].ravel()
        for j in range(len(features)):
            features[j] = source[j] * np.float32(1 / STEPS_PER_NOISE_LEVEL)
        multiply_rows(features, 0, width, to_samples, waveforms[i])
        add_scaled(waveforms, i * size, templates, matches[i].unit * size, size, matches[i].amplitude)
    return waveforms
