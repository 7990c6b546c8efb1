"""Whether a unit's spikes are no more than two other units' spikes at once."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array, zeros
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.noise import Noise
from ...frontend.whitening import LAGS, Whitener
from ...matching.bank import ENTRY, Bank
from ...matching.scanner import KEPT, match_alone
from ...matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, PHASES, Neighbourhoods, energy
from ..model import memory
from ..model.background import STRAY_S
from ..model.split_test import SHAPE_VARIANCE
from ..model.tails import LATE_SAMPLE
from ..units import SETTLED_SPIKES, Unit
from ..update.extraction import put_back
from ..update.rates import cost_of

#: A unit is judged on this many of its last spikes.
TESTED_SPIKES = 12
#: They are matched with this many other units, which are the likeliest to overlap it.
MAX_OTHERS = 12
#: Two matches within this lag may be one neuron's spike. Further apart they are two, however often they come.
TOGETHER_PHASES = 3 * PHASES
#: Such a pair could have come at many lags, which raises the log odds of chance by this.
ANY_LAG_ODDS = 2.5
#: A match counts if it has this share of the unit's energy.
MAJOR_SHARE = 0.1
#: A unit that fires at this many times the rate of badly peeled overlaps is no such overlap.
FREQUENT_FACTOR = 5.0
#: The unit must raise the log-probability of its median spike by this. A settled unit may lower it by as much.
MIN_GAIN = 1.5
#: This share of its energy is added to that.
MIN_GAIN_SHARE = 0.001

#: The spikes are laid into one signal, with this many samples for each.
_SLOT = 64
#: Each begins this far into its slot.
_START = 2 * TICK


def is_needed(unit: Unit, others: Array, neighbourhoods: Neighbourhoods) -> bool:
    """Whether the unit's last spikes are explained clearly worse without it: as noise, or as overlaps.

    ``others`` are the slots of the units that might overlap there.
    """
    deviations = memory.deviations_of(unit)[-TESTED_SPIKES:]
    waveforms = np.repeat(unit.template[None], len(deviations), 0)
    waveforms += memory.on_channels(unit.components, deviations)

    products = np.einsum("ct,sct->s", unit.template, waveforms)
    explained = (products + AMPLITUDE_PRECISION) ** 2 / (unit.energy + AMPLITUDE_PRECISION) - AMPLITUDE_PRECISION
    gains = (explained - unit.noise_energy) / 2 - cost_of(unit.usual_rate_hz)
    if len(others):
        _subtract_others_gains(gains, waveforms, unit, others, neighbourhoods)

    is_settled = unit.unit_id >= 0 and unit.num_spikes > SETTLED_SPIKES  # the test is noisy, and is repeated
    min_gain = (-MIN_GAIN if is_settled else MIN_GAIN) + MIN_GAIN_SHARE * unit.energy
    return bool(np.sort(gains)[len(gains) // 2] > min_gain)


def _subtract_others_gains(
    gains: Array, waveforms: Array, unit: Unit, slots: Array, neighbourhoods: Neighbourhoods
) -> None:
    count = len(waveforms)
    rows = unit.arrays.rows[["neighbourhood", "usual_rate_hz"]][slots]
    homes = np.ascontiguousarray(rows["neighbourhood"])
    templates = neighbourhoods.gathered(unit.arrays.templates[slots], homes, unit.neighbourhood)
    profiles = np.sqrt(np.einsum("uct,uct->uc", templates, templates))
    likeness = profiles @ np.linalg.norm(unit.template, axis=1) / (np.linalg.norm(profiles, axis=1) + 1e-6)
    chosen = np.argsort(-likeness, kind="stable")[:MAX_OTHERS]
    rates_hz = rows["usual_rate_hz"][chosen]
    costs = cost_of(rates_hz)
    fit = _match_each(waveforms, templates[chosen], costs)

    num_matches = np.bincount(fit.waveforms, minlength=count)
    has_several = num_matches > 1
    own_cost = cost_of(unit.usual_rate_hz)
    paid = np.bincount(fit.waveforms, costs[fit.templates], count)
    are_apart = _largest_lags(fit.waveforms, fit.places, count) > TOGETHER_PHASES
    paid = np.where(has_several, np.where(are_apart, own_cost, np.maximum(own_cost, paid - ANY_LAG_ODDS)), paid)
    gains += (fit.left - energy(waveforms)) / 2 + paid
    gains -= has_several * SHAPE_VARIANCE * unit.energy  # two spikes that vary leave more than one

    # One other unit's spike is for the split test to decide. Several at once come far more rarely than a frequent unit.
    is_major = energy(templates[chosen])[fit.templates] > MAJOR_SHARE * unit.energy
    are_together = _largest_lags(fit.waveforms[is_major], fit.places[is_major], count) <= TOGETHER_PHASES
    overlap_hz = STRAY_S * rates_hz.max() * rows["usual_rate_hz"].sum()
    is_frequent = unit.usual_rate_hz > FREQUENT_FACTOR * overlap_hz
    gains[(num_matches == 1) | (has_several & are_together & is_frequent)] = np.inf


def _largest_lags(waveforms: Array, places: Array, count: int) -> Array:
    """For each of ``count`` waveforms, the largest lag between two of its matches that follow each other."""
    lags = np.zeros(count)
    np.maximum.at(lags, waveforms[1:], np.diff(places) * (np.diff(waveforms) == 0))
    return lags


class _Fit(NamedTuple):
    left: Array  # of each waveform: the energy that its matches leave, with what their sizes cost
    waveforms: Array  # of each match
    templates: Array  # of each match
    places: Array  # of each match


def _match_each(waveforms: Array, templates: Array, costs: Array) -> _Fit:
    """Run the matcher on whitened waveforms."""
    count, width, _ = waveforms.shape
    signal = Signal.blank(width, (count * _SLOT + 2 * KEPT) // TICK)
    signal.valid[:] = True
    slots = signal.samples[:, LEAD : LEAD + count * _SLOT].reshape(width, count, _SLOT)
    slots[..., _START : _START + LENGTH] = waveforms.transpose(1, 0, 2)
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"] = costs
    bank = Bank(_white_noise(width), Neighbourhoods.bundle(width), entries, templates)
    evidence = match_alone(signal, bank)

    # The end of a waveform is too little of a spike to be explained by one.
    lags = (evidence.matches["place"] // PHASES - _START + LENGTH // 2) % _SLOT - LENGTH // 2
    is_late = lags + BEFORE > LATE_SAMPLE
    put_back(bank.table, evidence.residual, evidence.matches[is_late], 1.0)
    matches = evidence.matches[~is_late]

    residuals = evidence.residual[:, KEPT : KEPT + count * _SLOT].reshape(width, count, _SLOT)
    left = energy(residuals[..., _START : _START + LENGTH].transpose(1, 0, 2))
    owners = np.clip((matches["place"] // PHASES + LENGTH // 2) // _SLOT, 0, count - 1)
    size_costs = np.bincount(owners, AMPLITUDE_PRECISION * (matches["amplitude"] - 1) ** 2, count)
    return _Fit(left + size_costs, owners, matches["unit"], matches["place"])


def _white_noise(width: int) -> Noise:
    """A noise model whose whitening changes nothing."""
    weights = zeros(width, 1, LAGS)
    weights[:, 0, 0] = 1
    whitener = Whitener(np.arange(width)[:, None].copy(), weights, zeros(width))
    return Noise(whitener, np.ones(width), np.ones(width), 1.0, [])
