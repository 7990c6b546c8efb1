"""Whether a unit only matches what a larger unit's spikes leave.

A neuron may follow another spike for spike, but it jitters as a synapse does, and it lies elsewhere.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._kernels import Array
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH, Neighbourhoods

LAGS_S = (-4e-3, 9e-3)  # where a part can lie, from the spike's trough
LOCKED, LOCKED_S = 0.4, 1.6e-3  # the share of a part's matches, beyond chance, that keep to one lag within this
FEWEST_LAGS = 5
TIGHT = 0.5  # of the pairs of lags that lie near each other, the share that differ by no more than noise explains
SAME_PLACE = 0.7  # of its energy must lie on the larger unit's own pattern over the channels
FRINGE = 0.3  # or this much on channels that the larger unit's template does not reach
#: A spike of this many times the energy is never subtracted so well that nothing is left within these lags.
GIANT, GIANT_S = 20.0, (-2e-3, 3e-3)
REMAINS = 45.0  # noise variances; a weaker unit that follows larger spikes is catching what they leave, and not driven
#: What a spike has beyond its template begins with an edge, at these lags, and holds under this share of its energy.
EDGE_S, EDGE_SHARE = ((LENGTH - BEFORE - 2) / RATE, (LENGTH - BEFORE + 5) / RATE), 0.2


class Source(Protocol):
    """What is asked of a unit."""

    @property
    def template(self) -> Array: ...
    @property
    def neighbourhood(self) -> int: ...
    @property
    def energy(self) -> float: ...
    @property
    def size(self) -> float: ...
    @property
    def usual_rate(self) -> float: ...


def is_part(unit: Source, times: Array, larger: Sequence[tuple[Source, Array]], neighbourhoods: Neighbourhoods) -> bool:
    """Whether the ``larger`` units, which fire at their times, explain the unit's matches at ``times``."""
    return _locked_share(unit, times, larger, neighbourhoods) > LOCKED or _is_remainder(
        unit, times, larger, neighbourhoods
    )


def _locked_share(
    unit: Source, times: Array, larger: Sequence[tuple[Source, Array]], neighbourhoods: Neighbourhoods
) -> float:
    """Of its matches at ``times``: those that ``larger`` units' waveforms explain, beyond their templates."""
    share = 0.0
    for leader, theirs in larger:
        lags, seen = lags_from(times, theirs, LAGS_S)
        if len(lags) < FEWEST_LAGS:
            continue
        chance = seen * leader.usual_rate
        locked = int((np.searchsorted(lags, lags + LOCKED_S) - np.arange(len(lags))).max()) - chance * LOCKED_S
        if leader.energy > GIANT * unit.energy:
            locked = max(locked, np.ptp(lags.searchsorted(GIANT_S)) - chance * np.ptp(GIANT_S))
        elif len(lags) - chance * np.ptp(LAGS_S) < FEWEST_LAGS and locked < FEWEST_LAGS:
            continue
        elif (tight := _tightly_locked(unit, lags)) and (
            _same_place(unit, leader, neighbourhoods) or _is_fringe(unit, leader, neighbourhoods)
        ):
            locked = max(locked, tight - chance * LOCKED_S)
        else:
            continue
        share += locked / seen if locked >= max(FEWEST_LAGS, 2 * chance * LOCKED_S) else 0.0
    return min(share, 1.0)


def _is_remainder(
    unit: Source, times: Array, others: Sequence[tuple[Source, Array]], neighbourhoods: Neighbourhoods
) -> bool:
    """Whether the unit's matches, at ``times``, are what larger spikes leave: near a giant, or at a template's end."""
    share = 0.0
    for leader, theirs in others:
        if EDGE_SHARE * leader.energy > unit.energy:
            giant = leader.energy > GIANT * unit.energy
            lags, seen = lags_from(times, theirs, within := GIANT_S if giant else EDGE_S)
            found = len(lags) - seen * leader.usual_rate * (within[1] - within[0])
            if found >= min(FEWEST_LAGS - 1, seen / 3) > 0:
                share += found / seen * (giant or unit.energy < REMAINS or _same_place(unit, leader, neighbourhoods))
    return share > LOCKED


def lags_from(times: Array, leader: Array, within: tuple[float, float]) -> tuple[Array, int]:
    """The rising lags from the leader's last spike that lie ``within``; and how many times fall in its record."""
    seen = times[times > leader[0] + within[0]]
    lags = seen - leader[np.maximum(np.searchsorted(leader, seen - within[0]) - 1, 0)]
    return np.sort(lags[lags < within[1]]), len(seen)


def _tightly_locked(unit: Source, lags: Array) -> int:
    """How many lags keep to a few values as closely as noise allows; 0 if they jitter, as a synapse does."""
    noise_s = (3 / np.sqrt(np.square(np.diff(unit.template)).sum() + 1) + 0.25) / RATE
    close, near = (
        np.searchsorted(lags, lags + s) - np.searchsorted(lags, lags - s) - 1 for s in (noise_s, 6 * noise_s)
    )
    return int(np.count_nonzero(close >= 2)) if close.sum() > max(TIGHT * near.sum(), 2 * FEWEST_LAGS) else 0


def _same_place(unit: Source, leader: Source, neighbourhoods: Neighbourhoods) -> bool:
    shape = neighbourhoods.moved(leader.template, leader.neighbourhood, unit.neighbourhood).astype(np.float64)
    patterns = np.linalg.eigh(np.einsum("ct,dt->cd", shape, shape))[1][:, -1 - (len(shape) > 8) :]
    return bool(np.square(np.einsum("ck,ct->kt", patterns, unit.template)).sum() > SAME_PLACE * unit.size)


def _is_fringe(unit: Source, leader: Source, neighbourhoods: Neighbourhoods) -> bool:
    beyond = ~np.isin(neighbourhoods.channels[unit.neighbourhood], neighbourhoods.channels[leader.neighbourhood])
    return bool(np.square(unit.template[beyond]).sum() > FRINGE * unit.energy)
