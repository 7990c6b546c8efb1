"""A neuron is local. What fires at one instant on several groups of channels came through the wiring or the air."""

from typing import NamedTuple

import numpy as np

from .._kernels import Array, kernel
from .reasons import Reason

#: Spikes this close come at one instant. Neurons that one stimulus drives jitter by more.
INSTANT_S = 1.2e-4
#: Spikes that come a little further apart, up to this, show such jitter, and count against an instant.
JITTER_S = 3 * INSTANT_S
#: Spikes within this lag show how many chance would put there.
FLANK_S = 3e-3
#: A unit with fewer spikes is not judged.
MIN_SPIKES = 10
#: Another group fires with a unit if it does so at this share of the unit's spikes.
TOGETHER_SHARE = 0.45
#: A unit fades from group to group if what fires with it has under this share of its size.
FADED_SHARE = 0.6
#: Two spikes have the same size if they differ by less than this share.
SAME_SIZE_SHARE = 0.02
#: If this share of two units' common spikes do, the groups hold one signal twice, noise and all. Both are kept.
TWICE_SHARE = 0.7


class AllSpikes(NamedTuple):
    """Of all groups, in order of time."""

    times: Array  # seconds
    units: Array  # from 0
    amplitudes: Array  # in noise levels


def reasons_across(spikes: AllSpikes, groups: Array, are_distant: Array) -> dict[int, Reason | None]:
    """For each unit that has enough spikes, the reason to doubt it, or None.

    ``groups`` holds each unit's. Two groups ``are_distant`` if no neuron and no one leaking wire can explain a spike
    of like size on both.
    """
    counts = np.bincount(spikes.units, minlength=len(groups))
    together, log_ratios, equal = _coincidences(spikes, groups, len(are_distant))
    fires_with = (together > TOGETHER_SHARE * counts[:, None]) & (equal < TWICE_SHARE * together)
    reasons: dict[int, Reason | None] = dict.fromkeys(np.flatnonzero(counts >= MIN_SPIKES).tolist())
    for unit in np.flatnonzero(fires_with.any(axis=1) & (counts >= MIN_SPIKES)).tolist():
        others = np.flatnonzero(fires_with[unit])
        ratios = np.exp(log_ratios[unit, others])
        unfaded = others[ratios > FADED_SHARE]
        if (ratios > 1).any():
            reasons[unit] = Reason.SHARED if len(unfaded) > 1 else Reason.COPY
        elif len(unfaded) > 1 or are_distant[groups[unit], unfaded].any():  # the largest copy may be a neuron's own
            reasons[unit] = Reason.SUSPECT
    return reasons


@kernel
def _coincidences(spikes: AllSpikes, groups: Array, group_count: int) -> tuple[Array, Array, Array]:
    """Three arrays of (units, groups), about the unit's spikes that meet one of the group's.

    They are how many do, beyond chance; the mean log of the other's size over its own; and how many have its size.
    """
    times, units, amplitudes = spikes
    shape = len(groups), group_count
    met = np.zeros(shape)
    jittered = np.zeros(shape)
    flanking = np.zeros(shape)
    logs = np.zeros(shape)
    equal = np.zeros(shape)
    for first in range(len(times)):
        for second in range(first + 1, len(times)):
            lag = times[second] - times[first]
            if lag > FLANK_S:
                break
            if groups[units[first]] == groups[units[second]]:
                continue
            for own, other in ((first, second), (second, first)):
                place = units[own], groups[units[other]]
                if lag > JITTER_S:
                    flanking[place] += 1
                    continue
                if lag > INSTANT_S:
                    jittered[place] += 1
                    continue
                log_ratio = np.log(max(amplitudes[other], 0.1) / max(amplitudes[own], 0.1))
                met[place] += 1
                logs[place] += log_ratio
                equal[place] += abs(log_ratio) < SAME_SIZE_SHARE
    by_chance = flanking * ((2 * INSTANT_S - JITTER_S) / (FLANK_S - JITTER_S))  # of the difference
    return met - jittered - by_chance, logs / (met + 1e-9), equal
