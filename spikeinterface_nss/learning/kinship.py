"""Whether a unit is only another's: a part of its spike, or the shrunken spikes of its bursts.

A neuron may follow another, or a stimulus, spike for spike. So timing decides alone only where two neurons' units share
most of their spikes more exactly than a synapse allows.
"""

import numpy as np

from .._simd import Array, kernel
from ..curation.reasons import Reason
from ..frontend.whitening import RATE
from ..matching.shapes import BEFORE, LENGTH, Sites, best_lags
from .units import Unit, Units

KIN_UM = 300.0  # between peak channels: the farthest that a spike's fringe is seen
FOLLOWS = 0.12  # of its spikes
LAGS_S = (-4e-3, 9e-3)  # where a part can lie, from the spike's trough
LOCKED, LOCKED_S = 0.4, 1.6e-3  # the share of a part's matches, beyond chance, that keep to one lag within this
FEWEST_LAGS = 5
SHARED, RIVAL_SIZE = 0.8, 0.6  # of a copy's spikes; and of its energy, that an original which has the id must have
COPY_SPIKES = 100  # the last ones, on which that is judged
LOBES_APART = 5  # samples, so that a synapse's jitter does not pass for two lags
TIGHT = 0.5  # of the pairs of lags that lie near each other, the share that differ by no more than noise explains
SAME_PLACE = 0.7  # of its energy must lie on the larger unit's own pattern over the channels
FRINGE = 0.3  # or this much on channels that the larger unit's template does not reach
#: A spike of this many times the energy is never subtracted so well that nothing is left within these lags.
GIANT, GIANT_S = 20.0, (-2e-3, 3e-3)
REMAINS = 45.0  # noise variances; a weaker unit that follows larger spikes is catching what they leave, and not driven
#: What a spike has beyond its template begins with an edge, at these lags, and holds under this share of its energy.
EDGE_S, EDGE_SHARE = ((LENGTH - BEFORE - 2) / RATE, (LENGTH - BEFORE + 5) / RATE), 0.2
BURST_S = (2.5e-3, 25e-3)  # intervals within a burst
IN_BURSTS, AFTER_OWNER = 0.8, 0.2  # of late spikes: those inside a burst, and those right after one of the first kind
SAME_SHAPE = 0.75  # cosine; late spikes are also wider


def leaders_of(unit: Unit, units: Units, near: Array) -> list[Unit]:
    """Of the slots ``near``, the larger units that it follows more often than by chance: only they can be its kin."""
    rows = units.rows
    larger = near[(rows["energy"][near] > unit.energy) & (rows["reason"][near] != Reason.PART)]
    return units.at(larger[_following(unit.times, rows, units.arrays.firing, larger) > FOLLOWS])


@kernel
def _following(times: Array, rows: Array, firing: Array, leaders: Array) -> Array:
    """For each leader, the share of ``times``, beyond chance, that lie where a part or a burst's next spike may."""
    shares = np.empty(len(leaders))
    for i in range(len(leaders)):
        leader, rate = firing[leaders[i], : rows[leaders[i]].fired], rows[leaders[i]].usual_rate
        at = seen = soon = later = 0
        for time in times:
            while at < len(leader) and leader[at] < time - LAGS_S[0]:
                at += 1
            if at:
                lag = time - leader[at - 1]
                seen, soon, later = seen + 1, soon + (lag < LAGS_S[1]), later + (lag < BURST_S[1])
        chances = 1 - np.exp(rate * (LAGS_S[0] - LAGS_S[1])), 1 - np.exp(rate * (LAGS_S[0] - BURST_S[1]))
        shares[i] = max(soon - chances[0] * seen, later - chances[1] * seen - FEWEST_LAGS) / max(seen, 2 * FEWEST_LAGS)
    return shares


def is_copy(unit: Unit, units: Units, slots: Array) -> bool:
    """Whether it is the neuron of one of these far ``slots`` seen again: along its axon, or through the reference."""
    rows = units.rows
    least = unit.energy * (1.0 if unit.unit_id >= 0 else RIVAL_SIZE)
    slots = slots[(rows["unit_id"][slots] >= 0) & (rows["energy"][slots] > least)]
    slots = slots[rows["usual_rate"][slots] > SHARED / 2 * unit.usual_rate]
    times = unit.times[-COPY_SPIKES:]
    for leader in units.at(slots[_following(times, rows, units.arrays.firing, slots) > SHARED / 2]):
        lags, seen = _lags(times, leader.times, LAGS_S)
        if seen >= 2 * FEWEST_LAGS and _at_fixed_lags(lags) > SHARED * seen:
            return True
    return False


def _at_fixed_lags(lags: Array) -> int:
    """How many lie within a sample of the commonest lag, or of a second one: a faint copy may match at two lobes."""
    samples = np.rint((lags - LAGS_S[0]) * RATE).astype(np.int64).clip(0)
    counts = np.convolve(np.bincount(samples, minlength=3), np.ones(3, np.int64), "same")
    apart = np.abs(np.arange(len(counts)) - counts.argmax()) >= LOBES_APART
    return int(counts.max() + counts[apart].max(initial=0))


def share_of_parts(unit: Unit, times: Array, larger: list[tuple[Unit, Array]], sites: Sites) -> float:
    """Of its matches at ``times``: those that ``larger`` units' waveforms explain, beyond their templates."""
    share = 0.0
    for leader, theirs in larger:
        lags, seen = _lags(times, theirs, LAGS_S)
        if len(lags) < FEWEST_LAGS:
            continue
        chance = seen * leader.usual_rate
        locked = int((np.searchsorted(lags, lags + LOCKED_S) - np.arange(len(lags))).max()) - chance * LOCKED_S
        if leader.energy > GIANT * unit.energy:
            locked = max(locked, np.ptp(lags.searchsorted(GIANT_S)) - chance * np.ptp(GIANT_S))
        elif len(lags) - chance * np.ptp(LAGS_S) < FEWEST_LAGS and locked < FEWEST_LAGS:
            continue
        elif (tight := _tightly_locked(unit, lags)) and (
            _same_place(unit, leader, sites) or _is_fringe(unit, leader, sites)
        ):
            locked = max(locked, tight - chance * LOCKED_S)
        else:
            continue
        share += locked / seen if locked >= max(FEWEST_LAGS, 2 * chance * LOCKED_S) else 0.0
    return min(share, 1.0)


def is_remainder(unit: Unit, times: Array, others: list[tuple[Unit, Array]], sites: Sites) -> bool:
    """Whether the unit's matches, at ``times``, are what larger spikes leave: near a giant, or at a template's end."""
    share = 0.0
    for leader, theirs in others:
        if EDGE_SHARE * leader.energy > unit.energy:
            giant = leader.energy > GIANT * unit.energy
            lags, seen = _lags(times, theirs, within := GIANT_S if giant else EDGE_S)
            found = len(lags) - seen * leader.usual_rate * (within[1] - within[0])
            if found >= min(FEWEST_LAGS - 1, seen / 3) > 0:
                share += found / seen * (giant or unit.energy < REMAINS or _same_place(unit, leader, sites))
    return share > LOCKED


def find_owner(unit: Unit, larger: list[Unit], sites: Sites) -> Unit | None:
    """The neuron of whose bursts the unit holds the late spikes: of its shape, smaller, and never on their own."""
    times = unit.times
    for leader in sorted(larger, key=lambda other: other.energy):
        lags, seen = _lags(times, leader.times, (0.0, BURST_S[1]))
        if (
            max(leader.unit_id, leader.owner_id) < 0
            or seen < 2 * FEWEST_LAGS
            or len(lags) < max(AFTER_OWNER * seen, FEWEST_LAGS)
        ):
            continue
        kin = [other.times for other in larger if other.name == leader.name]
        inside = _lags(times, np.sort(np.concatenate([times, *kin])), BURST_S)[0]
        chance = 1 - np.exp(-BURST_S[1] * leader.usual_rate)
        if len(inside) < (IN_BURSTS + (1 - IN_BURSTS) * chance) * seen or lags[len(lags) // 10] < BURST_S[0]:
            continue
        fit = best_lags(unit.template, sites.moved(leader.template, leader.site, unit.site)[None])[1][0]
        if fit > SAME_SHAPE * (unit.energy * leader.energy) ** 0.5 and not _tightly_locked(unit, lags):
            return leader
    return None


def _lags(times: Array, leader: Array, within: tuple[float, float]) -> tuple[Array, int]:
    """The rising lags from the leader's last spike that lie ``within``; and how many times fall in its record."""
    seen = times[times > leader[0] + within[0]]
    lags = seen - leader[np.maximum(np.searchsorted(leader, seen - within[0]) - 1, 0)]
    return np.sort(lags[lags < within[1]]), len(seen)


def _tightly_locked(unit: Unit, lags: Array) -> int:
    """How many lags keep to a few values as closely as noise allows; 0 if they jitter, as a synapse does."""
    noise_s = (3 / np.sqrt(np.square(np.diff(unit.template)).sum() + 1) + 0.25) / RATE
    close, near = (
        np.searchsorted(lags, lags + s) - np.searchsorted(lags, lags - s) - 1 for s in (noise_s, 6 * noise_s)
    )
    return int(np.count_nonzero(close >= 2)) if close.sum() > max(TIGHT * near.sum(), 2 * FEWEST_LAGS) else 0


def _same_place(unit: Unit, leader: Unit, sites: Sites) -> bool:
    shape = sites.moved(leader.template, leader.site, unit.site).astype(np.float64)
    patterns = np.linalg.eigh(np.einsum("ct,dt->cd", shape, shape))[1][:, -1 - (len(shape) > 8) :]
    return bool(np.square(np.einsum("ck,ct->kt", patterns, unit.template)).sum() > SAME_PLACE * unit.size)


def _is_fringe(unit: Unit, leader: Unit, sites: Sites) -> bool:
    beyond = ~np.isin(sites.channels[unit.site], sites.channels[leader.site])
    return bool(np.square(unit.template[beyond]).sum() > FRINGE * unit.energy)
