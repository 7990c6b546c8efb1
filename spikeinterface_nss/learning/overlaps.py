"""Whether a unit's spikes are no more than two other units' spikes at once."""

import numpy as np

from .._kernels import Array, zeros
from ..frontend.conditioner import LEAD, TICK, Signal
from ..frontend.noise import Noise
from ..frontend.whitening import LAGS, Whitener
from ..matching.bank import ENTRY, Bank
from ..matching.scanner import KEPT, match_alone
from ..matching.shapes import AMPLITUDE_PRECISION, BEFORE, LENGTH, PHASES, Neighbourhoods, energy
from . import memory
from .background import STRAY_S
from .extraction import put_back
from .m_step import cost_of
from .split_test import SHAPE_VARIANCE
from .tails import LATE
from .units import Unit

WITNESSES, SLOT, START = 12, 64, 2 * TICK  # spikes on which a unit is judged; columns for each, and where it is laid
SETTLED = 100  # spikes; then it gets the benefit of the doubt, since the test is noisy and is repeated
#: Two spikes within these places may be one neuron's, if they come more often than chance has them at any of so many
#: lags, as log odds. Further apart, they are two neurons', however often one follows the other.
TOGETHER, LAGS_ODDS = 3 * PHASES, 2.5
MAJOR_SHARE, FREQUENT = 0.1, 5.0  # of its energy, in a match that counts; and times the rate of bad overlaps
MOST_OTHERS = 12  # the likeliest to overlap it
LEAST_USE, USE_SHARE = 1.5, 0.001  # by which it must raise their log-probability: a constant, and its energy's share


def is_needed(unit: Unit, others: list[Unit], neighbourhoods: Neighbourhoods) -> bool:
    """Whether the unit's last spikes are explained clearly worse without it: as overlaps of others, or as noise."""
    features = memory.deviations(unit)[-WITNESSES:]
    waveforms, count, cost = np.repeat(unit.template[None], len(features), 0), len(features), cost_of(unit.usual_rate)
    waveforms += memory.on_channels(unit.components, features)
    fits = np.einsum("ct,sct->s", unit.template, waveforms)
    use = (
        (fits + AMPLITUDE_PRECISION) ** 2 / (unit.energy + AMPLITUDE_PRECISION) - AMPLITUDE_PRECISION - unit.error
    ) / 2 - cost
    if others:
        slots = [other.slot for other in others]
        rows = unit.arrays.rows[["neighbourhood", "usual_rate"]][slots]
        shapes = neighbourhoods.gathered(
            unit.arrays.templates[slots], np.ascontiguousarray(rows["neighbourhood"]), unit.neighbourhood
        )
        profiles = np.sqrt(np.einsum("uct,uct->uc", shapes, shapes))
        alike = profiles @ np.linalg.norm(unit.template, axis=1) / (np.linalg.norm(profiles, axis=1) + 1e-6)
        rates = rows["usual_rate"][chosen := np.argsort(-alike, kind="stable")[:MOST_OTHERS]]
        left, owners, found, places = _explain_each(waveforms, shapes[chosen], costs := cost_of(rates))
        several = np.bincount(owners, minlength=count) > 1
        paid, spans = np.bincount(owners, costs[found], count), np.zeros(count)
        np.maximum.at(spans, owners[1:], np.diff(places) * (np.diff(owners) == 0))
        paid = np.where(several, np.where(spans > TOGETHER, cost, np.maximum(cost, paid - LAGS_ODDS)), paid)
        use += (left - energy(waveforms)) / 2 + paid
        use -= several * SHAPE_VARIANCE * unit.energy  # two spikes that vary leave more than one
        bad_hz = STRAY_S * rates.max() * rows["usual_rate"].sum()
        # One other unit's spike is for a contest to decide; and several at once come far more rarely than this unit.
        major = energy(shapes[chosen])[found] > MAJOR_SHARE * unit.energy
        spans[:] = 0
        np.maximum.at(spans, owners[major][1:], np.diff(places[major]) * (np.diff(owners[major]) == 0))
        at_once = ~several | ((spans <= TOGETHER) & (unit.usual_rate > FREQUENT * bad_hz))
        use[at_once & (np.bincount(owners, minlength=count) > 0)] = np.inf
    return bool(
        np.sort(use)[count // 2]
        > LEAST_USE * (-1 if unit.unit_id >= 0 and unit.count > SETTLED else 1) + USE_SHARE * unit.energy
    )


def _explain_each(waveforms: Array, templates: Array, costs: Array) -> tuple[Array, ...]:
    """Run the matcher on each waveform. Returns the energy left of each, and each match's waveform and template."""
    count, width, _ = waveforms.shape
    signal, weights = Signal.blank(width, (count * SLOT + 2 * KEPT) // TICK), zeros(width, 1, LAGS)
    slots = signal.samples[:, LEAD : LEAD + count * SLOT].reshape(width, count, SLOT)
    signal.valid[:], slots[..., START : START + LENGTH], weights[:, 0, 0] = True, waveforms.transpose(1, 0, 2), 1
    unchanged = Whitener(np.arange(width)[:, None].copy(), weights, zeros(width))
    entries = np.zeros(len(templates), ENTRY)
    entries["cost"] = costs
    bank = Bank(
        Noise(unchanged, np.ones(width), np.ones(width), 1.0, []), Neighbourhoods.bundle(width), entries, templates
    )
    scan = match_alone(signal, bank)
    # The end of a waveform is too little of a spike to be explained by one.
    late = (scan.matches["place"] // PHASES - START + LENGTH // 2) % SLOT - LENGTH // 2 + BEFORE > LATE
    put_back(bank.table, scan.residual, scan.matches[late], 1.0)
    left = scan.residual[:, KEPT : KEPT + count * SLOT].reshape(width, count, SLOT)[..., START : START + LENGTH]
    matches = scan.matches[~late]
    owners = np.clip((matches["place"] // PHASES + LENGTH // 2) // SLOT, 0, count - 1)
    prior = np.bincount(owners, AMPLITUDE_PRECISION * (matches["amplitude"] - 1) ** 2, count)
    return energy(left.transpose(1, 0, 2)) + prior, owners, matches["unit"], matches["place"]
