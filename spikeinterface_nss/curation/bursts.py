"""Bursts of noise keep no refractory period."""

import numpy as np

from .._kernels import Array
from .verdict import MIN_JUDGED_SPIKES

#: No neuron fires again this soon, except seldom.
TOO_SOON_S = 1.5e-3
#: With this share of such intervals, a unit is ringing.
RINGING_SHARE = 0.09
#: Only a unit whose rates of error sum to more than this can be a share of some bursts.
UNCLEAN_ERRORS = 0.3
#: Around its spikes, events then come at this many times their usual rate.
BURST_RATE_FACTOR = 5.0
#: That holds within this time, on both sides.
BURST_S = 5e-3


def rings(times_s: Array, same_spike_s: float = -1.0) -> bool:
    """Given a unit's rising times, in bursts of noise too. Two within ``same_spike_s`` are one spike, noted twice."""
    intervals_s = np.diff(times_s)
    if len(intervals_s) < MIN_JUDGED_SPIKES:
        return False
    return bool(np.mean((intervals_s > same_spike_s) & (intervals_s < TOO_SOON_S)) > RINGING_SHARE)


def fires_only_in_bursts(times_s: Array, trains: list[Array]) -> bool:
    """Whether the rising ``trains`` of a place, a unit's own among them, crowd both before and after its spikes."""
    before = 0.0
    after = 0.0
    usual = 0.0
    for train in trains:
        seen_s = times_s[times_s >= train[0]]
        if len(seen_s) < MIN_JUDGED_SPIKES:
            continue
        first, early, late, last = train.searchsorted(seen_s + BURST_S * np.array([[-1], [-0.02], [0.02], [1]]))
        before += np.mean(early - first)
        after += np.mean(last - late)
        usual += BURST_S * len(train) / (max(train[-1], times_s[-1]) - train[0])
    return min(before, after) > BURST_RATE_FACTOR * usual
