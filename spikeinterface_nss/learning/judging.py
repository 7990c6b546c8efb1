"""Puts each unit before ``curation``, and gives or takes its id by the answer. This changes no template."""

import math

import numpy as np
from scipy.special import ndtr

from .._kernels import Array
from ..curation.artefacts import ARTEFACT_MARKS, SUSPECT_MARKS, Waveform, marks_against
from ..curation.bursts import UNCLEAN, is_in_flurries, rings
from ..curation.reasons import QUALITIES, Reason
from ..curation.refractory import CENSORED_S
from ..curation.remains import is_part
from ..curation.verdict import CONFUSION, judge, rates_of
from ..matching.shapes import BUNDLE_CHANNELS
from ..parameters import Settings
from .background import errors_by_noise
from .duplicates import KIN_UM, is_copy, leaders_of
from .m_step import cost_of
from .population import RIVAL_UM, Population
from .tally import COLLISIONS, forget_confusion, tally_noise
from .transform import WhiteningTransform
from .units import Unit

#: A neuron's peak, in noise levels. The hash of distant neurons has lower ones.
LEAST_SNR = 1.9
#: Standard deviations by which its template passes the matching threshold. Noise that is matched by chance has less.
LEAST_MARGIN = 0.7
#: The sum of those two. A unit that only just passes both is hash as well.
LEAST_SUM = 3.2
#: How far a unit's margin is off, having chosen its own spikes, times the root of their count.
MARGIN_ERROR = 4.0
#: The rate that it takes to be given an id. Overlaps of two other units are about this rare.
LEAST_HZ = 0.05
#: The sum of both rates of error: for a unit with no matches yet; to be given an id; and to keep it.
MOST_ERRORS = 0.5, 0.9, 1.0
#: The spikes that it takes to be given an id, which is twice its founders.
PROOF_SPIKES = 12
#: Until it has this many, a template is too rough to show that it is no artefact.
ROUGH_SPIKES = 40
#: At the end of a recording, a unit of this energy gets an id with fewer spikes.
CLEAR_ENERGY = 100.0
#: In a longer recording than this, a unit has had time to match spikes that did not found it.
SHORT_S = 30.0
#: The share of one spike's noise that is left in a template, times its spikes: as is usual, and at worst.
TEMPLATE_NOISE = 0.1, 0.4


def label(population: Population, unit: Unit, settings: Settings, last: bool) -> None:
    """With ``last``, no more spikes will come."""
    if not unit.adopted and unit.owner_id < 0:
        reason = _why_no_neuron(population, unit, settings, last)
        if reason is not None:
            population.take_id(unit, reason)
        elif unit.unit_id < 0:
            population.take_id(unit, Reason.ON_TRIAL)
            if unit.former_id >= 0 or _earns_id(unit, population.clock, last):
                population.give_id(unit)
    give_verdict(population, unit)


def _why_no_neuron(population: Population, unit: Unit, settings: Settings, last: bool) -> Reason | None:
    # Its sure times lack the matches that another spike overlaps. Its founders were no matches of its own.
    matched = np.union1d(unit.times, unit.notes["time"][unit.notes["time"] > unit.born])
    larger = leaders_of(unit, population.units, population.near(unit, KIN_UM))
    if is_part(unit, matched, [(other, other.times) for other in larger], population.neighbourhoods):
        return Reason.PART
    # A rival may have been given the very spikes that founded this one, so only further units can be its original.
    far = np.setdiff1d(population.units.slots, np.r_[population.near(unit, RIVAL_UM), unit.slot], assume_unique=True)
    if not population.takes_snippets and len(far) and is_copy(unit, population.units, far):
        return Reason.PART
    if _is_hash(unit):
        return Reason.HASH
    if _is_flurry(population, unit, {}):
        return Reason.RINGING
    return why_artefact(unit, population.transform, settings, last)


def is_faint(unit: Unit) -> bool:
    """A unit that has an id is given the benefit of the doubt."""
    has_id = unit.unit_id >= 0
    error = MARGIN_ERROR / math.sqrt(unit.remembered)
    margin = math.sqrt(unit.size) - math.sqrt(2 * cost_of(unit.usual_rate)) + (error / 2 if has_id else -error)
    return bool(margin < LEAST_MARGIN or abs(unit.peak) < max(LEAST_SNR, LEAST_SUM - margin))


def _is_hash(unit: Unit) -> bool:
    has_id = unit.unit_id >= 0
    if is_faint(unit) or (not has_id and unit.usual_rate < LEAST_HZ):
        return True
    false, missed, _ = rates_of(unit.tally)
    return false + missed > MOST_ERRORS[2 if has_id else int(unit.count >= PROOF_SPIKES / 2)]


def why_artefact(unit: Unit, transform: WhiteningTransform, settings: Settings, last: bool) -> Reason | None:
    """A young unit has yet to show that it is no artefact, so what noise could explain counts against it."""
    if (settings.peak_sign, unit.peak > 0) in (("neg", True), ("pos", False)):
        return Reason.WRONG_SIGN
    if rings(unit.times, CENSORED_S / 2):  # after a merge, it has the times of both
        return Reason.RINGING
    is_young = bool(unit.unit_id < 0 and not last and unit.remembered < ROUGH_SPIKES)
    waveform = _waveform_of(unit, transform, TEMPLATE_NOISE[is_young] / unit.support)
    unit.marks, reason = marks_against(waveform, unit.times, settings.freq_min)
    return reason if unit.marks >= (SUSPECT_MARKS if is_young else ARTEFACT_MARKS) else None


def _waveform_of(unit: Unit, transform: WhiteningTransform, noise: float) -> Waveform:
    channels = transform.neighbourhoods.channels[unit.neighbourhood]
    scales = transform.noise.whitener.scales[channels]
    good = scales > 0
    values = transform.unwhiten(unit.template, unit.neighbourhood)[good] * scales[good, None]
    is_probe = len(channels) > BUNDLE_CHANNELS and not transform.neighbourhoods.joined
    return Waveform(
        values, scales[good], transform.neighbourhoods.locations[channels[good]] if is_probe else None, noise
    )


def _is_flurry(population: Population, unit: Unit, trains: dict[int, Array]) -> bool:
    """Whether it is a share of some bursts of noise. ``trains``, by name, stand in for the units' last spikes."""
    if unit.size > CLEAR_ENERGY or not unit.false_positive_rate + unit.miss_rate > UNCLEAN:
        return False
    near = [*population.units.at(population.near(unit, RIVAL_UM)), unit]
    known = {other.name: trains.get(other.name, other.times) for other in near}
    return is_in_flurries(known[unit.name], list(known.values()))


def _earns_id(unit: Unit, clock: float, last: bool) -> bool:
    if unit.remembered < PROOF_SPIKES and not (last and unit.energy > CLEAR_ENERGY):
        return False
    if unit.count >= PROOF_SPIKES / 2:
        return True
    # A large group that the last review split off has had no time to match anything, and would be dropped whole.
    return last and (unit.remembered >= ROUGH_SPIKES or clock < SHORT_S)


def drop_parts(population: Population, trains: dict[int, Array]) -> None:
    """Given each id's spike times in a whole recording."""
    for unit in [unit for unit in population.units if unit.unit_id in trains]:
        near = population.units.at(population.near(unit, RIVAL_UM))
        larger = [other for other in near if other.unit_id in trains and other.energy > unit.energy]
        if is_part(
            unit, trains[unit.unit_id], [(other, trains[other.unit_id]) for other in larger], population.neighbourhoods
        ):
            population.take_id(unit, Reason.PART)


def drop_bursts(population: Population, unit: Unit, times: Array, trains: dict[int, Array]) -> None:
    """Likewise, for a unit that is judged on its spikes at ``times``."""
    if unit.unit_id >= 0 and (rings(times) or _is_flurry(population, unit, trains)):
        population.take_id(unit, Reason.RINGING)


def give_verdict(population: Population, unit: Unit, of_present: bool = True) -> None:
    """From its tally. A verdict ``of_present`` is also no better than the noise now allows."""
    tally, hidden = unit.tally.copy(), unit.hidden
    if unit.sways:  # then each template's spikes are of many kinds, and they all are the neuron's
        hidden = 0.0
        for name in CONFUSION:
            tally[name] = sum(own.tally[name] for own in population.templates_of(unit))
    has_matches = bool(tally["assessed"])
    if not has_matches:  # its distance from its rivals has to tell
        tally["assessed"] = 1.0
        tally["intruders"] = tally["lost_to_rivals"] = ndtr(-min(unit.separation, unit.size**0.5) / 2) + COLLISIONS
    if of_present:
        false, missed = errors_by_noise(unit.row)
        tally["intruders"] = max(tally["intruders"], false * tally["assessed"])
        tally["lost_to_noise"] = max(tally["lost_to_noise"], missed * tally["assessed"])
    quality, reason, unit.false_positive_rate, unit.miss_rate = judge(tally, hidden)
    if not has_matches:
        quality, reason = "mua", Reason.FEW_SPIKES
    elif quality == "good" and unit.marks >= SUSPECT_MARKS and not unit.adopted:
        quality, reason = "mua", Reason.SUSPECT
    if unit.unit_id >= 0:
        unit.quality, unit.reason = QUALITIES.index(quality), reason


def reassess(population: Population, unit: Unit, keep_tally: bool = False) -> None:
    """From its distance to other neurons, since what it took from its own neuron's templates no longer counts."""
    rivals = population.rivals(unit)
    is_other = population.units.names()[rivals.rows] != unit.name
    unit.separation = rivals.distances[is_other].min(initial=np.inf) ** 0.5
    if keep_tally and unit.tally["assessed"]:
        return
    count = unit.remembered
    forget_confusion(unit.tally)
    unit.tally["assessed"] = count
    unit.tally["intruders"] = unit.tally["lost_to_rivals"] = count * (ndtr(-unit.separation / 2) + COLLISIONS)
    tally_noise(population.units.rows, np.array([unit.slot]), np.array([count]))
