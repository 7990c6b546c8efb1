"""A verdict on a unit, from what can be known without ground truth."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._simd import Array

QUALITIES = ("noise", "mua", "good")
#: Why a unit is no neuron, up to UNJUDGED; and from there on, why it is good or mua.
REASONS = (
    "It has too few spikes to be told from chance.",
    "It is part of a larger unit's spike.",
    "It points the way that peak_sign leaves out.",
    "It is too small or too rare to be told from noise and distant neurons.",
    "It has the shape of a step, or is the same on all channels, as an artefact is.",
    "It has the shape of a stimulator's pulse, and keeps its beat.",
    "It fires again within 1.5 ms, or only in flurries of events, as ringing does.",
    "It was marked as noise in the adopted sorting.",
    "It was not taken for a neuron.",
    "It has not been judged.",
    "It has too few spikes to judge.",
    "It stands clear of noise and of other units.",
    "It fires within the refractory period, so it holds other spikes too.",
    "It is too like another unit to be told from it.",
    "It is too small to be told from the noise.",
    "Its spikes seem to be of two kinds, which cannot be told apart yet.",
)
ON_TRIAL, PART, WRONG_SIGN, HASH, MADE, STIMULUS, RINGING, MARKED = range(8)
UNJUDGED, FEW, CLEAR, VIOLATED, ALIKE, SMALL, MIXED = range(9, 16)
#: No neuron fires twice within the second of these, and one template never matches twice within the first.
CENSORED_S, REFRACTORY_S = 1.0e-3, 2.0e-3
LOCAL_SPIKES = 32  # a unit's rate is taken over this many spikes, so that silences do not hide what chance would give
GOOD_ERRORS = 0.15  # both rates together; F1 is then over 0.92, which leaves room for the estimates' own errors
SURPRISE = 4.0  # violations that the modelled contamination may be short by, before the count speaks for itself
COUNTED_TWICE = 0.0015  # of spikes, as when an overlap is resolved wrongly: violations that say nothing of the rest
FEWEST_SPIKES = 30
TOO_SOON_S, TOO_OFTEN = 1.5e-3, 0.09  # with this share of its intervals under that, a unit is bursts of noise
#: So is one with this share of false spikes, if events come this many times as often as usual within FLURRY_S of them.
UNCLEAN, FLURRY, FLURRY_S = 0.3, 5.0, 5e-3


class Verdict(NamedTuple):
    quality: str = "mua"
    reason: str = REASONS[UNJUDGED]
    false_positive_rate: float = math.nan
    miss_rate: float = math.nan
    match_confidence: float = math.nan


class Tally(NamedTuple):
    """Sums over a unit's spikes."""

    spikes: float = 0.0
    violations: float = 0.0  # of the refractory period
    by_chance: float = 0.0  # that it would have, were its spikes unrelated
    assessed: float = 0.0  # spikes to which the next three refer
    intruders: float = 0.0  # expected from its rivals and from noise
    lost_to_rivals: float = 0.0
    lost_to_noise: float = 0.0


TALLY = np.dtype([(name, "f8") for name in Tally._fields])
COLLISIONS = 0.005  # share of spikes that overlaps take from any unit, and give to it
NOISE_SPREAD = 1.3  # of a match's size, in noise levels; distant neurons make it wider than 1
HASH_HZ, HASH_SCALE = 60.0, 0.75  # distant neurons give matches at this rate, less by e for each of these noise levels


def tally_confusion(rows: Array, names: Array, rivals: Array, chances: Array) -> None:
    """Add some spikes' confusion to the tallies in ``rows``, given their ``chances`` to be each of their ``rivals``'.

    Each counts for the likeliest. Where no rival explains a spike, what it is confused with is the noise.
    """
    best = np.take_along_axis(rivals, chances.argmax(axis=1)[:, None], 1)
    awake = ~rows["asleep"]  # a sleeping unit's few matches would speak for all the time that it was awake
    wrong = chances * (names[rivals] != names[best]) * (rivals >= 0) * awake[rivals] * awake[best]
    counts, tally = np.bincount(best[:, 0], minlength=len(rows)) * awake, rows["tally"]
    tally["assessed"] += counts
    tally["intruders"] += np.bincount(best[:, 0], wrong.sum(axis=1), len(rows)) + COLLISIONS * counts
    tally["lost_to_rivals"] += np.bincount(rivals.clip(0).ravel(), wrong.ravel(), len(rows)) + COLLISIONS * counts
    tally_noise(rows, seen := np.flatnonzero(counts), counts[seen])


def tally_noise(rows: Array, seen: Array, counts: Array) -> None:
    """Add what so many spikes of the units in the rows ``seen`` gain from hash, and lose to their thresholds."""
    units, tally = rows[["energy", "error", "cost", "usual_rate"]][seen], rows["tally"]
    sizes = np.sqrt(np.maximum(units["energy"] - units["error"], 1.0))
    thresholds = np.maximum(np.sqrt(2 * units["cost"]), sizes / 2)
    hash_hz = HASH_HZ * np.exp(-thresholds / HASH_SCALE)
    tally["intruders"][seen] += counts * np.minimum(hash_hz / np.maximum(units["usual_rate"], 1e-3), 1.0)
    tally["lost_to_noise"][seen] += counts * ndtr((thresholds - sizes) / np.hypot(NOISE_SPREAD, sizes / 10))


def count_violations(times: Array, new: int) -> Tally:
    """Among the last ``new`` of the rising ``times``."""
    rows = np.arange(max(len(times) - new, 1), len(times))
    gaps, back = times[rows] - times[rows - 1], np.maximum(rows - LOCAL_SPIKES, 0)
    rates = (rows - back) / np.maximum(times[rows] - times[back], 0.1)
    found = np.count_nonzero((gaps > CENSORED_S) & (gaps < REFRACTORY_S))
    return Tally(new, int(found), float(rates.sum()) * (REFRACTORY_S - CENSORED_S))


def recounted(tally: Tally, times: Array, spikes: int) -> Tally:
    """For a unit that has been given so many ``spikes`` in the end, of which those at ``times`` are to be judged."""
    assessed, intruders, *lost = np.array(tally[3:]) * min(spikes / max(tally.assessed, 1.0), 1.0)
    twice = np.count_nonzero(np.diff(times) <= CENSORED_S) / len(times)  # one of each two is certainly false
    return Tally(*count_violations(times, len(times))[:3], assessed, max(intruders, twice * assessed), *lost)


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


def rates_of(tally: Tally) -> tuple[float, float, bool]:
    """The share of its spikes that are false, that of its neuron's that are missed, and if violations set the first.

    A share f of unrelated spikes gives f (2 − f) of the violations that chance would.
    """
    assessed = max(tally.assessed, 1.0)
    modelled, lost = min(tally.intruders / assessed, 1.0), (tally.lost_to_rivals + tally.lost_to_noise) / assessed
    expected = tally.by_chance * modelled * (2 - modelled) + COUNTED_TWICE * tally.spikes
    excess = max(tally.violations - expected, 0.0)
    trust = excess**2 / (excess**2 + SURPRISE * (1 + expected))
    counted = 1 - math.sqrt(1 - min(tally.violations / max(tally.by_chance, 1e-9), 1.0))
    false = modelled + trust * max(min(counted, 0.5) - modelled, 0.0)
    return false, lost / (1 - false + lost + 1e-9), false > 2 * modelled


def judge(tally: Tally, hidden: float = 0.0) -> tuple[str, int, float, float]:
    """Quality, reason and both rates of a neuron, of whose spikes a share may be a ``hidden`` one's."""
    false, missed, violated = rates_of(tally)
    if not tally.assessed:
        return "mua", UNJUDGED, math.nan, math.nan
    mixed, false = hidden > false, max(false, hidden)
    if false + missed <= GOOD_ERRORS:
        return (
            ("mua", FEW, false, missed)
            if max(tally.spikes, tally.assessed) < FEWEST_SPIKES
            else ("good", CLEAR, false, missed)
        )
    if false > missed and (mixed or violated):
        return "mua", MIXED if mixed else VIOLATED, false, missed
    return "mua", ALIKE if tally.lost_to_rivals > tally.lost_to_noise else SMALL, false, missed
