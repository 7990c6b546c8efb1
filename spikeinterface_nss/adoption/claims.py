"""Gives a learner's templates to the units of someone else's sorting of the same signal."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..learning import memory
from ..learning.judging import give_verdict, reassess
from ..learning.learner import Learner
from ..learning.split_test import FEWEST, Spikes
from ..learning.units import FIRST_NOISE_ID, PROVEN_SPIKES, Unit

#: Two sorters time one spike within the first of these seconds, and by the same lag each time within the second.
LAG_S, JITTER_S = 1.5e-3, 2.5e-4
BEYOND_CHANCE, LEAST_SHARE = (
    4.0,
    0.04,
)  # a template holds a unit's spikes if they are so many, and this share of its own
PURE = 0.5  # of its spikes, for a template to be the unit's
SMALLEST = 0.25  # of the energy of a unit's busiest template; a smaller one catches only what that one leaves


class Given(NamedTuple):
    """All spikes of the sorting, in order of time."""

    times: Array  # seconds
    units: Array  # from 0
    rates: Array  # of each unit

    def labels(self, times: Array) -> Array:
        """The unit of each of a template's spikes, or -1."""
        first, end = self.times.searchsorted(times - LAG_S), self.times.searchsorted(times + LAG_S)
        rows = np.repeat(np.arange(len(times)), end - first)
        partners = np.arange(len(rows)) - np.repeat(np.cumsum(end - first) - end, end - first)
        units, lags, labels = self.units[partners], self.times[partners] - times[rows], np.full(len(times), -1)
        least = FEWEST + len(times) * np.maximum(BEYOND_CHANCE * 2 * JITTER_S * self.rates, LEAST_SHARE)
        counts = np.bincount(units, minlength=len(least))
        for unit in sorted(np.flatnonzero(counts >= least).tolist(), key=lambda unit: counts[unit]):
            own = np.sort(lags[units == unit])
            start = own[np.argmax(own.searchsorted(own + 2 * JITTER_S) - np.arange(len(own)))]
            if len(found := rows[(units == unit) & (lags >= start) & (lags <= start + 2 * JITTER_S)]) >= least[unit]:
                labels[found] = unit
        return labels


def claim(learner: Learner, given: Given) -> tuple[dict[int, list[Unit]], set[int]]:
    """Each unit's templates, the busiest first. One that holds several neurons is first split as the sorting says.

    Also returns the keys of such parts: beyond its features, a part still has the whole's waveform.
    """
    claims, waiting = dict[int, list[Unit]](), [unit for unit in learner.units if not unit.is_part]
    mixed: set[int] = set()
    while waiting:
        labels = given.labels((unit := waiting.pop()).notes["time"])
        if not len(counts := np.bincount(labels[labels >= 0])):
            continue
        if child := _split_off(learner, unit, labels, int(counts.argmax())):
            waiting += [unit, child]
            mixed |= {unit.key, child.key}
        elif counts.max() >= PURE * len(labels):
            claims.setdefault(int(counts.argmax()), []).append(unit)
    for units in claims.values():
        units.sort(key=lambda unit: -unit.usual_rate * unit.awake_s)
        units[:] = [unit for unit in units if unit.energy >= SMALLEST * units[0].energy]
    return claims, mixed


def _split_off(learner: Learner, unit: Unit, labels: Array, most: int) -> Unit | None:
    """Spikes that the sorting lacks may only have been missed, so they have to prove that they are another neuron's."""
    if (
        not learner.units.has_room(unit.neighbourhood)
        or min(np.sum(labels == most), np.sum(labels != most)) < 2 * FEWEST
    ):
        return None
    spikes = Spikes(
        memory.deviations(unit),
        unit.notes,
        unit.components @ unit.template,
        np.array([unit.wander]),
        learner.conditions,
    )
    if (others := (labels >= 0) & (labels != most)).sum() >= 2 * FEWEST:
        return learner.split(unit, spikes.contest(others, 0))
    contest = spikes.contest(labels != most, 0)
    return learner.split(unit, contest) if contest.is_two(learner.nearest) else None


def adopt(learner: Learner, templates: list[list[Unit]], are_noise: list[bool]) -> None:
    """Make each list of ``templates`` one unit, with its place in the list as its id. All other ids come after."""
    rows, renamed = learner.units.rows, dict[int, int]()
    for index, units in enumerate(templates):
        renamed |= {int(unit.unit_id): index for unit in units if unit.unit_id >= 0}
    for name in "unit_id", "former_id", "parent_id", "owner_id", "twin_id":
        rows[name] = [old if old < 0 else renamed.get(old, old + len(templates)) for old in rows[name].tolist()]
    learner.next_id += len(templates)
    for index, (units, is_noise) in enumerate(zip(templates, are_noise)):
        for unit in units:
            unit.adopted, unit.count, unit.parent_id = True, max(unit.count, PROVEN_SPIKES + 1), -1
            unit.unit_id, unit.former_id = (-1, index) if is_noise else (index, -1)
            unit.owner_id, unit.reviewed_count = -1, unit.count
            unit.quality, unit.reason = (QUALITIES.index("noise"), Reason.MARKED) if is_noise else (1, Reason.UNJUDGED)
            if unit is not units[0]:
                unit.unit_id, unit.former_id, unit.owner_id = -1, -1, index
    for unit in (unit for units in templates for unit in units if unit.name < FIRST_NOISE_ID):
        reassess(learner, unit, keep_tally=len(learner.templates_of(unit)) == 1)
        give_verdict(learner, unit)
    learner.changes, learner.journal = [], []
    learner.conclude()
