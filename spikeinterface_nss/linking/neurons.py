"""Chains units into neurons.

Each recording's units are matched, one to one, with the neurons so far. That is then done again, with each unit
standing for the whole chain that followed it, so that later recordings have their say too.
"""

from collections import defaultdict
from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..learning.links.assignment import chances_of
from .evidence import REACH, Evidence
from .held import UnitKey
from .table import NO_NEURON

#: The chains have nearly always settled by then.
MAX_PASSES = 4

#: By neuron id.
Chains = dict[int, list[UnitKey]]


class Link(NamedTuple):
    neuron_id: int
    probability: float  # that the unit is the neuron that had this id before; NaN if none had


def find_neurons(evidence: Evidence, held: Mapping[UnitKey, int], next_id: int) -> dict[UnitKey, Link]:
    """The ``held`` units keep their neuron ids. New neurons are numbered from ``next_id``, in order of appearance."""
    ids: dict[UnitKey, int] = {}
    for _ in range(MAX_PASSES):
        earlier = ids
        ids = _chain(evidence, held, next_id, earlier)
        if ids == earlier:
            break
    probabilities = _probabilities(evidence, ids)
    return {key: Link(neuron_id, probabilities.get(key, np.nan)) for key, neuron_id in ids.items()}


def _chain(
    evidence: Evidence, held: Mapping[UnitKey, int], next_id: int, earlier: Mapping[UnitKey, int]
) -> dict[UnitKey, int]:
    """One pass. ``earlier`` has the neuron ids from the pass before, if there was one."""
    ids = dict(held)
    neurons = _chains_of(held)
    followers = _chains_of({key: neuron_id for key, neuron_id in earlier.items() if key not in held})
    new_ids = count(next_id)
    for day, folder in enumerate(evidence.days):
        free = [(day, unit_id) for unit_id in folder.units if (day, unit_id) not in held]
        tails = [_from(day, followers[earlier[key]]) if earlier else [key] for key in free]
        heads = {neuron_id: chain for neuron_id, chain in neurons.items() if all(key[0] != day for key in chain)}
        chances = _chances(evidence, day, list(heads.values()), tails + _away_on(day, followers))
        candidates = list(heads)
        for key, own in zip(free, chances.T):
            ids[key] = candidates[own.argmax()] if own.max(initial=0) > 0.5 else next(new_ids)
            neurons[ids[key]].append(key)
    return ids


def _probabilities(evidence: Evidence, ids: Mapping[UnitKey, int]) -> dict[UnitKey, float]:
    """Of each unit's link to the neuron's earlier units."""
    neurons = _chains_of(ids)
    found: dict[UnitKey, float] = {}
    for day in range(len(evidence.days)):
        heads = {name: [key for key in chain if key[0] < day] for name, chain in neurons.items() if chain[0][0] < day}
        tails = {name: _from(day, chain) for name, chain in neurons.items() if any(key[0] == day for key in chain)}
        chances = _chances(evidence, day, list(heads.values()), [*tails.values(), *_away_on(day, neurons)])
        rows = {name: row for row, name in enumerate(heads)}
        for column, (name, tail) in enumerate(tails.items()):
            if name in rows:
                found |= {key: float(chances[rows[name], column]) for key in tail if key[0] == day}
    return found


def _chances(evidence: Evidence, day: int, heads: list[list[UnitKey]], tails: list[list[UnitKey]]) -> Array:
    """(heads, tails). No tail begins before this ``day``."""
    chances = np.zeros((len(heads), len(tails)))
    rows_of = defaultdict(set)
    for row, head in enumerate(heads):
        for key in head:
            if key in evidence.places and abs(key[0] - day) <= REACH:
                rows_of[evidence.places[key][0]].add(row)
    columns_of = defaultdict(list)
    for column, tail in enumerate(tails):
        if tail[0] in evidence.places:
            columns_of[evidence.places[tail[0]][0]].append(column)
    for group_key, columns in columns_of.items():
        rows = sorted(rows_of[group_key])
        odds, same_implant = evidence.odds(
            group_key, [heads[row] for row in rows], [tails[column] for column in columns]
        )
        chances[np.ix_(rows, columns)] = same_implant * chances_of(odds)
    return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1)  # a user may have joined units of two groups


def _chains_of(ids: Mapping[UnitKey, int]) -> Chains:
    chains = defaultdict(list)
    for key in sorted(ids):
        if ids[key] != NO_NEURON:
            chains[ids[key]].append(key)
    return chains


def _away_on(day: int, chains: Chains) -> list[list[UnitKey]]:
    """The tails that begin after the day. They have a claim on a neuron that this day's units may lack."""
    tails = [_from(day, chain) for chain in chains.values()]
    return [tail for tail in tails if tail and day < tail[0][0] <= day + REACH]


def _from(day: int, chain: list[UnitKey]) -> list[UnitKey]:
    return [key for key in chain if key[0] >= day]
