"""Whether some new spikes come from a neuron that has been silent, or was last seen in another recording."""

import math

import numpy as np

from .._kernels import Array
from ..curation.refractory import CENSORED_S
from ..matching.shapes import BEFORE, best_lags, energy
from .motion.shifting import carrying_error
from .transform import WhiteningTransform
from .units import Unit

PROBATION_SPIKES = 10  # of a unit that wakes are judged together, before they may teach it
SIZE_WEIGHT = 0.15  # on the squared log ratio of two sizes: a neuron's size changes more readily than its shape
#: How far a neuron is expected to have changed, as a share of its energy: at once, with each second of silence, and
#: at most, which is also what a day is taken to bring.
CHANGE, CHANGE_EACH_S, MOST_CHANGE = 0.01, 1e-5, 0.04
TOLERANCE = 2.2  # times the expected change, at which the odds are even
CHANCE = 5.0  # times its own spread, that the noise of two templates may add to their distance
MOST_CHANCE = 0.12  # of the energy: a template that is noisier still is no evidence of anything
STEEPNESS = 3.0  # twice the tolerance gives odds of 1 in 8
SILENT, MISSED_SPIKES = 0.15, 6.0  # it has under this share of the spikes that it was due, of at least this many
UNSURE = 0.4  # in place of the first, for a unit that sleeps or has been carried far
#: A neuron that was carried far has shared its spikes with a new unit if both together have no more than this.
SHARED_RATE = 1.25
#: Without the new unit's, it has no more than this.
ALONE_RATE = 0.6
#: A unit's last spikes, by which it is told where it was.
PLACED_SPIKES = 60
#: A narrow spike may change its pattern past all prediction as the probe moves, and keep its course in time. So with
#: this share of its energy in doubt, the pattern may count for only this much. With less, neighbours swap their ids.
CARRIED_SHARE, PATTERN_WEIGHT = 0.015, 0.72
#: Smooth fields are carried better than the doubt says. This many units of a model show by how much: their doubt is
#: this many times their median distance, and no less than this share of what it was.
GAUGE_UNITS, GAUGE_SLACK, LEAST_DOUBT = 6, 2.0, 0.1


def _distance(new: Unit, old: Unit, transform: WhiteningTransform) -> tuple[float, int, Array]:
    """In shape and size, as a share of the energy; the advance that lines them up; and ``old`` on the other's site."""
    known = transform.neighbourhoods.moved(old.template, old.neighbourhood, new.neighbourhood)
    lags, fits = best_lags(new.template, known[None])
    sizes = new.size, old.size
    distance = 1 - max(float(fits[0]), 0.0) ** 2 / np.prod(sizes) + SIZE_WEIGHT * np.log(sizes[0] / sizes[1]) ** 2 / 4
    return float(distance), int(lags[0]), known


def gauge_doubt(pairs: list[tuple[Unit, Unit]], transform: WhiteningTransform) -> float | None:
    """The share of their doubt that a model's units have shown, given (new spikes, unit) for each that has woken."""
    ratios = [_distance(new, old, transform)[0] * old.energy / old.doubt for new, old in pairs if old.doubt > 0]
    return float(np.clip(GAUGE_SLACK * np.median(ratios), LEAST_DOUBT, 1)) if len(ratios) >= GAUGE_UNITS else None


def confidence(
    new: Unit, old: Unit, transform: WhiteningTransform, doubt_share: float, carried: float = 0.0
) -> tuple[float, int]:
    """The chance that ``new`` is the neuron of ``old``; and the advance that lines it up.

    ``carried`` is the share of its energy by which the tissue's motion may have changed it.
    """
    distance, lag, known = _distance(new, old, transform)
    silence_s = np.inf if old.is_from_model else new.notes["time"][0] - old.notes["time"][-1]
    doubt = (old.doubt * (doubt_share if old.is_from_model else 1.0) + new.doubt) / old.energy
    doubt = max(doubt, carried)
    if doubt > CARRIED_SHARE:
        distance = min(distance, PATTERN_WEIGHT * distance + course_distance(new.template, known))
    expected = min(CHANGE + CHANGE_EACH_S * max(silence_s, 0.0), MOST_CHANGE) + doubt
    noise = CHANCE * np.sqrt((new.error / new.support + old.error / old.support) * 2) + (new.error + old.error) / 2
    size = min(new.size, old.size)
    odds = (max(distance, 0.0) / (TOLERANCE * expected + min(noise / size, MOST_CHANCE))) ** STEEPNESS
    return float(max(1 - doubt, 0.0) / (1 + odds)), lag  # a template that is all doubt would let any neuron pass


def course_distance(a: Array, b: Array) -> float:
    """Between the courses in time of two templates, whatever their patterns over the channels."""
    first, second = (np.einsum("c,ct->t", t[:, BEFORE - 1] + t[:, BEFORE], t)[None] for t in (a, b))
    fit = max(float(best_lags(first, second[None])[1][0]), 0.0)
    return 1 - fit**2 / float(energy(first) * energy(second) + 1e-9)


def find_forebear(
    unit: Unit,
    others: list[Unit],
    transform: WhiteningTransform,
    clock: float,
    doubt_share: float,
    jumped_at: float | None,
) -> tuple[Unit, float, int] | None:
    """Of the units silent since ``unit`` began, the one whose neuron it most likely is; how likely; and their lag.

    After a jump at ``jumped_at``, a unit that was carried badly may still catch some of its neuron's spikes.
    """
    times = unit.notes["time"]
    since = min(unit.born, float(times[len(times) // 8]))
    earlier, found = [], []
    for other in others:
        if other.key < unit.key and other.is_proven and other.notes["time"][0] <= since:
            carried = 0.0 if jumped_at is None else _carried_since(other, since, jumped_at)
            if _is_silent(other, since, clock) or (carried > CARRIED_SHARE and _shares_with(other, unit, since, clock)):
                earlier.append(other)
                found.append(confidence(unit, other, transform, doubt_share, carried))
    if not earlier:
        return None
    best = max(range(len(found)), key=lambda index: found[index][0])
    return (earlier[best], *found[best]) if found[best][0] > 0.5 else None


def _carried_since(unit: Unit, since: float, jumped_at: float) -> float:
    """The error of carrying it to here, from where it mostly was before. A few wrong spikes may have hidden that."""
    if unit.is_from_model or unit.notes["slack"][unit.notes["time"] >= jumped_at].any():
        return 0.0  # it has been recognised since, or is about to be
    before = unit.notes["shift"][: unit.notes["time"].searchsorted(since, "right")][-PLACED_SPIKES:]
    return carrying_error(unit.shift - float(np.sort(before)[len(before) // 2]))


def _shares_with(old: Unit, new: Unit, since: float, clock: float) -> bool:
    """Whether the two together have had no more spikes than the old one was due."""
    expected = old.usual_rate * (clock - since)
    times = np.union1d(old.times, new.times)
    both = np.count_nonzero(np.diff(times[times >= since]) > CENSORED_S)  # the new one may be made of its matches
    alone = both - np.count_nonzero(new.times >= since)
    return bool(both <= SHARED_RATE * expected + math.sqrt(expected) and alone <= ALONE_RATE * expected)


def _is_silent(unit: Unit, since: float, clock: float) -> bool:
    expected = unit.usual_rate * (clock - since)
    count = unit.remembered - unit.notes["time"].searchsorted(since)
    if unit.asleep or unit.doubt > CARRIED_SHARE * unit.energy:  # then its matches are not known to be its own
        return bool(count <= UNSURE * expected)
    return bool(expected > MISSED_SPIKES and count <= SILENT * expected)
