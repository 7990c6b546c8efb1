"""Finds the larger units that a unit follows, and whether it is a far one seen again."""

import numpy as np

from .._kernels import Array, kernel
from ..curation.reasons import Reason
from ..curation.remains import FEWEST_LAGS, LAGS_S, lags_from
from ..frontend.whitening import RATE
from .units import Unit, Units

KIN_UM = 300.0  # between peak channels: the farthest that a spike's fringe is seen
FOLLOWS = 0.12  # of its spikes
SHARED, RIVAL_SIZE = 0.8, 0.6  # of a copy's spikes; and of its energy, that an original which has the id must have
COPY_SPIKES = 100  # the last ones, on which that is judged
LOBES_APART = 5  # samples, so that a synapse's jitter does not pass for two lags


def leaders_of(unit: Unit, units: Units, near: Array) -> list[Unit]:
    """Of the slots ``near``, the larger units that it follows more often than by chance: only they can be its kin."""
    rows = units.rows
    larger = near[(rows["energy"][near] > unit.energy) & (rows["reason"][near] != Reason.PART)]
    return units.at(larger[_following(unit.times, rows, units.arrays.firing, larger) > FOLLOWS])


@kernel
def _following(times: Array, rows: Array, firing: Array, leaders: Array) -> Array:
    """For each leader, the share of ``times``, beyond chance, that lie where a part of its spike may."""
    shares = np.empty(len(leaders))
    for i in range(len(leaders)):
        leader = firing[leaders[i], : rows[leaders[i]].fired]
        at = seen = soon = 0
        for time in times:
            while at < len(leader) and leader[at] < time - LAGS_S[0]:
                at += 1
            if at:
                seen += 1
                soon += time - leader[at - 1] < LAGS_S[1]
        chance = 1 - np.exp(rows[leaders[i]].usual_rate * (LAGS_S[0] - LAGS_S[1]))
        shares[i] = (soon - chance * seen) / max(seen, 2 * FEWEST_LAGS)
    return shares


def is_copy(unit: Unit, units: Units, slots: Array) -> bool:
    """Whether it is the neuron of one of these far ``slots`` seen again: along its axon, or through the reference."""
    rows = units.rows
    least = unit.energy * (1.0 if unit.unit_id >= 0 else RIVAL_SIZE)
    slots = slots[(rows["unit_id"][slots] >= 0) & (rows["energy"][slots] > least)]
    slots = slots[rows["usual_rate"][slots] > SHARED / 2 * unit.usual_rate]
    times = unit.times[-COPY_SPIKES:]
    for leader in units.at(slots[_following(times, rows, units.arrays.firing, slots) > SHARED / 2]):
        lags, seen = lags_from(times, leader.times, LAGS_S)
        if seen >= 2 * FEWEST_LAGS and _at_fixed_lags(lags) > SHARED * seen:
            return True
    return False


def _at_fixed_lags(lags: Array) -> int:
    """How many lie within a sample of the commonest lag, or of a second one: a faint copy may match at two lobes."""
    samples = np.rint((lags - LAGS_S[0]) * RATE).astype(np.int64).clip(0)
    counts = np.convolve(np.bincount(samples, minlength=3), np.ones(3, np.int64), "same")
    apart = np.abs(np.arange(len(counts)) - counts.argmax()) >= LOBES_APART
    return int(counts.max() + counts[apart].max(initial=0))
