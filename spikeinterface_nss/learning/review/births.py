"""Makes new units: from alike events that no unit explains, and from the matches of a unit that is asleep."""

import math
import time

import numpy as np

from ..._kernels.threads import share
from ...matching.shapes import LENGTH
from ..model import background, memory
from ..model.centring import centre_on_peak
from ..model.tails import duration_of
from ..model.templates import estimate_template, shrink, update_anchor
from ..state import LearnerState
from ..units import Unit
from ..update.block import PROBATION_SPIKES
from ..update.extraction import SPIKE
from ..update.m_step import add_spikes
from ..update.rates import AWAKE_SHARE, cost_of
from ..update.rivals import Templates, find_rivals
from ..waveforms import Waveforms
from .identity import observed_shift_error_share, try_reidentify
from .ids import add_unit, remove_unit
from .merge import try_merge
from .retire import should_retire
from .seeds import find_seeds
from .split import try_split

#: Seed spikes within this squared distance of an awake unit are left to it. If they are a neuron, a split finds it.
KNOWN_DISTANCE = 12.0
#: This share of their energy is added to that.
KNOWN_SHARE = 0.03


def try_births(state: LearnerState, threads: int = 1, deadline: float = math.inf) -> None:
    """Look for new units wherever there are new unassigned events, until the ``deadline`` by ``time.monotonic``."""

    def seeds_at(neighbourhood: int) -> tuple[list[Waveforms], Waveforms]:
        num_new = state.new_events[neighbourhood].num_events
        return find_seeds(state.unassigned[neighbourhood], num_new, state.transform.noise.power)

    places = [neighbourhood for neighbourhood in state.new_events if neighbourhood in state.unassigned]
    # On one thread the search is lazy, so that the deadline cuts it short too.
    found = share(seeds_at, places, threads) if threads > 1 else map(seeds_at, places)
    for neighbourhood, (groups, left) in zip(places, found):
        state.unassigned[neighbourhood] = left
        new = state.new_events.pop(neighbourhood)
        for seeds in groups:
            if state.units.has_room(neighbourhood) and _may_be_new(state, neighbourhood, seeds):
                _admit(state, create_unit(state, neighbourhood, seeds, new.shift_um))
        if time.monotonic() > deadline:
            return
    state.new_events = {}


def wake_units(state: LearnerState) -> None:
    """The matches of a sleeping unit that fires again make a new unit, which may then prove to be the old one."""
    pairs = []
    for old in state.units.where(state.units.column("asleep")):
        if _fires_again(old, state.probation.get(old.key)) and len(state.units) < len(state.units.rows):
            new = create_unit(state, old.neighbourhood, state.probation.pop(old.key), old.shift_um, may_move=False)
            pairs.append((new, old))

    from_model = [(new, old) for new, old in pairs if old.is_from_model]
    error_share = observed_shift_error_share(from_model, state.transform)
    if error_share is not None:
        state.shift_error_share = error_share

    for new, old in pairs:
        old.rate_hz = min(old.rate_hz, AWAKE_SHARE / 2 * old.usual_rate_hz)
        _admit(state, new)


def create_unit(
    state: LearnerState, neighbourhood: int, seeds: Waveforms, shift_um: float = 0.0, may_move: bool = True
) -> Unit:
    """A unit without an id, whose template is the mean of the ``seeds``."""
    values = seeds.values
    unit = add_unit(state, neighbourhood)
    unit.shift_um = shift_um
    unit.awake_s = seeds.duration_s(state.clock_s)
    unit.rate_hz = seeds.count / unit.awake_s
    unit.usual_rate_hz = unit.rate_hz
    unit.cost = cost_of(unit.rate_hz)
    update_anchor(unit, values.mean(axis=0), seeds.count, seeds.shifts_um.mean(), seeds.times_s.mean())
    estimate_template(unit, state.transform)
    unit.components[:] = memory.components_for(unit, state.neighbourhoods, neighbourhood)

    spikes = np.ones(seeds.count, SPIKE)
    spikes["time_s"] = seeds.times_s
    spikes["is_shadowed"] = False
    add_spikes(unit.arrays, np.full(seeds.count, unit.slot), spikes, np.ones(seeds.count), values)
    unit.num_spikes = 0  # only its own matches show that it is a neuron

    unit.duration = duration_of(unit)
    estimate_template(unit, state.transform)
    centre_on_peak(unit, state.transform, may_move and not state.takes_snippets)
    return unit


def _fires_again(unit: Unit, matches: Waveforms | None) -> bool:
    if matches is None:
        return False
    needed = AWAKE_SHARE / 2 * unit.usual_rate_hz * np.ptp(matches.times_s)
    return bool(matches.count >= max(PROBATION_SPIKES, needed))


def _may_be_new(state: LearnerState, neighbourhood: int, seeds: Waveforms) -> bool:
    """A quick test, before a unit is made: not if they are hash, or lie close to an awake unit."""
    units = state.units
    mean = seeds.values.mean(axis=0)
    energy, noise_energy = shrink(mean, state.transform.noise.power / seeds.count, LENGTH, mean)
    rate_hz = seeds.count / seeds.duration_s(state.clock_s)
    if background.score_at_birth(energy - noise_energy, seeds.count, rate_hz) <= 0:
        return False
    awake = units.slots[~units.column("asleep")]
    present = Templates.of(units.arrays.templates, units.rows)
    rivals = find_rivals(Templates.one(mean, neighbourhood), present, awake, state.neighbourhoods)
    return bool(rivals.distances[0, 0] - noise_energy >= KNOWN_DISTANCE + KNOWN_SHARE * energy)


def _admit(state: LearnerState, unit: Unit) -> None:
    """A newborn unit stays if it is no older one, and scores better as a neuron of its own."""
    if try_reidentify(state, unit) or try_merge(state, unit, is_newborn=True):
        return
    if should_retire(state, unit) or not state.units.has_room(unit.neighbourhood):
        remove_unit(state, unit)
    else:
        try_split(state, unit)
