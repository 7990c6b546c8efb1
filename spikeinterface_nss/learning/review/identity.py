"""Re-identification: whether a new unit is a neuron that fell silent, or was last seen in another recording.

This is a quick guess from a few spikes. For a saved model's ids, ``links`` has the last word.
"""

import math
from typing import NamedTuple

import numpy as np

from ...curation.refractory import CENSORED_S
from ..model.distances import best_product, course_distance, shape_and_size_distance
from ..motion.shifting import shift_error_share
from ..neighbours import RIVAL_UM, slots_near
from ..state import LearnerState
from ..transform import WhiteningTransform
from ..units import Unit
from .merge import merge_units

# Which units may be the earlier one.
#: Only a unit that fires at under this share of its usual rate, is asleep, or was shifted far.
QUIET_SHARE = 0.9
#: For this long after a jump of the probe, any new unit may be an old one that was shifted badly.
UNSETTLED_S = 30.0
#: A unit is silent if it has under this share of the spikes that it was due.
SILENT_SHARE = 0.15
#: It must have been due at least this many.
MIN_MISSED_SPIKES = 6.0
#: A unit that is asleep, or was shifted far, may have this share: its matches are not known to be its own.
UNSURE_SILENT_SHARE = 0.4
#: A unit that was shifted far has shared its spikes with a new one, if both together have under this share.
SHARED_RATE_SHARE = 1.25
#: Without the new one's, it must have under this share.
ALONE_RATE_SHARE = 0.6
#: Where a unit was is told from this many of its last spikes.
PLACING_SPIKES = 60

# How far a neuron is expected to have changed, as a share of its energy.
#: At once.
CHANGE_SHARE = 0.01
#: With each second of silence.
CHANGE_SHARE_PER_S = 1e-5
#: At most, which is also what a day is taken to bring.
MAX_CHANGE_SHARE = 0.04
#: A template whose expected shift error is over this share of its energy was shifted far.
FAR_SHIFT_SHARE = 0.015
#: Its pattern over the channels may then be past all prediction, while its course in time stays. So the pattern may
#: count for only this much. With less, neighbours swap their ids.
PATTERN_WEIGHT = 0.72

# From a distance to a chance.
#: The odds are even at this many times the expected change.
TOLERANCE = 2.2
#: The noise of two templates may add this many of its standard deviations to their distance.
NOISE_DEVIATIONS = 5.0
#: But no more than this share of the energy: a template that is noisier still is no evidence of anything.
MAX_NOISE_SHARE = 0.12
#: Twice the tolerance gives odds of 1 in 2 to this power.
STEEPNESS = 3.0

# Smooth fields are shifted better than expected. The units of a saved model show by how much.
#: It takes this many of them.
MIN_GAUGED_UNITS = 6
#: Their shift error is taken as this many times their median distance.
GAUGE_FACTOR = 2.0
#: It is taken as no less than this share of the expected error.
MIN_SHIFT_ERROR_SHARE = 0.1


class Identification(NamedTuple):
    confidence: float  # that two units are one neuron
    lag: int  # the advance that lines the new one up with the old


def try_reidentify(state: LearnerState, unit: Unit) -> bool:
    """Merge the unit with an earlier one that fell silent as it began, if they are one neuron."""
    if unit.adopted:
        return False
    earlier = None
    best = Identification(0.5, 0)
    for candidate, shifted_share in _earlier_units(state, unit):
        found = identify(unit, candidate, state.transform, state.shift_error_share, shifted_share)
        if found.confidence > best.confidence:
            earlier = candidate
            best = found
    if earlier is None:
        return False
    merge_units(state, unit, earlier, best.lag, jump_variance=MAX_CHANGE_SHARE)
    return True


def identify(
    new: Unit, old: Unit, transform: WhiteningTransform, model_error_share: float, shifted_share: float = 0.0
) -> Identification:
    """``shifted_share`` is the share of its energy by which a jump may have changed the ``old`` unit."""
    distance, lag = _distance(new, old, transform)
    old_shift_error = old.shift_error * (model_error_share if old.is_from_model else 1.0)
    shift_share = max((old_shift_error + new.shift_error) / old.energy, shifted_share)
    if shift_share > FAR_SHIFT_SHARE:
        old_template = transform.neighbourhoods.moved(old.template, old.neighbourhood, new.neighbourhood)
        distance = min(distance, PATTERN_WEIGHT * distance + course_distance(new.template, old_template))

    silence_s = np.inf if old.is_from_model else new.stored["time_s"][0] - old.stored["time_s"][-1]
    expected = min(CHANGE_SHARE + CHANGE_SHARE_PER_S * max(silence_s, 0.0), MAX_CHANGE_SHARE) + shift_share
    noise_spread = np.sqrt((new.noise_energy / new.template_spikes + old.noise_energy / old.template_spikes) * 2)
    by_noise = NOISE_DEVIATIONS * noise_spread + (new.noise_energy + old.noise_energy) / 2
    noise_share = min(by_noise / min(new.signal_energy, old.signal_energy), MAX_NOISE_SHARE)

    odds_against = (max(distance, 0.0) / (TOLERANCE * expected + noise_share)) ** STEEPNESS
    known_share = max(1 - shift_share, 0.0)  # a template that is all error would let any neuron pass
    return Identification(float(known_share / (1 + odds_against)), lag)


def observed_shift_error_share(pairs: list[tuple[Unit, Unit]], transform: WhiteningTransform) -> float | None:
    """The share of their expected shift error that a model's units have shown, given (new, old) for each that woke."""
    shifted = [(new, old) for new, old in pairs if old.shift_error > 0]
    if len(shifted) < MIN_GAUGED_UNITS:
        return None
    ratios = [_distance(new, old, transform)[0] * old.energy / old.shift_error for new, old in shifted]
    return float(np.clip(GAUGE_FACTOR * np.median(ratios), MIN_SHIFT_ERROR_SHARE, 1))


def _distance(new: Unit, old: Unit, transform: WhiteningTransform) -> tuple[float, int]:
    old_template = transform.neighbourhoods.moved(old.template, old.neighbourhood, new.neighbourhood)
    product, lag = best_product(new.template, old_template)
    return float(shape_and_size_distance(product, new.signal_energy, old.signal_energy)), lag


def _earlier_units(state: LearnerState, unit: Unit) -> list[tuple[Unit, float]]:
    """Those that have been silent since the unit began, each with the share by which a jump may have changed it.

    After a jump, a unit that was shifted badly may still catch some of its neuron's spikes.
    """
    near = slots_near(state, unit, RIVAL_UM)
    has_jumped = not unit.has_had_id and state.clock_s - UNSETTLED_S < state.jumped_at_s <= unit.born_s
    if not has_jumped:
        rows = state.units.rows[["asleep", "rate_hz", "usual_rate_hz", "shift_error", "energy"]][near]
        is_quiet = rows["asleep"] | (rows["rate_hz"] < QUIET_SHARE * rows["usual_rate_hz"])
        near = near[is_quiet | (rows["shift_error"] > FAR_SHIFT_SHARE * rows["energy"])]

    times_s = unit.stored["time_s"]
    since_s = min(unit.born_s, float(times_s[len(times_s) // 8]))
    found = []
    for other in state.units.at(near):
        if other.key >= unit.key or not other.is_established or other.stored["time_s"][0] > since_s:
            continue
        shifted_share = _shift_error_since(other, since_s, state.jumped_at_s) if has_jumped else 0.0
        shares_spikes = shifted_share > FAR_SHIFT_SHARE and _shares_spikes(other, unit, since_s, state.clock_s)
        if shares_spikes or _is_silent(other, since_s, state.clock_s):
            found.append((other, shifted_share))
    return found


def _shift_error_since(unit: Unit, since_s: float, jumped_at_s: float) -> float:
    """The error of shifting it to here, from where it mostly was before. A few wrong spikes may have hidden that."""
    stored = unit.stored
    if unit.is_from_model or stored["jump_variance"][stored["time_s"] >= jumped_at_s].any():
        return 0.0  # it has been re-identified since, or is about to be
    shifts_um = stored["shift_um"][: stored["time_s"].searchsorted(since_s, "right")][-PLACING_SPIKES:]
    median_um = float(np.sort(shifts_um)[len(shifts_um) // 2])
    return shift_error_share(unit.shift_um - median_um)


def _shares_spikes(old: Unit, new: Unit, since_s: float, now_s: float) -> bool:
    """Whether the two together have had no more spikes than the old one was due."""
    expected = old.usual_rate_hz * (now_s - since_s)
    times_s = np.union1d(old.spike_times, new.spike_times)
    both = np.count_nonzero(np.diff(times_s[times_s >= since_s]) > CENSORED_S)  # the new one may be made of its matches
    alone = both - np.count_nonzero(new.spike_times >= since_s)
    return bool(both <= SHARED_RATE_SHARE * expected + math.sqrt(expected) and alone <= ALONE_RATE_SHARE * expected)


def _is_silent(unit: Unit, since_s: float, now_s: float) -> bool:
    expected = unit.usual_rate_hz * (now_s - since_s)
    count = unit.num_stored - unit.stored["time_s"].searchsorted(since_s)
    if unit.asleep or unit.shift_error > FAR_SHIFT_SHARE * unit.energy:
        return bool(count <= UNSURE_SILENT_SHARE * expected)
    return bool(expected > MIN_MISSED_SPIKES and count <= SILENT_SHARE * expected)
