"""Gives a learner's templates to the units of someone else's sorting of the same signal."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.reasons import QUALITIES, Reason
from ..learning.bank import update_priors
from ..learning.model import memory
from ..learning.model.split_test import MIN_SPIKES, SplitTest
from ..learning.neighbours import same_neuron
from ..learning.review.judging import give_verdict, reassess
from ..learning.review.split import split_unit
from ..learning.state import LearnerState
from ..learning.units import ESTABLISHED_SPIKES, Unit

#: Two sorters time one spike within this.
MAX_LAG_S = 1.5e-3
#: They differ by the same lag each time, within this.
JITTER_S = 2.5e-4
#: A template holds a unit's spikes if they are this many times what chance gives.
BEYOND_CHANCE = 4.0
#: They must also be this share of its own.
MIN_SHARE = 0.04
#: A template is a unit's if this share of its spikes are.
PURE_SHARE = 0.5
#: A template with under this share of the energy of a unit's busiest one may catch only what that one leaves.
MIN_ENERGY_SHARE = 0.25
#: It does, if this share of its spikes come with one of that template's.
MIN_COINCIDENT_SHARE = 0.5


class GivenSpikes(NamedTuple):
    """All spikes of the sorting, in order of time."""

    times_s: Array
    units: Array  # from 0
    rates_hz: Array  # of each unit

    def labels(self, times_s: Array) -> Array:
        """The unit of each of a template's spikes, or -1."""
        # Pair each of those spikes with the given ones near it.
        starts = self.times_s.searchsorted(times_s - MAX_LAG_S)
        stops = self.times_s.searchsorted(times_s + MAX_LAG_S)
        rows = np.repeat(np.arange(len(times_s)), stops - starts)
        partners = np.arange(len(rows)) - np.repeat(np.cumsum(stops - starts) - stops, stops - starts)
        units = self.units[partners]
        lags_s = self.times_s[partners] - times_s[rows]

        # A unit gets those at its commonest lag. The unit with most pairs comes last, and so wins.
        needed = MIN_SPIKES + len(times_s) * np.maximum(BEYOND_CHANCE * 2 * JITTER_S * self.rates_hz, MIN_SHARE)
        counts = np.bincount(units, minlength=len(needed))
        labels = np.full(len(times_s), -1)
        for unit in sorted(np.flatnonzero(counts >= needed).tolist(), key=lambda unit: counts[unit]):
            own_s = np.sort(lags_s[units == unit])
            start_s = own_s[np.argmax(own_s.searchsorted(own_s + 2 * JITTER_S) - np.arange(len(own_s)))]
            found = rows[(units == unit) & (lags_s >= start_s) & (lags_s <= start_s + 2 * JITTER_S)]
            if len(found) >= needed[unit]:
                labels[found] = unit
        return labels


class Claims(NamedTuple):
    templates: dict[int, list[Unit]]  # of each given unit, the busiest first
    split_keys: set[int]  # of those that were split for this. Beyond its components, such a one is still the whole


def claim_templates(learner: LearnerState, given: GivenSpikes) -> Claims:
    """A template that holds several neurons is first split as the sorting says."""
    claims = Claims({}, set())
    if learner.noise is None:
        return claims
    waiting = [unit for unit in learner.units if not unit.is_part]
    while waiting:
        unit = waiting.pop()
        labels = given.labels(unit.stored["time_s"])
        counts = np.bincount(labels[labels >= 0])
        if not len(counts):
            continue
        commonest = int(counts.argmax())
        child = _split_off_others(learner, unit, labels, commonest)
        if child is not None:
            waiting += [unit, child]
            claims.split_keys.update([unit.key, child.key])
        elif counts[commonest] >= PURE_SHARE * len(labels):
            claims.templates.setdefault(commonest, []).append(unit)
    for units in claims.templates.values():
        units.sort(key=lambda unit: -unit.usual_rate_hz * unit.awake_s)
        units[:] = [unit for unit in units if not _catches_remains(unit, units[0])]
    return claims


def _catches_remains(unit: Unit, busiest: Unit) -> bool:
    """Otherwise the user has merged two shapes, and both are the unit's."""
    if unit.energy >= MIN_ENERGY_SHARE * busiest.energy:
        return False
    times_s = unit.spike_times[unit.spike_times >= busiest.spike_times.min(initial=np.inf)]
    return (
        not unit.has_had_id or not len(times_s) or are_near(times_s, busiest.spike_times).mean() > MIN_COINCIDENT_SHARE
    )


def are_near(times_s: Array, others_s: Array) -> Array:
    """Whether each of the ``times_s`` could be the same spike as one of the others."""
    others_s = np.sort(others_s)
    return others_s.searchsorted(times_s + MAX_LAG_S) > others_s.searchsorted(times_s - MAX_LAG_S)


def _split_off_others(learner: LearnerState, unit: Unit, labels: Array, commonest: int) -> Unit | None:
    """Spikes that the sorting lacks may only have been missed, so they have to prove that they are another neuron's."""
    is_other = labels != commonest
    if not learner.units.has_room(unit.neighbourhood) or min(is_other.sum(), (~is_other).sum()) < 2 * MIN_SPIKES:
        return None
    test = SplitTest(
        memory.deviations_of(unit),
        unit.stored,
        unit.components @ unit.template,
        np.array([unit.drift_variance]),
        learner.feature_whitening,
        learner.sees_short_intervals,
    )
    is_other_unit = is_other & (labels >= 0)
    if is_other_unit.sum() >= 2 * MIN_SPIKES:
        return split_unit(learner, unit, test.fit_two(is_other_unit, rounds=0))
    result = test.fit_two(is_other, rounds=0)
    return split_unit(learner, unit, result) if result.is_two(learner.min_separation) else None


def adopt(learner: LearnerState, templates: list[list[Unit]], are_noise: list[bool], absent: list[list[Unit]]) -> None:
    """Make each list of ``templates`` one unit, with its place in the list as its id.

    The ``absent`` neurons, which stay as they are, get the next ids. All others come after.
    """
    count = len(templates) + len(absent)
    rows = learner.units.rows
    new_ids = {int(unit.unit_id): index for index, units in enumerate(templates) for unit in units if unit.unit_id >= 0}
    for name in "unit_id", "former_id", "parent_id", "owner_id", "twin_id":
        rows[name] = [old if old < 0 else new_ids.get(old, old + count) for old in rows[name].tolist()]
    learner.next_id += count
    for unit_id, (owner, *extras) in enumerate(absent, len(templates)):
        if owner.quality == QUALITIES.index("noise"):
            owner.former_id = unit_id
        else:
            owner.unit_id = unit_id
        for extra in extras:
            extra.owner_id = unit_id

    for unit_id, (units, is_noise) in enumerate(zip(templates, are_noise)):
        for unit in units:
            _mark_adopted(unit, is_noise)
            if unit is not units[0]:
                unit.owner_id = unit_id
            elif is_noise:
                unit.former_id = unit_id
            else:
                unit.unit_id = unit_id
    for units in templates:
        for unit in units:
            reassess(learner, unit, keep_tally=len(same_neuron(learner, unit)) == 1)
            give_verdict(learner, unit)
    learner.changes = []
    learner.lineage = []
    update_priors(learner)


def _mark_adopted(unit: Unit, is_noise: bool) -> None:
    unit.adopted = True
    unit.num_spikes = max(unit.num_spikes, ESTABLISHED_SPIKES + 1)
    unit.reviewed_count = unit.num_spikes
    unit.unit_id = unit.former_id = unit.owner_id = unit.parent_id = -1
    unit.quality = QUALITIES.index("noise" if is_noise else "mua")
    unit.reason = Reason.MARKED if is_noise else Reason.UNJUDGED
