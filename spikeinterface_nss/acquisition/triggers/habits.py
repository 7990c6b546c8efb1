"""How a unit fired when nothing stimulated it."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array

#: By default a unit may send this many times the pulses of its busiest second.
BUSIEST_FACTOR = 2.0
#: It may also send this many times its mean rate.
MEAN_FACTOR = 5.0
#: It may always send this many. A quiet neuron may still burst when its stimulus comes.
MIN_CAP_HZ = 20.0
#: Fewer spikes say nothing of its intervals.
MIN_SPIKES = 20
#: A unit fires in bursts if, beyond chance, this share of its spikes are soon followed by another.
BURSTING_SHARE = 0.5
#: That is, within this time.
BURST_S = 0.03
#: Its template is then a mean of tired spikes, and a rested one is larger. So its sizes may stray this much further.
BURSTING_LEEWAY = 2.0


class Habits(NamedTuple):
    rate_hz: float
    times_s: Array = np.zeros(0)  # of its last spikes in the model; none for a unit that is new

    def usual_cap_hz(self) -> float:
        in_a_second = self.times_s.searchsorted(self.times_s + 1.0) - np.arange(len(self.times_s))
        return max(MIN_CAP_HZ, MEAN_FACTOR * self.rate_hz, BUSIEST_FACTOR * in_a_second.max(initial=0))

    def size_leeway(self) -> float:
        by_chance = -np.expm1(-self.rate_hz * BURST_S)
        return BURSTING_LEEWAY if self.share_followed(1e-3, BURST_S) - by_chance > BURSTING_SHARE else 1.0

    def burst_spikes(self) -> float:
        """How many spikes come together with one, itself included. That is 1 if it fires at random."""
        if len(self.times_s) < MIN_SPIKES:
            return 1.0
        counts = self.times_s.searchsorted(self.times_s + BURST_S) - self.times_s.searchsorted(self.times_s - BURST_S)
        return max(float(counts.mean()) - 2 * BURST_S * self.rate_hz, 1.0)

    def share_followed(self, start_s: float, stop_s: float) -> float:
        """The share of its spikes that have another one this long after them."""
        by_chance = -np.expm1(-self.rate_hz * (stop_s - start_s))
        if len(self.times_s) < MIN_SPIKES:
            return float(by_chance)
        counts = self.times_s.searchsorted(self.times_s + stop_s) - self.times_s.searchsorted(self.times_s + start_s)
        return float(max(by_chance, np.mean(counts > 0)))

    def share_silent(self, seconds: float) -> float:
        """The chance that it has no spike in so many seconds."""
        if len(self.times_s) < MIN_SPIKES:
            return 1.0
        intervals_s = np.diff(self.times_s)
        return float(max(np.exp(-self.rate_hz * seconds), (intervals_s - seconds).clip(0).sum() / intervals_s.sum()))
