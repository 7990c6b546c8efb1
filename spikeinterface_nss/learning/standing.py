"""Whether a unit stays, and whether it is a neuron."""

import math

import numpy as np

from ..curation.artefacts import ARTEFACT_MARKS, Waveform, marks_against
from ..curation.bursts import rings
from ..curation.reasons import Reason
from ..curation.refractory import CENSORED_S
from ..curation.verdict import rates_of
from ..matching.shapes import BEFORE, ONE_SITE_CHANNELS
from ..parameters import Settings
from .lens import Lens
from .teaching import cost_of
from .units import Unit

MIDDLE, MIDDLE_SHARE, FAINT_ENERGY = slice(BEFORE - 5, BEFORE + 10), 0.35, 14.0
WEAK_ENERGY = 38.0  # noise variances, beyond a template's error; noise alone makes weaker ones, which seldom fire
WEAK_HZ = 0.4  # so a weak unit has to keep up this rate
GRACE_S = 6.0  # after this long, which covers the wait for its first bank
SWAMPED = 1.4  # spikes lost to its rivals, for each that it keeps
TRIAL_S = 60.0  # a unit on trial that has had no spike for this long was a coincidence
BIRTH_GAIN = 15.0  # in log-probability; the likest of many chance events gain less


def is_worth_a_trial(size: float, count: int, rate: float) -> bool:
    """Whether ``count`` events, whose mean has this energy beyond its noise, score better as a neuron than as noise."""
    return bool(count * (size / 2 - cost_of(rate)) > BIRTH_GAIN and (size >= WEAK_ENERGY or rate >= WEAK_HZ))


def is_whole(unit: Unit) -> bool:
    """A template with its energy at one end is part of a spike, and would tear other units' spikes in two."""
    if unit.peak == 0 or unit.energy < FAINT_ENERGY:
        return False
    return float(np.square(unit.template[:, MIDDLE]).sum()) > MIDDLE_SHARE * unit.energy


def is_starved(unit: Unit, clock: float) -> bool:
    if unit.unit_id >= 0 or unit.is_proven:
        return False
    if unit.size < WEAK_ENERGY and unit.count < WEAK_HZ * (clock - unit.born - GRACE_S):
        return True
    return bool(clock - max(unit.notes["time"][-1], unit.born) > TRIAL_S)


def is_swamped(unit: Unit) -> bool:
    """Whether most of the spikes that it explains are likelier to be its rivals'. It is then only their tail."""
    tally = unit.tally
    return bool(tally["lost_to_rivals"] > SWAMPED * (tally["assessed"] - tally["intruders"]) + 2)


LEAST_SNR = 1.9  # noise levels; the hash of distant neurons has lower peaks
LEAST_MARGIN = 0.7  # standard deviations over the matching threshold; noise that is matched by chance has less
LEAST_SUM = 3.2  # of those two: a unit that only just passes both is hash as well
DOUBT = 4.0  # over the root of the spike count: how far a young unit's margin is off, having chosen its own spikes
LEAST_HZ = 0.05  # to be given an id; overlaps of two other units are about this rare


def stands_out(unit: Unit) -> bool:
    """From noise and hash. A unit that has an id is given the benefit of the doubt."""
    doubt = (DOUBT if unit.unit_id < 0 else -DOUBT / 2) / math.sqrt(unit.remembered)
    margin = math.sqrt(unit.size) - math.sqrt(2 * cost_of(unit.usual_rate)) - doubt
    large = abs(unit.peak) >= max(LEAST_SNR, LEAST_SUM - margin) and margin >= LEAST_MARGIN
    return large and (unit.unit_id >= 0 or unit.usual_rate >= LEAST_HZ)


#: Both rates together: for a unit with no matches yet; to be given an id; and to keep it, at an F1 of a half.
MOST_ERRORS = 0.5, 0.9, 1.0
WARY_SPIKES = 40  # until then, a template is too rough to show that it is no artefact
NOISE, YOUNG_NOISE = 0.1, 0.4


def why_no_neuron(unit: Unit, lens: Lens, settings: Settings, last: bool) -> Reason | None:
    """The reason, if it is background or an artefact."""
    if not stands_out(unit):
        return Reason.HASH
    false, missed, _ = rates_of(unit.tally)
    if false + missed > MOST_ERRORS[2 if unit.unit_id >= 0 else int(unit.count >= PROOF_SPIKES / 2)]:
        return Reason.HASH
    return why_artefact(unit, lens, settings, last)


def why_artefact(unit: Unit, lens: Lens, settings: Settings, last: bool) -> Reason | None:
    if (settings.peak_sign, unit.peak > 0) in (("neg", True), ("pos", False)):
        return Reason.WRONG_SIGN
    if rings(unit.times, CENSORED_S / 2):  # after a merge, it has the times of both
        return Reason.RINGING
    is_young = unit.unit_id < 0 and not last and unit.remembered < WARY_SPIKES
    unit.marks, reason = marks_against(_waveform_of(unit, lens, is_young), unit.times, settings.freq_min)
    return reason if unit.marks >= ARTEFACT_MARKS - is_young else None


def _waveform_of(unit: Unit, lens: Lens, is_young: bool) -> Waveform:
    """A young unit has yet to show that it is no artefact, so what noise could explain counts against it."""
    channels = lens.sites.channels[unit.site]
    scales = lens.noise.whitener.scales[channels]
    good = scales > 0
    values = lens.unwhiten(unit.template, unit.site)[good] * scales[good, None]
    is_probe = len(channels) > ONE_SITE_CHANNELS and not lens.sites.joined
    locations = lens.sites.locations[channels[good]] if is_probe else None
    return Waveform(values, scales[good], locations, (YOUNG_NOISE if is_young else NOISE) / unit.support)


PROOF_SPIKES = 12  # twice its founders
CLEAR_ENERGY = 100.0  # noise variances; at the end of a recording, a unit this large counts even with fewer
SHORT_S = 30.0  # in a longer recording, a unit has had time to match spikes that did not found it


def earns_id(unit: Unit, clock: float, last: bool) -> bool:
    enough = unit.remembered >= PROOF_SPIKES or (last and unit.energy > CLEAR_ENERGY)
    # A large group that the last review split off has had no time to match anything, and would be dropped whole.
    plain = unit.remembered >= WARY_SPIKES or clock < SHORT_S
    return enough and (unit.count >= PROOF_SPIKES / 2 or (last and plain))
