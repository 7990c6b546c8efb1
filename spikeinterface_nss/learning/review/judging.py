"""Asks ``curation`` about a unit, and gives or takes its id by the answer. This changes no template.

There are two questions. ``_why_no_neuron`` says whether a unit is `noise`. ``give_verdict`` says whether a neuron's
unit is `good` or `mua`.
"""

import math

import numpy as np
from scipy.special import ndtr

from ..._kernels import Array
from ...curation.artefacts import ARTEFACT_MARKS, SUSPECT_MARKS, Waveform, marks_against
from ...curation.bursts import UNCLEAN_ERRORS, fires_only_in_bursts, rings
from ...curation.reasons import QUALITIES, Reason
from ...curation.refractory import CENSORED_S
from ...curation.remains import is_part
from ...curation.verdict import CONFUSION, GOOD_ERRORS, MIN_JUDGED_SPIKES, error_rates, quality_of
from ...matching.shapes import BUNDLE_CHANNELS
from ...parameters import Settings
from ..model.background import errors_by_noise
from ..neighbours import RIVAL_UM, rivals_of, same_neuron, slots_beyond, slots_near, units_near
from ..state import LearnerState
from ..transform import WhiteningTransform
from ..units import Unit
from ..update.confusion import COLLISION_SHARE, forget_confusion, tally_noise
from ..update.rates import cost_of
from .duplicates import FRINGE_UM, is_distant_copy, larger_units_followed
from .ids import call_noise, give_id

#: A neuron's peak, in noise levels. The hash of distant neurons has lower ones.
MIN_SNR = 1.9
#: Standard deviations by which its template passes the matching threshold. Noise that is matched by chance has less.
MIN_MARGIN = 0.7
#: The sum of those two. A unit that only just passes both is hash as well.
MIN_SNR_AND_MARGIN = 3.2
#: A unit chooses its own spikes, which biases its margin by this / √spikes.
MARGIN_ERROR = 4.0
#: The rate that it takes to be given an id. Overlaps of two other units are about this rare.
MIN_RATE_HZ = 0.05
#: The most that both rates of error may sum to, for a unit that has matched nothing yet.
MAX_ERRORS_UNMATCHED = 0.5
#: Likewise, to be given an id.
MAX_ERRORS_TO_GET_ID = 0.9
#: Likewise, to keep it.
MAX_ERRORS_TO_KEEP_ID = 1.0
#: The spikes that it takes to be given an id, which is twice its seed spikes.
PROOF_SPIKES = 12
#: Under this rate, a small unit may be no more than what the peeling of other units leaves now and then.
RARE_HZ = 1.5
#: Until it has this many, a template is too rough to show that it is no artefact.
ROUGH_SPIKES = 40
#: A unit of more energy stands well clear of the hash, and needs less proof.
CLEAR_ENERGY = 100.0
#: In a longer recording than this, a unit has had time to match other spikes than its seeds.
SHORT_RECORDING_S = 30.0
#: The share of one spike's noise that is usually left in a template, times its spikes.
USUAL_TEMPLATE_NOISE = 0.1
#: The same at worst, which is assumed of a young unit.
WORST_TEMPLATE_NOISE = 0.4


def judge_unit(state: LearnerState, unit: Unit, settings: Settings, is_last: bool, is_live: bool) -> None:
    """With ``is_last``, no more spikes will come. With ``is_live``, an id is announced at once, so it takes more."""
    if not unit.adopted and unit.owner_id < 0:
        reason = _why_no_neuron(state, unit, settings, is_last)
        if reason is not None:
            call_noise(state, unit, reason)
        elif unit.unit_id < 0:
            call_noise(state, unit, Reason.ON_TRIAL)
            must_wait = is_live and _may_be_coincidence(state, unit)
            if unit.former_id >= 0 or (_earns_id(unit, state.clock_s, is_last) and not must_wait):
                give_id(state, unit)
    give_verdict(state, unit)


def _why_no_neuron(state: LearnerState, unit: Unit, settings: Settings, is_last: bool) -> Reason | None:
    if _is_part_of_other(state, unit):
        return Reason.PART
    if _is_hash(unit):
        return Reason.HASH
    if _is_noise_burst(state, unit, {}):
        return Reason.RINGING
    return assess_artefact(unit, state.transform, settings, is_last)


def _is_part_of_other(state: LearnerState, unit: Unit) -> bool:
    # Its spike times lack the matches that another spike overlaps. Its seed spikes were no matches of its own.
    stored_s = unit.stored["time_s"]
    matched_s = np.union1d(unit.spike_times, stored_s[stored_s > unit.born_s])
    larger = larger_units_followed(unit, state.units, slots_near(state, unit, FRINGE_UM))
    if is_part(unit, matched_s, [(other, other.spike_times) for other in larger], state.neighbourhoods):
        return True
    if state.takes_snippets:
        return False
    # A rival may have been given this unit's very seed spikes, so only further units can be its original.
    far = slots_beyond(state, unit, RIVAL_UM)
    return bool(len(far)) and is_distant_copy(unit, state.units, far)


def is_faint(unit: Unit) -> bool:
    """Whether it is too small to be told from hash. A unit that has an id gets the benefit of the doubt."""
    error = MARGIN_ERROR / math.sqrt(unit.num_stored)
    allowance = error / 2 if unit.unit_id >= 0 else -error
    margin = math.sqrt(unit.signal_energy) - math.sqrt(2 * cost_of(unit.usual_rate_hz)) + allowance
    return bool(margin < MIN_MARGIN or abs(unit.peak) < max(MIN_SNR, MIN_SNR_AND_MARGIN - margin))


def _is_hash(unit: Unit) -> bool:
    has_id = unit.unit_id >= 0
    if is_faint(unit) or (not has_id and unit.usual_rate_hz < MIN_RATE_HZ):
        return True
    if has_id:
        max_errors = MAX_ERRORS_TO_KEEP_ID
    elif unit.num_spikes >= PROOF_SPIKES / 2:
        max_errors = MAX_ERRORS_TO_GET_ID
    else:
        max_errors = MAX_ERRORS_UNMATCHED
    rates = error_rates(unit.tally)
    return rates.false + rates.missed > max_errors


def _is_noise_burst(state: LearnerState, unit: Unit, trains: dict[int, Array]) -> bool:
    """``trains``, by reported id, stand in for the units' last spike times."""
    if unit.signal_energy > CLEAR_ENERGY or not unit.false_positive_rate + unit.miss_rate > UNCLEAN_ERRORS:
        return False
    here = [*units_near(state, unit, RIVAL_UM), unit]
    times_s = {other.reported_id: trains.get(other.reported_id, other.spike_times) for other in here}
    return fires_only_in_bursts(times_s[unit.reported_id], list(times_s.values()))


def assess_artefact(unit: Unit, transform: WhiteningTransform, settings: Settings, is_last: bool) -> Reason | None:
    """Set the unit's ``artefact_marks``, and return the reason if they make it an artefact.

    A young unit has yet to show that it is no artefact, so what noise could explain counts against it.
    """
    unwanted_sign = "neg" if unit.peak > 0 else "pos"
    if settings.peak_sign == unwanted_sign:
        return Reason.WRONG_SIGN
    if rings(unit.spike_times, same_spike_s=CENSORED_S / 2):  # after a merge, it has the times of both
        return Reason.RINGING

    is_young = unit.unit_id < 0 and not is_last and unit.num_stored < ROUGH_SPIKES
    template_noise = WORST_TEMPLATE_NOISE if is_young else USUAL_TEMPLATE_NOISE
    waveform = _waveform_of(unit, transform, template_noise / unit.template_spikes)
    unit.artefact_marks, reason = marks_against(waveform, unit.spike_times, settings.freq_min)
    needed_marks = SUSPECT_MARKS if is_young else ARTEFACT_MARKS
    return reason if unit.artefact_marks >= needed_marks else None


def _waveform_of(unit: Unit, transform: WhiteningTransform, noise_variance: float) -> Waveform:
    neighbourhoods = transform.neighbourhoods
    channels = neighbourhoods.channels[unit.neighbourhood]
    scales = transform.noise.whitener.scales[channels]
    is_good = scales > 0
    values = transform.unwhiten(unit.template, unit.neighbourhood)[is_good] * scales[is_good, None]
    is_probe = len(channels) > BUNDLE_CHANNELS and not neighbourhoods.joined
    locations = neighbourhoods.locations[channels[is_good]] if is_probe else None
    is_unclear = unit.signal_energy < CLEAR_ENERGY and unit.false_positive_rate + unit.miss_rate > GOOD_ERRORS
    return Waveform(values, scales[is_good], locations, noise_variance, not is_unclear)


def _may_be_coincidence(state: LearnerState, unit: Unit) -> bool:
    """After a jump, shifted templates peel badly. What they leave makes small, rare units, which seldom last."""
    has_jumped = state.jumped_at_s > -np.inf
    is_small_and_rare = unit.signal_energy <= CLEAR_ENERGY and unit.usual_rate_hz <= RARE_HZ
    return bool(has_jumped and is_small_and_rare and unit.num_spikes < MIN_JUDGED_SPIKES)


def _earns_id(unit: Unit, clock_s: float, is_last: bool) -> bool:
    if unit.num_stored < PROOF_SPIKES and not (is_last and unit.energy > CLEAR_ENERGY):
        return False
    if unit.num_spikes >= PROOF_SPIKES / 2:
        return True
    # A large group that the last review split off has had no time to match anything, and would be dropped whole.
    return is_last and (unit.num_stored >= ROUGH_SPIKES or clock_s < SHORT_RECORDING_S)


def judge_parts(state: LearnerState, trains: dict[int, Array]) -> None:
    """Given each id's spike times in a whole recording, call those noise that are parts of larger spikes."""
    for unit in [unit for unit in state.units if unit.unit_id in trains]:
        larger = [
            (other, trains[other.unit_id])
            for other in units_near(state, unit, RIVAL_UM)
            if other.unit_id in trains and other.energy > unit.energy
        ]
        if is_part(unit, trains[unit.unit_id], larger, state.neighbourhoods):
            call_noise(state, unit, Reason.PART)


def judge_bursts(state: LearnerState, unit: Unit, times_s: Array, trains: dict[int, Array]) -> None:
    """Likewise, call the unit noise if its spikes at ``times_s`` are bursts of noise."""
    if unit.unit_id >= 0 and (rings(times_s) or _is_noise_burst(state, unit, trains)):
        call_noise(state, unit, Reason.RINGING)


def give_verdict(state: LearnerState, unit: Unit, limit_by_current_noise: bool = True) -> None:
    """Set the unit's rates of error and, if it has an id, its quality and reason.

    They come from its tally. With ``limit_by_current_noise``, they are at least what the present noise would cause.
    """
    tally = unit.tally.copy()
    hidden_share = unit.hidden_share
    if unit.pulsates:  # then each template's spikes are of many kinds, and they all are the neuron's
        hidden_share = 0.0
        for name in CONFUSION:
            tally[name] = sum(own.tally[name] for own in same_neuron(state, unit))
    has_matches = bool(tally["assessed"])
    if not has_matches:  # its distance from its rivals has to tell
        confused = _confused_share(min(unit.separation, unit.signal_energy**0.5))
        tally["assessed"] = 1.0
        tally["intruders"] = confused
        tally["lost_to_rivals"] = confused
    if limit_by_current_noise:
        false_share, missed_share = errors_by_noise(unit.row)
        tally["intruders"] = max(tally["intruders"], false_share * tally["assessed"])
        tally["lost_to_noise"] = max(tally["lost_to_noise"], missed_share * tally["assessed"])

    quality, reason, unit.false_positive_rate, unit.miss_rate = quality_of(tally, hidden_share)
    if not has_matches:
        quality = "mua"
        reason = Reason.FEW_SPIKES
    elif quality == "good" and unit.artefact_marks >= SUSPECT_MARKS and not unit.adopted:
        quality = "mua"
        reason = Reason.SUSPECT
    if unit.unit_id >= 0:
        unit.quality = QUALITIES.index(quality)
        unit.reason = reason


def reassess(state: LearnerState, unit: Unit, keep_tally: bool = False) -> None:
    """Start its tally again from its distance to other neurons. What its own neuron's templates took is no error."""
    rivals = rivals_of(state, unit)
    is_other = state.units.reported_ids()[rivals.rows] != unit.reported_id
    unit.separation = rivals.distances[is_other].min(initial=np.inf) ** 0.5
    if keep_tally and unit.tally["assessed"]:
        return
    count = unit.num_stored
    confused = count * _confused_share(unit.separation)
    forget_confusion(unit.tally)
    unit.tally["assessed"] = count
    unit.tally["intruders"] = confused
    unit.tally["lost_to_rivals"] = confused
    tally_noise(state.units.rows, np.array([unit.slot]), np.array([count]))


def _confused_share(separation: float) -> float:
    return ndtr(-separation / 2) + COLLISION_SHARE
