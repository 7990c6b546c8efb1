"""A verdict on a neuron's unit, from what can be known without ground truth."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from .reasons import Reason
from .refractory import BINS, CENSORED_S, count_intervals, refractory_bins

#: The most that a good unit's two rates of error may sum to. F1 is then over 0.92, which leaves room for their errors.
GOOD_ERRORS = 0.15
#: Violations that the modelled contamination may be short by, before the count speaks for itself.
SURPRISE = 4.0
#: The share of spikes that are counted twice, as when an overlap is resolved wrongly. They say nothing of the rest.
COUNTED_TWICE = 0.0015
#: A unit with fewer spikes cannot be judged.
FEWEST_SPIKES = 30


class Verdict(NamedTuple):
    quality: str = "mua"
    reason: str = Reason.UNJUDGED.sentence
    false_positive_rate: float = math.nan
    miss_rate: float = math.nan
    match_confidence: float = math.nan


#: Sums over a unit's spikes.
TALLY = np.dtype(
    [
        ("spikes", "f8"),
        ("intervals", "f8", BINS),  # the short ones, in bins
        ("by_chance", "f8"),  # that each bin would hold, were the spikes unrelated
        ("assessed", "f8"),  # spikes to which the next three refer
        ("intruders", "f8"),  # expected from its rivals and from noise
        ("lost_to_rivals", "f8"),
        ("lost_to_noise", "f8"),
    ]
)
CONFUSION = "assessed", "intruders", "lost_to_rivals", "lost_to_noise"


def recounted(tally: Array, times: Array, whole: Array) -> Array:
    """For a unit that has been given spikes at the times ``whole`` in the end. Those at ``times`` are to be judged."""
    new = np.zeros((), TALLY)
    new["spikes"] = len(times)
    new["intervals"], new["by_chance"] = count_intervals(times)
    for name in CONFUSION:
        new[name] = tally[name] * min(len(whole) / max(float(tally["assessed"]), 1.0), 1.0)
    twice = int(np.sum(np.diff(whole) <= CENSORED_S)) / len(whole)  # one of each two is certainly false
    new["intruders"] = max(float(new["intruders"]), twice * float(new["assessed"]))
    return new


def rates_of(tally: Array) -> tuple[float, float, bool]:
    """The share of its spikes that are false, that of its neuron's that are missed, and if violations set the first.

    A share f of unrelated spikes gives f (2 − f) of the violations that chance would.
    """
    assessed = max(float(tally["assessed"]), 1.0)
    modelled = min(float(tally["intruders"]) / assessed, 1.0)
    lost = float(tally["lost_to_rivals"] + tally["lost_to_noise"]) / assessed
    bins = refractory_bins(np.array(tally["intervals"]))
    violations = float(tally["intervals"][:bins].sum())
    by_chance = bins * float(tally["by_chance"])
    expected = by_chance * modelled * (2 - modelled) + COUNTED_TWICE * float(tally["spikes"]) * min(2 * bins / BINS, 1)
    excess = max(violations - expected, 0.0)
    trust = excess**2 / (excess**2 + SURPRISE * (1 + expected))
    counted = 1 - math.sqrt(1 - min(violations / max(by_chance, 1e-9), 1.0))
    false = modelled + trust * max(min(counted, 0.5) - modelled, 0.0)
    return false, lost / (1 - false + lost + 1e-9), false > 2 * modelled


def judge(tally: Array, hidden: float = 0.0) -> tuple[str, Reason, float, float]:
    """Quality, reason and both rates of a neuron, of whose spikes a share may be a ``hidden`` one's."""
    if not tally["assessed"]:
        return "mua", Reason.UNJUDGED, math.nan, math.nan
    false, missed, is_violated = rates_of(tally)
    is_mixed = hidden > false
    false = max(false, hidden)
    if false + missed <= GOOD_ERRORS:
        if max(tally["spikes"], tally["assessed"]) < FEWEST_SPIKES:
            return "mua", Reason.FEW_SPIKES, false, missed
        return "good", Reason.CLEAR, false, missed
    if false > missed and is_mixed:
        reason = Reason.MIXED
    elif false > missed and is_violated:
        reason = Reason.VIOLATIONS
    elif tally["lost_to_rivals"] > tally["lost_to_noise"]:
        reason = Reason.ALIKE
    else:
        reason = Reason.SMALL
    return "mua", reason, false, missed
