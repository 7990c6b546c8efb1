"""Duplicate detection: finds the larger units that a unit follows, and whether it is a distant one seen again."""

import numpy as np

from ..._kernels import Array, inner, kernel
from ...curation.reasons import Reason
from ...curation.remains import MIN_LAGS, PART_LAGS_S, lags_from, write_lags
from ...frontend.whitening import RATE
from ..units import Unit, UnitTable

#: Between peak channels: the farthest that a spike's fringe is seen.
FRINGE_UM = 300.0
#: A unit follows another if this share of its spikes do, beyond chance.
FOLLOWING_SHARE = 0.12
#: A copy has this share of its spikes at fixed lags from the original's.
COPIED_SHARE = 0.8
#: That is judged on this many of its last spikes.
COPY_SPIKES = 100
#: A unit without an id may be the copy of one that has only this share of its energy.
ORIGINAL_ENERGY_SHARE = 0.6
#: Two lags lie this far apart, so that a synapse's jitter does not pass for two.
LOBES_APART_SAMPLES = 5

#: Most units are ruled out by a histogram of spike times, whose bins are this wide.
_BIN_S = 2e-3
#: Its count of bins, which is a power of two. Later times wrap around.
_NUM_BINS = 1 << 15


def larger_units_followed(unit: Unit, units: UnitTable, slots: Array) -> list[Unit]:
    """Among ``slots``, the larger units that it follows more often than by chance. It can be a part only of those."""
    rows = units.rows
    larger = slots[(rows["energy"][slots] > unit.energy) & (rows["reason"][slots] != Reason.PART.value)]
    return units.at(larger[_are_followed(unit.spike_times, rows, units.arrays.spike_times, larger, FOLLOWING_SHARE)])


def is_distant_copy(unit: Unit, units: UnitTable, slots: Array) -> bool:
    """Whether it is the neuron of one of these ``slots`` seen again: along its axon, or through the reference."""
    rows = units.rows
    min_energy = unit.energy * (1.0 if unit.unit_id >= 0 else ORIGINAL_ENERGY_SHARE)
    slots = slots[(rows["unit_id"][slots] >= 0) & (rows["energy"][slots] > min_energy)]
    slots = slots[rows["usual_rate_hz"][slots] > COPIED_SHARE / 2 * unit.usual_rate_hz]
    times_s = unit.spike_times[-COPY_SPIKES:]
    for original in units.at(slots[_are_followed(times_s, rows, units.arrays.spike_times, slots, COPIED_SHARE / 2)]):
        lags_s, num_seen = lags_from(times_s, original.spike_times, PART_LAGS_S)
        if num_seen >= 2 * MIN_LAGS and _count_at_fixed_lags(lags_s) > COPIED_SHARE * num_seen:
            return True
    return False


@kernel
def _are_followed(times_s: Array, rows: Array, spike_times: Array, slots: Array, min_share: float) -> Array:
    """For each slot: whether over this share of ``times_s``, beyond chance, lie where a part of its spike may."""
    earliest_s, latest_s = PART_LAGS_S
    are_followed = np.zeros(len(slots), np.bool_)
    if not len(times_s) or not len(slots):
        return are_followed

    # For each bin: how many of the times could follow a spike that lay in it.
    followers = np.zeros(_NUM_BINS, np.int16)
    for time_s in times_s:
        for index in range(_bin_of(time_s - latest_s), _bin_of(time_s - earliest_s) + 1):
            followers[index & (_NUM_BINS - 1)] += 1

    lags_s = np.empty(len(times_s))
    for i in range(len(slots)):
        theirs = spike_times[slots[i], : rows[slots[i]].num_times]
        if not len(theirs):
            continue
        most_following = 0
        for k in range(_count_before(theirs, times_s[0] - latest_s), len(theirs)):
            most_following += followers[_bin_of(theirs[k]) & (_NUM_BINS - 1)]
        num_seen = len(times_s) - _count_before(times_s, theirs[0] + earliest_s)
        chance = 1 - np.exp(rows[slots[i]].usual_rate_hz * (earliest_s - latest_s))
        needed = chance * num_seen + min_share * max(num_seen, 2 * MIN_LAGS)
        if most_following > needed:
            are_followed[i] = write_lags(times_s, theirs, earliest_s, latest_s, lags_s)[0] > needed
    return are_followed


@inner
def _bin_of(time_s: float) -> int:
    return int(time_s * (1 / _BIN_S))


@inner
def _count_before(times_s: Array, time_s: float) -> int:
    """Among rising times, by bisection."""
    low = 0
    high = len(times_s)
    while low < high:
        middle = (low + high) // 2
        if times_s[middle] < time_s:
            low = middle + 1
        else:
            high = middle
    return low


def _count_at_fixed_lags(lags_s: Array) -> int:
    """How many lie within a sample of the commonest lag, or of a second one: a faint copy may match at two lobes."""
    samples = np.rint((lags_s - PART_LAGS_S[0]) * RATE).astype(np.int64).clip(0)
    counts = np.convolve(np.bincount(samples, minlength=3), np.ones(3, np.int64), "same")
    is_apart = np.abs(np.arange(len(counts)) - counts.argmax()) >= LOBES_APART_SAMPLES
    return int(counts.max() + counts[is_apart].max(initial=0))
