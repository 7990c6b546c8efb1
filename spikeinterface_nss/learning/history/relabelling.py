"""Stores a block's matches as features, and later gives them to the units of a better bank."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._kernels import LANES, Array, add_scaled, empty, item, kernel, load, store
from ...matching.bank import Bank
from ...matching.scanner import Evidence
from ...matching.shapes import AMPLITUDE_PRECISION, LENGTH
from ..model.features import TO_FEATURES, TO_SAMPLES, multiply_rows
from ..model.memory import MAX_INT16, STEPS_PER_NOISE_LEVEL, project
from ..update.e_step import assign_spikes
from ..update.rivals import Rivals, Templates, find_rivals

#: What a wrong template leaves of a spike misleads the matches around it. So a unit loses this share of its spikes,
#: times the share of its energy that is left.
OVERLAP_LOSS = 0.6
MAX_INT8 = 127
#: Templates are stored as integers, in this many steps for a noise level.
TEMPLATE_STEPS = 32.0


class StoredMatches(NamedTuple):
    """A probe's spike is stored in its unit's spatial components, which hold all that a split of that unit can see."""

    neighbourhoods: Array  # of the entries of the bank that matched them
    packed_templates: Array  # of those entries, as int16
    packed_components: Array  # (entries, components, width), as int8
    matches: Array
    features: Array  # (matches, components, LANES): of what each match leaves, as int8

    @property
    def templates(self) -> Array:
        return self.packed_templates * np.float32(1 / TEMPLATE_STEPS)

    @property
    def components(self) -> Array:
        return self.packed_components * np.float32(1 / MAX_INT8)


def store_matches(evidence: Evidence, components: Array) -> StoredMatches:
    """``components`` are those of the units of its bank."""
    bank = evidence.bank
    stored = StoredMatches(
        np.ascontiguousarray(bank.entries["neighbourhood"]),
        np.rint(bank.templates * np.float32(TEMPLATE_STEPS)).clip(-MAX_INT16, MAX_INT16).astype(np.int16),
        np.rint(components * MAX_INT8).astype(np.int8),
        evidence.matches,
        np.empty((len(evidence.matches), components.shape[1], LANES), np.int8),
    )
    _pack(evidence.matches, evidence.waveforms, stored.templates, stored.components, TO_FEATURES, stored.features)
    return stored


def find_successors(stored: StoredMatches, bank: Bank) -> Rivals:
    """For each template that made the matches, the nearest in a later ``bank``."""
    earlier = Templates(stored.templates, np.ascontiguousarray(stored.neighbourhoods))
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
    """As if ``bank`` had matched those spikes. A spike that goes to none of its units gets the unit -1."""
    waveforms = empty(len(stored.matches), *bank.templates.shape[1:])
    _unpack(stored.matches, stored.features, stored.templates, stored.components, TO_SAMPLES, waveforms)
    assigned = assign_spikes(
        stored.matches,
        waveforms,
        np.ascontiguousarray(stored.neighbourhoods),
        successors,
        bank.templates,
        bank.entries,
        bank.neighbourhoods,
        in_place=True,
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

    return Evidence(bank, matches, waveforms, np.zeros(0), np.zeros(0))


@kernel
def _pack(
    matches: Array, waveforms: Array, templates: Array, components: Array, to_features: Array, packed: Array
) -> None:
    _, num_components, width = components.shape
    size = width * LENGTH
    residual = np.empty((width, LENGTH), np.float32)
    projected = np.empty((num_components, LENGTH), np.float32)
    features = np.empty((num_components, LANES), np.float32)
    for i in range(len(matches)):
        unit = matches[i].unit
        for j in range(0, size, LANES):
            store(residual, j, load(waveforms, i * size + j) - load(templates, unit * size + j) * matches[i].amplitude)
        project(components[unit], residual, projected)
        multiply_rows(projected, 0, num_components, to_features, features)
        for component in range(num_components):
            for j in range(LANES):
                steps = item(features, component * LANES + j) * np.float32(STEPS_PER_NOISE_LEVEL)
                packed[i, component, j] = np.rint(max(np.float32(-MAX_INT8), min(np.float32(MAX_INT8), steps)))


@kernel
def _unpack(
    matches: Array, packed: Array, templates: Array, components: Array, to_samples: Array, waveforms: Array
) -> None:
    _, num_components, width = components.shape
    size = width * LENGTH
    projected = np.empty((num_components, LENGTH), np.float32)
    features = np.empty((num_components, LANES), np.float32)
    for i in range(len(matches)):
        unit = matches[i].unit
        for component in range(num_components):
            for j in range(LANES):
                features[component, j] = packed[i, component, j] * np.float32(1 / STEPS_PER_NOISE_LEVEL)
        multiply_rows(features, 0, num_components, to_samples, projected)
        for j in range(0, size, LANES):
            store(waveforms, i * size + j, load(templates, unit * size + j) * matches[i].amplitude)
        for component in range(num_components):
            for row in range(width):
                weight = components[unit, component, row]
                if weight:
                    add_scaled(waveforms, i * size + row * LENGTH, projected, component * LENGTH, LENGTH, weight)
