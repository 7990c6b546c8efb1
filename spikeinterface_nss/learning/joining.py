"""Reports several units as one neuron. Each keeps its template, because one could not hold all of its spikes."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._kernels import Array
from ..curation.refractory import pairs, timing_odds
from .judging import give_verdict, reassess
from .motion.pulsation import alike_but_for_sway, places_of
from .oversplits import MOVED_UM, NEAR_UM, Couple
from .population import CLOSE, Population
from .units import Unit

#: Tissue that has not swayed is looked at again after this long, or when the run has doubled.
SWAY_S = 60.0
#: Log odds from their spike times, at which two sets of templates are two neurons'. It allows one close pair.
APART_ODDS = 3.5


def join_swaying(population: Population, also: Sequence[tuple[Unit, Unit]] = ()) -> None:
    """Those that are a neuron's templates for different stretches of the tissue's sway; and then the pairs ``also``."""
    if population.takes_snippets or not population.noise or not population.transform.carrier.inward.size:
        return
    units = [unit for unit in population.units if max(unit.unit_id, unit.owner_id) >= 0 and not unit.asleep]
    places = places_of(units, population.transform)
    population.is_swaying = places is not None
    population.sway_at = population.clock + (min(population.clock, SWAY_S) if places is None else 0.0)
    alike = [] if places is None else alike_but_for_sway(units, places, population.transform)
    joined: list[Unit] = []
    for pair in (*alike, *also):
        first, second = (min(population.templates_of(unit), key=lambda own: own.seniority) for unit in pair)
        if first is second or (first.adopted and second.adopted) or min(first.unit_id, second.unit_id) < 0:
            continue
        if not _fire_apart(population.templates_of(first), population.templates_of(second)):
            population.report_with(*sorted((first, second), key=lambda unit: -unit.name))
            joined += pair
    for unit in {own.slot: own for one in joined for own in population.templates_of(one)}.values():
        unit.sways = True
        reassess(population, unit)
    for unit in population.units.at(population.units.slots[population.units.column("sways")]):
        give_verdict(population, unit)


def join_swaying_anew(population: Population) -> None:
    """At the end of a recording. An early join rested on few spikes, and may have linked two neurons."""
    owners = {unit.unit_id: unit for unit in population.units}
    joined = [unit for unit in population.units if unit.sways and unit.owner_id >= 0 and not unit.adopted]
    before = [(unit, owners[unit.owner_id]) for unit in joined if unit.owner_id in owners]
    first_new, told = population.next_id, len(population.changes)
    for unit, _ in before:
        population.give_id(unit)
    join_swaying(population, before)
    passing = set(range(first_new, population.next_id)) - set(population.units.column("unit_id").tolist())
    population.changes[told:] = [change for change in population.changes[told:] if change.unit_id not in passing]


def release_if_other(population: Population, unit: Unit) -> None:
    """A second template is on its own again once its spike times show another neuron."""
    if unit.owner_id < 0 or unit.adopted:
        return
    others = [other for other in population.templates_of(unit) if other is not unit]
    if not others or _fire_apart([unit], others):
        unit.owner_id, unit.sways = -1, False


def _fire_apart(first: list[Unit], second: list[Unit]) -> bool:
    trains = (np.sort(np.concatenate([unit.times for unit in units])) for units in (first, second))
    close, expected, _ = pairs(*trains)
    return bool(timing_odds(close, expected) >= APART_ODDS)


def join_fragments(population: Population, trains: dict[int, Array], moved_um: float) -> dict[int, int]:
    """Given each id's spike times in a whole recording. Returns each id that ends, with the one that goes on."""
    joined = {}
    for couple in _couples(population, trains):
        if _are_one(population, couple, moved_um):
            gone, kept = (int(unit.unit_id) for unit in couple.units)
            trains[kept] = np.sort(np.concatenate([trains[kept], trains.pop(gone)]))
            joined[gone] = kept
            population.report_with(*couple.units)
            reassess(population, couple.units[1])
    return joined


def _couples(population: Population, trains: dict[int, Array]) -> Iterator[Couple]:
    """Each unit, with each older one near it that still has its id."""
    for unit in sorted(population.units, key=lambda unit: unit.unit_id):
        for other in population.units.at(population.near(unit, NEAR_UM)):
            has_spikes = unit.unit_id in trains and other.unit_id in trains
            if has_spikes and other.unit_id < unit.unit_id and not unit.adopted:
                yield Couple(unit, other, trains[unit.unit_id], trains[other.unit_id], population.neighbourhoods)


def _are_one(population: Population, couple: Couple, moved_um: float) -> bool:
    unit, other = couple.units
    if not (couple.are_fragments(moved_um) or couple.are_likely_one()) or any(population.tail_distances(unit, other)):
        return False
    rivals = population.rivals(unit)  # two that are this close have had their contest, which counts their timing too
    return other.slot not in rivals.rows[rivals.distances < CLOSE] or moved_um > MOVED_UM
