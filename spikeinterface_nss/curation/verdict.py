"""Whether a neuron's unit is `good` or `mua`, from what can be known without ground truth."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from .reasons import Reason
from .refractory import BINS, CENSORED_S, count_intervals, refractory_bins

#: The most that a good unit's two rates of error may sum to. F1 is then over 0.92, which leaves room for their errors.
GOOD_ERRORS = 0.15
#: Violations that the modelled contamination may be short by, before the count speaks for itself.
SURPRISE_VIOLATIONS = 4.0
#: The share of spikes that are counted twice, as when an overlap is resolved wrongly. They say nothing of the rest.
COUNTED_TWICE_SHARE = 0.0015
#: A unit with fewer spikes cannot be judged.
MIN_JUDGED_SPIKES = 30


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
#: The fields that come from the model, and not from spike times.
CONFUSION = "assessed", "intruders", "lost_to_rivals", "lost_to_noise"


class ErrorRates(NamedTuple):
    false: float  # the share of the unit's spikes that are not its neuron's
    missed: float  # the share of its neuron's spikes that it lacks
    is_from_violations: bool  # the first comes from the refractory period, more than from the model


def recounted(tally: Array, judged_times_s: Array, all_times_s: Array) -> Array:
    """The tally of a unit that has been given spikes at ``all_times_s`` in the end, of which some are to be judged."""
    new = np.zeros((), TALLY)
    new["spikes"] = len(judged_times_s)
    new["intervals"], new["by_chance"] = count_intervals(judged_times_s)
    scale = min(len(all_times_s) / max(float(tally["assessed"]), 1.0), 1.0)
    for name in CONFUSION:
        new[name] = tally[name] * scale
    # One of each two spikes that close is certainly false.
    false_share = int(np.sum(np.diff(all_times_s) <= CENSORED_S)) / len(all_times_s)
    new["intruders"] = max(float(new["intruders"]), false_share * float(new["assessed"]))
    return new


def error_rates(tally: Array) -> ErrorRates:
    """A share f of unrelated spikes gives f (2 − f) of the violations that chance would."""
    assessed = max(float(tally["assessed"]), 1.0)
    modelled = min(float(tally["intruders"]) / assessed, 1.0)
    lost = float(tally["lost_to_rivals"] + tally["lost_to_noise"]) / assessed

    bins = refractory_bins(np.array(tally["intervals"]))
    violations = float(tally["intervals"][:bins].sum())
    by_chance = bins * float(tally["by_chance"])
    counted = 1 - math.sqrt(1 - min(violations / max(by_chance, 1e-9), 1.0))

    # The count is trusted as far as the model fails to explain it.
    counted_twice = COUNTED_TWICE_SHARE * float(tally["spikes"]) * min(2 * bins / BINS, 1)
    expected = by_chance * modelled * (2 - modelled) + counted_twice
    excess = max(violations - expected, 0.0)
    trust = excess**2 / (excess**2 + SURPRISE_VIOLATIONS * (1 + expected))
    false = modelled + trust * max(min(counted, 0.5) - modelled, 0.0)
    return ErrorRates(false, lost / (1 - false + lost + 1e-9), false > 2 * modelled)


def quality_of(tally: Array, hidden_share: float = 0.0) -> tuple[str, Reason, float, float]:
    """The quality, the reason and both rates of error. A share of the spikes may be of a neuron not yet split off."""
    if not tally["assessed"]:
        return "mua", Reason.UNJUDGED, math.nan, math.nan
    false, missed, is_from_violations = error_rates(tally)
    is_mixed = hidden_share > false
    false = max(false, hidden_share)
    if false + missed <= GOOD_ERRORS:
        if max(tally["spikes"], tally["assessed"]) < MIN_JUDGED_SPIKES:
            return "mua", Reason.FEW_SPIKES, false, missed
        return "good", Reason.CLEAR, false, missed

    if false > missed and is_mixed:
        reason = Reason.MIXED
    elif false > missed and is_from_violations:
        reason = Reason.VIOLATIONS
    elif tally["lost_to_rivals"] > tally["lost_to_noise"]:
        reason = Reason.ALIKE
    else:
        reason = Reason.SMALL
    return "mua", reason, false, missed
