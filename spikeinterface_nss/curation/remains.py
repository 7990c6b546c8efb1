"""Whether a unit is a part: it only matches what a larger unit's spikes leave.

A neuron may follow another spike for spike, but it jitters as a synapse does, and it lies elsewhere.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._kernels import Array, inner, kernel
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH, Neighbourhoods

#: Where a part can lie, from the spike's trough.
PART_LAGS_S = (-4e-3, 9e-3)
#: Larger units explain this share of a part's matches, beyond chance.
EXPLAINED_SHARE = 0.4
#: Matches are locked to a spike if they keep to one lag within this.
LOCKED_S = 1.6e-3
#: It takes this many lags to tell.
MIN_LAGS = 5
#: Of the pairs of lags that lie near each other, this share differ by no more than noise explains.
TIGHT_SHARE = 0.5
#: This share of a part's energy lies on the larger unit's own pattern over the channels.
SAME_PLACE_SHARE = 0.7
#: Or else this share lies on channels that the larger unit's template does not reach.
FRINGE_SHARE = 0.3
#: A giant has this many times the unit's energy. It is never subtracted so well that nothing is left.
GIANT_FACTOR = 20.0
#: What a giant leaves lies within these lags.
GIANT_LAGS_S = (-2e-3, 3e-3)
#: What a spike has beyond its template begins with an edge. A unit that catches it fires at these lags.
EDGE_LAGS_S = ((LENGTH - BEFORE - 2) / RATE, (LENGTH - BEFORE + 5) / RATE)
#: A unit at the spike's own place may hold the template's last samples too, and then fires at these lags.
END_LAGS_S = ((LENGTH - BEFORE - 5) / RATE, EDGE_LAGS_S[1])
#: That edge holds under this share of the spike's energy.
EDGE_SHARE = 0.2
#: A unit of less energy that fires at that edge is catching it, wherever it lies.
WEAK_ENERGY = 45.0


class UnitLike(Protocol):
    """What is asked of a unit."""

    @property
    def template(self) -> Array: ...
    @property
    def neighbourhood(self) -> int: ...
    @property
    def energy(self) -> float: ...
    @property
    def signal_energy(self) -> float: ...
    @property
    def usual_rate_hz(self) -> float: ...


#: Units, each with its spike times.
Trains = Sequence[tuple[UnitLike, Array]]


def is_part(unit: UnitLike, times_s: Array, larger: Trains, neighbourhoods: Neighbourhoods) -> bool:
    """Whether the ``larger`` units explain the unit's matches at ``times_s``."""
    if sum(_locked_share(unit, times_s, *one, neighbourhoods) for one in larger) > EXPLAINED_SHARE:
        return True
    return bool(sum(_residual_share(unit, times_s, *one, neighbourhoods) for one in larger) > EXPLAINED_SHARE)


def lags_from(times_s: Array, other_times_s: Array, within_s: tuple[float, float]) -> tuple[Array, int]:
    """Of two rising trains: the rising lags from the other's last spike ``within_s``, and the count in its record."""
    lags_s, num_seen = _lags(np.ascontiguousarray(times_s), np.ascontiguousarray(other_times_s), *within_s)
    lags_s.sort()
    return lags_s, num_seen


@kernel
def _lags(times_s: Array, other_times_s: Array, earliest_s: float, latest_s: float) -> tuple[Array, int]:
    lags_s = np.empty(len(times_s))
    count, num_seen = write_lags(times_s, other_times_s, earliest_s, latest_s, lags_s)
    return lags_s[:count], num_seen


@inner
def write_lags(
    times_s: Array, other_times_s: Array, earliest_s: float, latest_s: float, lags_s: Array
) -> tuple[int, int]:
    """``lags_from``, for kernels: unsorted, and into ``lags_s``. Returns the two counts."""
    count = 0
    num_seen = 0
    after = 0
    for time_s in times_s:
        while after < len(other_times_s) and other_times_s[after] < time_s - earliest_s:
            after += 1
        if after:
            num_seen += 1
            lags_s[count] = time_s - other_times_s[after - 1]
            count += lags_s[count] < latest_s
    return count, num_seen


def _span(ends: Any) -> float:
    return ends[1] - ends[0]


def _locked_share(
    unit: UnitLike, times_s: Array, larger: UnitLike, larger_times_s: Array, neighbourhoods: Neighbourhoods
) -> float:
    """The share of the unit's matches that are a piece of the larger unit's waveform, beyond its template."""
    lags_s, num_seen = lags_from(times_s, larger_times_s, PART_LAGS_S)
    if len(lags_s) < MIN_LAGS:
        return 0.0
    chance_per_s = num_seen * larger.usual_rate_hz
    most_at_one_lag = int((np.searchsorted(lags_s, lags_s + LOCKED_S) - np.arange(len(lags_s))).max())
    locked = most_at_one_lag - chance_per_s * LOCKED_S

    if larger.energy > GIANT_FACTOR * unit.energy:
        locked = max(locked, _span(lags_s.searchsorted(GIANT_LAGS_S)) - chance_per_s * _span(GIANT_LAGS_S))
    else:
        if len(lags_s) - chance_per_s * _span(PART_LAGS_S) < MIN_LAGS and locked < MIN_LAGS:
            return 0.0
        num_tight = _count_tightly_locked(unit, lags_s)
        if not num_tight:
            return 0.0
        if not (_is_at_same_place(unit, larger, neighbourhoods) or _is_fringe(unit, larger, neighbourhoods)):
            return 0.0
        locked = max(locked, num_tight - chance_per_s * LOCKED_S)
    return locked / num_seen if locked >= max(MIN_LAGS, 2 * chance_per_s * LOCKED_S) else 0.0


def _residual_share(
    unit: UnitLike, times_s: Array, larger: UnitLike, larger_times_s: Array, neighbourhoods: Neighbourhoods
) -> float:
    """The share of the unit's matches that are what peeling leaves: near a giant, or at the end of a template."""
    if not EDGE_SHARE * larger.energy > unit.energy:
        return 0.0

    def share_within(within_s: tuple[float, float]) -> float:
        lags_s, num_seen = lags_from(times_s, larger_times_s, within_s)
        found = len(lags_s) - num_seen * larger.usual_rate_hz * _span(within_s)
        return found / num_seen if num_seen and found >= min(MIN_LAGS - 1, num_seen / 3) else 0.0

    if larger.energy > GIANT_FACTOR * unit.energy:
        return share_within(GIANT_LAGS_S)
    at_end = share_within(END_LAGS_S)
    if at_end and _is_at_same_place(unit, larger, neighbourhoods):
        return at_end
    return share_within(EDGE_LAGS_S) if unit.energy < WEAK_ENERGY else 0.0


def _count_tightly_locked(unit: UnitLike, lags_s: Array) -> int:
    """How many lags keep to a few values as closely as noise allows; 0 if they jitter, as a synapse does."""

    def neighbours_within(reach_s: float) -> Array:
        return np.searchsorted(lags_s, lags_s + reach_s) - np.searchsorted(lags_s, lags_s - reach_s) - 1

    timing_error_s = (3 / np.sqrt(np.square(np.diff(unit.template)).sum() + 1) + 0.25) / RATE
    close = neighbours_within(timing_error_s)
    near = neighbours_within(6 * timing_error_s)
    if close.sum() > max(TIGHT_SHARE * near.sum(), 2 * MIN_LAGS):
        return int(np.count_nonzero(close >= 2))
    return 0


def _is_at_same_place(unit: UnitLike, larger: UnitLike, neighbourhoods: Neighbourhoods) -> bool:
    template = neighbourhoods.moved(larger.template, larger.neighbourhood, unit.neighbourhood).astype(np.float64)
    num_patterns = 2 if len(template) > 8 else 1
    patterns = np.linalg.eigh(np.einsum("ct,dt->cd", template, template))[1][:, -num_patterns:]
    on_patterns = np.square(np.einsum("ck,ct->kt", patterns, unit.template)).sum()
    return bool(on_patterns > SAME_PLACE_SHARE * unit.signal_energy)


def _is_fringe(unit: UnitLike, larger: UnitLike, neighbourhoods: Neighbourhoods) -> bool:
    is_beyond = ~np.isin(neighbourhoods.channels[unit.neighbourhood], neighbourhoods.channels[larger.neighbourhood])
    return bool(np.square(unit.template[is_beyond]).sum() > FRINGE_SHARE * unit.energy)
