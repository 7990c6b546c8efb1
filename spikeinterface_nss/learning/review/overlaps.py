"""Whether a unit's spikes are no more than two other units' spikes at once."""

from functools import cache

import numpy as np

from ..._kernels import Array, lean_kernel, zeros
from ...frontend.conditioner import LEAD, TICK, Signal
from ...frontend.noise import Noise
from ...frontend.whitening import LAGS, Whitener
from ...matching.bank import ENTRY, Bank
from ...matching.pursuit import add_spike
from ...matching.scanner import KEPT, match_alone
from ...matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, PHASES, Neighbourhoods, energy
from ...matching.table import Table
from ..model import memory
from ..model.background import STRAY_S
from ..model.split_test import SHAPE_VARIANCE
from ..model.tails import LATE_SAMPLE
from ..units import SETTLED_SPIKES, Unit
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
#: How other units explain one waveform.
_FIT = np.dtype(
    [
        ("num_matches", "i8"),
        ("cost", "f8"),  # of those matches together
        ("left", "f8"),  # the energy that they leave, with what their sizes cost
        ("largest_lag", "i8"),  # between two that follow each other
        ("largest_major_lag", "i8"),  # likewise, among templates with over MAJOR_SHARE of the unit's energy
    ]
)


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
    all_rates_hz = unit.columns["usual_rate_hz"][slots]
    homes = unit.columns["neighbourhood"][slots]
    templates = neighbourhoods.gathered(unit.arrays.templates[slots], homes, unit.neighbourhood)
    profiles = np.sqrt(np.einsum("uct,uct->uc", templates, templates))
    likeness = profiles @ np.linalg.norm(unit.template, axis=1) / (np.linalg.norm(profiles, axis=1) + 1e-6)
    chosen = np.argsort(-likeness, kind="stable")[:MAX_OTHERS]
    rates_hz = all_rates_hz[chosen]
    costs = cost_of(rates_hz)
    templates = templates[chosen]
    is_major = energy(templates) > MAJOR_SHARE * unit.energy
    fits = _fit_each(waveforms, templates, costs, is_major)

    has_several = fits["num_matches"] > 1
    own_cost = cost_of(unit.usual_rate_hz)
    are_apart = fits["largest_lag"] > TOGETHER_PHASES
    paid_by_several = np.where(are_apart, own_cost, np.maximum(own_cost, fits["cost"] - ANY_LAG_ODDS))
    gains += (fits["left"] - energy(waveforms)) / 2 + np.where(has_several, paid_by_several, fits["cost"])
    gains -= has_several * SHAPE_VARIANCE * unit.energy  # two spikes that vary leave more than one

    # One other unit's spike is for the split test to decide. Several at once come far more rarely than a frequent unit.
    are_together = fits["largest_major_lag"] <= TOGETHER_PHASES
    overlap_hz = STRAY_S * rates_hz.max() * all_rates_hz.sum()
    is_frequent = unit.usual_rate_hz > FREQUENT_FACTOR * overlap_hz
    gains[(fits["num_matches"] == 1) | (has_several & are_together & is_frequent)] = np.inf


def _fit_each(waveforms: Array, templates: Array, costs: Array, is_major: Array) -> Array:
    """Run the matcher on whitened waveforms, and return a _FIT for each."""
    count, width, _ = waveforms.shape
    signal = Signal.blank(width, (count * _SLOT + 2 * KEPT) // TICK)
    signal.valid[:] = True
    slots = signal.samples[:, LEAD : LEAD + count * _SLOT].reshape(width, count, _SLOT)
    slots[..., _START : _START + LENGTH] = waveforms.transpose(1, 0, 2)
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"] = costs
    bank = Bank(*_white_bundle(width), entries, templates)
    evidence = match_alone(signal, bank)

    fits = np.zeros(count, _FIT)
    _sum_up_matches(bank.table, evidence.matches, evidence.residual, costs, is_major, fits)
    residuals = evidence.residual[:, KEPT : KEPT + count * _SLOT].reshape(width, count, _SLOT)
    fits["left"] += energy(residuals[..., _START : _START + LENGTH].transpose(1, 0, 2))
    return fits


@lean_kernel
def _sum_up_matches(table: Table, matches: Array, residual: Array, costs: Array, is_major: Array, fits: Array) -> None:
    """Add each match to the one of ``fits`` whose waveform it lies in.

    The end of a waveform is too little of a spike to be explained by one, so a match there is put back instead.
    """
    last_place = 0
    last_major_place = 0
    last_major_owner = -1
    for match in matches:
        column = match.place // PHASES
        lag = (column - _START + LENGTH // 2) % _SLOT - LENGTH // 2
        if lag + BEFORE > LATE_SAMPLE:
            if column + KEPT + LENGTH <= residual.shape[1]:
                spike = 0.0, match.unit, match.place + KEPT * PHASES, np.float64(match.amplitude)
                add_spike(table, residual, spike, 1.0)
            continue

        owner = min(max((column + LENGTH // 2) // _SLOT, 0), len(fits) - 1)
        fit = fits[owner]
        if fit.num_matches:
            fit.largest_lag = max(fit.largest_lag, match.place - last_place)
        last_place = match.place
        if is_major[match.unit]:
            if owner == last_major_owner:
                fit.largest_major_lag = max(fit.largest_major_lag, match.place - last_major_place)
            last_major_place = match.place
            last_major_owner = owner
        fit.num_matches += 1
        fit.cost += costs[match.unit]
        fit.left += AMPLITUDE_PRECISION * (match.amplitude - 1) * (match.amplitude - 1)


@cache
def _white_bundle(width: int) -> tuple[Noise, Neighbourhoods]:
    """So many channels, with a noise model whose whitening changes nothing."""
    weights = zeros(width, 1, LAGS)
    weights[:, 0, 0] = 1
    whitener = Whitener(np.arange(width)[:, None].copy(), weights, zeros(width))
    return Noise(whitener, np.ones(width), np.ones(width), 1.0, []), Neighbourhoods.bundle(width)
