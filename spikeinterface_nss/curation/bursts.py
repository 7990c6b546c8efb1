"""Bursts of noise keep no refractory period."""

import numpy as np

from .._kernels import Array
from .verdict import FEWEST_SPIKES

TOO_SOON_S, TOO_OFTEN = 1.5e-3, 0.09  # with this share of its intervals under that, a unit is bursts of noise
#: So is one whose errors sum to this, if events come this many times as often as usual within FLURRY_S of them.
UNCLEAN, FLURRY, FLURRY_S = 0.3, 5.0, 5e-3


def rings(times: Array, twice_s: float = -1.0) -> bool:
    """Given a unit's rising ``times``, in bouts of noise too. Two within ``twice_s`` are one spike, noted twice."""
    gaps = np.diff(times)
    return len(gaps) >= FEWEST_SPIKES and bool(np.mean((gaps > twice_s) & (gaps < TOO_SOON_S)) > TOO_OFTEN)


def is_in_flurries(times: Array, trains: list[Array]) -> bool:
    """Whether the rising ``trains`` of a place, a unit's own among them, crowd both before and after its ``times``."""
    before = after = usual = 0.0
    for train in trains:
        if len(seen := times[times >= train[0]]) >= FEWEST_SPIKES:
            first, early, late, last = train.searchsorted(seen + FLURRY_S * np.array([[-1], [-0.02], [0.02], [1]]))
            before, after = before + np.mean(early - first), after + np.mean(last - late)
            usual += FLURRY_S * len(train) / (max(train[-1], times[-1]) - train[0])
    return min(before, after) > FLURRY * usual
