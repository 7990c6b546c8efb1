"""A unit's review: it is compared with its rivals, and with itself as two; and then it is named and judged."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import erf, ndtr

from .._simd import LANES, Array
from ..curation.artefacts import SUSPECT_MARKS
from ..curation.bursts import UNCLEAN, is_in_flurries
from ..curation.reasons import QUALITIES, Reason
from ..curation.refractory import pairs, timing_odds
from ..curation.verdict import CONFUSION, judge
from ..matching.shapes import STIFFNESS
from ..parameters import Settings
from . import memory
from .colour import whitening_of
from .contest import FEWEST, WANDERS, Contest, Spikes, differ_by_a_lag
from .fragments import NEAR_UM, TURN_ODDS, Couple, odds_against
from .identity import CARRIED_SHARE, MOST_CHANGE, find_forebear
from .kinship import (
    KIN_UM,
    LOCKED,
    find_owner,
    is_copy,
    is_remainder,
    leaders_of,
    share_of_parts,
)
from .motion.sway import alike_but_for_sway, differ_by_a_shift, places_of
from .overlaps import SETTLED, STRAY_S, is_needed
from .population import Population
from .rivals import Rivals, rivals_of
from .standing import earns_id, is_starved, is_swamped, is_whole, why_artefact, why_no_neuron
from .tails import duration_of, tail_distance
from .tally import COLLISIONS, forget_confusion, tally_noise
from .teaching import cost_of, shrinkage_of
from .templates import SURE_SHARE, centre_on_peak, remake
from .units import UNNAMED, Unit

NEAREST, NEAREST_SNIPPETS = 1.35, 3.0  # standard deviations between two neurons; nearer ones cannot be told apart
RIVAL_UM = 75.0  # between peak channels; units further apart are never mistaken for each other
#: Templates within this squared distance, and this share of their energy, may be one neuron's.
DOUBTFUL, DOUBTFUL_SHARE = 16.0, 0.06
TWINS = 64.0  # and within this, only a tail tells two kinds of spike apart for sure
STEADY_UM = 5.0  # a tail is not carried as the tissue moves, so beyond this it tells nothing
HELD_ODDS = 3.0  # for one neuron, with which a fragment stays one
CLOSE = 12.0  # nearer than this, a unit may be the other's tail, which only their true proportions show
SWAY_S = 60.0  # tissue that has not swayed is looked at again after this long, or when the run has doubled
#: If so many units of a probe, and this share, fade over into a like one, then all waveforms have changed with time.
#: They do where motion has been corrected by interpolation, which leaves none for the track to see.
FADING = 3, 0.1
SECURE_SPIKES, SECURE = 16, 2.5  # a unit with so many, and this times the rate of bad overlaps, is no such overlap


@dataclass
class Reviewer(Population):
    doubt_share: float = 1.0  # of the expected error of carrying, that the units of a saved model have shown
    is_swaying: bool = False  # the tissue, with the heartbeat and breath
    sway_at: float = 0.0  # when to look for the tissue's sway again

    colour: Array = field(default_factory=lambda: np.eye(LANES))  # the noise's covariance among a channel's features

    @property
    def nearest(self) -> float:
        """The least separation of two neurons. Snippets hold too little noise to measure it well."""
        return NEAREST_SNIPPETS if self.takes_snippets else NEAREST

    @cached_property
    def whitening(self) -> Array:
        return whitening_of(self.colour)

    def review(self, unit: Unit, settings: Settings, last: bool = False) -> None:
        if unit not in self.units:
            return None
        unit.reviewed_count, unit.reviewed_at = unit.count, self.clock
        if unit.asleep:
            return None
        if unit.count > unit.made_count or duration_of(unit) != unit.duration:
            unit.duration = duration_of(unit)
            remake(unit, self.lens)
        self.recentre(unit)
        if self.inherit(unit) or self.merge_with_rival(unit):
            return None
        if self.must_go(unit):
            return self.remove(unit)
        if not last:
            self.divide(unit)
        return self._name(unit, settings, last)

    def recentre(self, unit: Unit) -> None:
        if centre_on_peak(unit, self.lens, not self.takes_snippets) and self.tails.pop(unit.key, None) is not None:
            unit.tail_count = 0

    def rivals(self, unit: Unit) -> Rivals:
        near, arrays = self.near(unit, RIVAL_UM), unit.arrays
        return rivals_of(
            unit.template[None], np.array([unit.site]), arrays.templates, arrays.rows["site"], near, self.sites
        )

    def inherit(self, unit: Unit) -> Unit | None:
        """Join the unit to an older one that fell silent as it began, if they are one neuron."""
        if unit.adopted:
            return None
        near = self.near(unit, RIVAL_UM)
        rows = self.units.rows[["asleep", "rate", "usual_rate", "doubt", "energy"]][near]
        quiet = (
            rows["asleep"]
            | (rows["rate"] < 0.9 * rows["usual_rate"])
            | (rows["doubt"] > CARRIED_SHARE * rows["energy"])
        )
        quiet = self.units.at(near[quiet])
        if not (found := find_forebear(unit, quiet, self.lens, self.clock, self.doubt_share)):
            return None
        forebear, confidence, lag = found
        forebear.match_confidence = confidence if forebear.is_from_model else forebear.match_confidence
        return self.merge(unit, forebear, lag, MOST_CHANGE)

    def merge_with_rival(self, unit: Unit, newborn: bool = False) -> bool:
        """Merge, if one neuron scores as well as two. A ``newborn`` unit is only let go."""
        unit.twin_id, unit.separation = -1, np.inf
        for slot, lag, distance in zip(*(part[0].tolist() for part in self.rivals(unit)[:3])):
            if slot < 0:
                break
            other, tails = self.units[slot], self._tail_distances(unit, self.units[slot])
            distance = max(distance - unit.error - other.error, 0.0)
            doubtful = distance < DOUBTFUL + DOUBTFUL_SHARE * min(unit.energy, other.energy)
            if min(unit.count, other.count) > SETTLED:  # they have been compared before, or have only drifted close
                doubtful &= distance < CLOSE + DOUBTFUL_SHARE / 3 * unit.energy
            if distance < TWINS and tails[0] and unit.twin_id < 0:
                unit.twin_id = other.unit_id
            if doubtful and not (any(tails) or other.asleep or (unit.adopted and other.adopted)):
                contest = self.compare(unit, other, lag, distance < CLOSE)
                rarity = min(unit.usual_rate, other.usual_rate) / (unit.usual_rate + other.usual_rate)
                if not contest.is_two(NEAREST, rarity, max(unit.name, other.name) < UNNAMED):
                    self.remove(unit) if newborn else self.merge(unit, other, lag)
                    return True
            if other.name != unit.name:
                unit.separation = min(unit.separation, float(np.hypot(distance**0.5, max(tails))))
        return False

    def compare(self, unit: Unit, other: Unit, lag: int, in_proportion: bool = False) -> Contest:
        """Two units as one neuron or two; with ``in_proportion``, on spikes in the shares in which they were fired."""
        if other.support > unit.support:  # a young template holds its own spikes' noise, and would part them
            unit, other, lag = other, unit, -lag
        values, notes, theirs = self.united(unit, other, lag)
        if in_proportion:
            kept = memory.alike_thinned(notes, theirs)
            values, notes, theirs = values[kept], notes[kept], theirs[kept]
        wanders = np.array([max(unit.wander, other.wander)])
        return Spikes(values, notes, unit.components @ unit.template, self.whitening, wanders, self.sees_gaps).contest(
            theirs, 2
        )

    def must_go(self, unit: Unit) -> bool:
        """Retirement: the unit has no spikes, is part of a spike, or is two other units' spikes at once."""
        if unit.twin_id >= 0 or unit.adopted or (unit.is_proven and unit.doubt > SURE_SHARE * unit.energy):
            return False
        if is_starved(unit, self.clock) or is_swamped(unit) or not is_whole(unit):
            return True
        return self._is_overlap(unit)

    def _is_overlap(self, unit: Unit) -> bool:
        if unit.is_part or (unit.reason != Reason.ON_TRIAL and unit.count > SECURE_SPIKES and not self._is_rare(unit)):
            return False
        others = [other for other in self.units.at(self.near(unit, RIVAL_UM)) if not (other.asleep or other.is_part)]
        return not is_needed(unit, others, self.sites)

    def divide(self, unit: Unit) -> None:
        """Split off neurons until the unit, and each of them, is one."""
        if unit.is_part or (spikes := self.learn_variation(unit)) is None or not self.units.has_room(unit.site):
            return
        contest = spikes.best_split()
        unit.hidden = contest.hidden_share(self.nearest)
        strays = STRAY_S * self.units.rows["usual_rate"][self.near(unit, RIVAL_UM)].sum()
        if unit.hidden > 0.01 and (
            contest.rarity < strays
            or differ_by_a_lag(memory.deviations(unit), unit.components @ unit.template, contest.second)
        ):
            unit.hidden = 0
        elif contest.is_two(self.nearest) and contest.rarity > strays and not unit.adopted:
            child = self.split(unit, contest)
            if self.must_go(child):
                self.remove(child)
            else:
                self.divide(child)
            self.divide(unit)
        elif unit.hidden > 0.01 and self.is_swaying and differ_by_a_shift(unit, contest.second, self.lens):
            unit.hidden = 0

    def finish(self, settings: Settings) -> None:
        """Settle every unit now, because no more signal will come."""
        self.journal = []
        for unit in self.units:
            self.review(
                unit, settings, last=unit.count - unit.reviewed_count < unit.remembered / 3 and unit.unit_id >= 0
            )
        for unit in self.units:
            if unit.unit_id < 0 and not unit.is_part or unit.born == self.clock:
                self.review(unit, settings, last=True)
        self.join_swaying(settings)
        self.conclude()

    def assess(self, settings: Settings) -> None:
        """Judge every unit as it stands, and change none."""
        for unit in self.units:
            remake(unit, self.lens)
            self.recentre(unit)
            self.learn_variation(unit)
        for unit in self.units:
            self.reassess(unit, keep=True)
            if (reason := why_artefact(unit, self.lens, settings, last=True)) is not None:
                self.take_id(unit, reason)
            elif self._is_overlap(unit):
                self.take_id(unit, Reason.PART)
            elif unit.unit_id < 0:
                self.give_id(unit)
            self.judge(unit)
        self.conclude()

    def learn_variation(self, unit: Unit) -> Spikes | None:
        """How its spikes vary and drift. Returns them, if they are enough to tell."""
        if unit.remembered <= 2 * FEWEST:
            return None
        wanders = np.array([unit.wander])
        if unit.remembered > 4 * FEWEST:
            wanders = WANDERS[np.abs(np.log(WANDERS / unit.wander)) < 3]
        template = unit.components @ unit.template
        spikes = Spikes(memory.deviations(unit), unit.notes, template, self.whitening, wanders, self.sees_gaps)
        size_variance, unit.width_variance, unit.place_variance = spikes.variation()
        unit.stiffness = 1 / max(size_variance, 1 / STIFFNESS)
        unit.wander = spikes.wander
        return spikes

    def join_swaying(self, settings: Settings) -> None:
        """Report as one neuron the units that are its templates for different stretches of the tissue's sway."""
        if not (settings.motion and self.sees_gaps and self.noise and self.lens.carrier.inward.size):
            return
        units = [unit for unit in self.units if max(unit.unit_id, unit.owner_id) >= 0 and not unit.asleep]
        places, joined = places_of(units, self.lens), list[Unit]()
        self.is_swaying, self.sway_at = places is not None, self.clock + min(self.clock, SWAY_S) * (places is None)
        for pair in alike_but_for_sway(units, places, self.lens) if places is not None else ():
            kept, gone = (min(self.templates_of(unit), key=lambda own: own.seniority) for unit in pair)
            if kept is gone or (kept.adopted and gone.adopted) or min(kept.unit_id, gone.unit_id) < 0:
                continue
            trains = (np.sort(np.concatenate([own.times for own in self.templates_of(unit)])) for unit in (kept, gone))
            if timing_odds(*pairs(*trains)[:2]) < TURN_ODDS:
                self.report_with(*sorted((kept, gone), key=lambda unit: -unit.name))
                joined += pair
        for unit in {own.slot: own for one in joined for own in self.templates_of(one)}.values():
            unit.sways = True
            self.reassess(unit)
        for unit in self.units.at(self.units.slots[self.units.column("sways")]):
            self.judge(unit)

    def reassess(self, unit: Unit, keep: bool = False) -> None:
        """From its distance to other neurons, since what it took from its kin no longer counts. Or ``keep`` a tally."""
        (rows, _, distances, _), count = self.rivals(unit), unit.remembered
        unit.separation = distances[self.units.names()[rows] != unit.name].min(initial=np.inf) ** 0.5
        if not (keep and unit.tally["assessed"]):
            wrong = count * (float(ndtr(-unit.separation / 2)) + COLLISIONS)
            forget_confusion(unit.tally)
            unit.tally["assessed"] = count
            unit.tally["intruders"] = unit.tally["lost_to_rivals"] = wrong
            tally_noise(self.units.rows, np.array([unit.slot]), np.array([count]))

    def conclude(self) -> None:
        """Bring up to date what the bank needs."""
        rows, slots, column = self.units.rows, self.units.slots, self.units.column
        rows["cost"][slots] = cost_of(column("rate"))
        rows["variation"][slots] = (column("width_variance") + column("place_variance")) * column("energy")
        rows["shrinkage"][slots] = shrinkage_of(column("sizes"))
        margins = np.sqrt((column("energy") - column("error")).clip(0)) - np.sqrt(2 * cost_of(column("usual_rate")))
        rows["isolation"][slots] = erf(np.minimum(column("separation") / 2, margins).clip(0) / np.sqrt(2))

    def drop_remainders(self, trains: dict[int, Array]) -> None:
        """Given each id's spike times in a whole recording."""
        for unit in [unit for unit in self.units if unit.unit_id in trains]:
            near = [other for other in self.units.at(self.near(unit, RIVAL_UM)) if other.unit_id in trains]
            larger = [(other, trains[other.unit_id]) for other in near if other.energy > unit.energy]
            if self._is_part(unit, trains[unit.unit_id], larger):
                self.take_id(unit, Reason.PART)

    def join_fragments(self, trains: dict[int, Array], moved_um: float) -> dict[int, int]:
        """Given each id's spike times in a whole recording. Returns each id that ends, with the one that goes on."""
        joined: dict[int, int] = {}
        units = sorted((unit for unit in self.units if unit.unit_id in trains), key=lambda unit: unit.unit_id)

        def couples(unit: Unit) -> Iterator[Couple]:
            for other in self.units.at(self.near(unit, NEAR_UM)):
                if 0 <= other.unit_id < unit.unit_id and other.unit_id in trains and not unit.adopted:
                    yield Couple(unit, other, trains[unit.unit_id], trains[other.unit_id], self.sites)

        fading = sum(any(couple.fade_over() for couple in couples(unit)) for unit in units)
        changed = len(self.sites.channels) > 1 and fading >= max(FADING[0], FADING[1] * len(units))
        for couple in (couple for unit in units for couple in couples(unit)):
            if self._are_fragments(couple, moved_um, last=True) or (changed and couple.fade_over()):
                gone, kept = (int(unit.unit_id) for unit in couple.units)
                trains[kept], joined[gone] = np.sort(np.concatenate([trains[kept], trains.pop(gone)])), kept
                self.report_with(*couple.units)
                couple.units[1].hidden *= not changed
        return joined

    def judge(self, unit: Unit) -> None:
        tally, hidden = unit.tally.copy(), unit.hidden
        if unit.sways:  # then each template's spikes are of many kinds, and they all are the neuron's
            for name in CONFUSION:
                tally[name] = sum(own.tally[name] for own in self.templates_of(unit))
            hidden = 0.0
        if unproven := not tally["assessed"]:  # it has matched nothing yet, so its distance from its rivals has to tell
            wrong = float(ndtr(-min(unit.separation / 2, unit.size**0.5 / 2))) + COLLISIONS
            tally["assessed"] = 1.0
            tally["intruders"] = tally["lost_to_rivals"] = wrong
        verdict, reason, unit.false_positive_rate, unit.miss_rate = judge(tally, hidden)
        verdict, reason = ("mua", Reason.FEW_SPIKES) if unproven else (verdict, reason)
        if verdict == "good" and unit.marks >= SUSPECT_MARKS and not unit.adopted:
            verdict, reason = "mua", Reason.SUSPECT
        if unit.unit_id >= 0:
            unit.quality, unit.reason = QUALITIES.index(verdict), reason

    def _name(self, unit: Unit, settings: Settings, last: bool) -> None:
        if unit.adopted or (unit.sways and unit.owner_id >= 0):
            return self.judge(unit)
        larger = leaders_of(unit, self.units, self.near(unit, KIN_UM))
        if owner := find_owner(unit, larger, self.sites) or self._find_whole(unit):
            return self.report_with(unit, owner)
        # Its sure times lack the matches that another spike overlaps. Its founders were no matches of its own.
        matched = np.union1d(unit.times, unit.notes["time"][unit.notes["time"] > unit.born])
        if self._is_part(unit, matched, [(other, other.times) for other in larger]) or self._is_copy(unit):
            self.take_id(unit, Reason.PART)
        elif (reason := why_no_neuron(unit, self.lens, settings, last)) is not None:
            self.take_id(unit, reason)
        elif self.is_flurry(unit, {}):
            self.take_id(unit, Reason.RINGING)
        elif unit.unit_id < 0:
            self.take_id(unit, Reason.ON_TRIAL)
            if unit.former_id >= 0 or earns_id(unit, self.clock, last):
                self.give_id(unit)
        return self.judge(unit)

    def _is_part(self, unit: Unit, times: Array, larger: list[tuple[Unit, Array]]) -> bool:
        """Fewer such matches than make it a part are still false spikes."""
        unit.hidden = max(unit.hidden, share := share_of_parts(unit, times, larger, self.sites))
        return share > LOCKED or is_remainder(unit, times, larger, self.sites)

    def is_flurry(self, unit: Unit, trains: dict[int, Array]) -> bool:
        """Whether it is a share of some bursts of noise. ``trains``, by name, stand in for the units' last spikes."""
        if not unit.false_positive_rate > UNCLEAN:
            return False
        near = [*self.units.at(self.near(unit, RIVAL_UM)), unit]
        known = {other.name: trains.get(other.name, other.times) for other in near}
        return is_in_flurries(known[unit.name], list(known.values()))

    def _is_copy(self, unit: Unit) -> bool:
        """Of a unit that is no rival. A rival may have been given the very spikes that founded this one."""
        far = np.setdiff1d(self.units.slots, np.r_[self.near(unit, RIVAL_UM), unit.slot], assume_unique=True)
        return bool(self.sees_gaps and len(far) and is_copy(unit, self.units, far))

    def _is_rare(self, unit: Unit) -> bool:
        """Whether its neighbours' overlaps are badly peeled about as often as it fires."""
        rates = self.units.rows["usual_rate"][self.near(unit, RIVAL_UM)]
        return bool(unit.usual_rate < SECURE * STRAY_S * rates.sum() * rates.max(initial=0))

    def _find_whole(self, unit: Unit) -> Unit | None:
        """An older unit of which this one is a fragment. Once seen, that holds until they fire together."""
        near, rows = self.near(unit, NEAR_UM), self.units.rows
        near = near[(rows["unit_id"][near] >= 0) & (self.sees_gaps and not unit.is_part)]
        odds = odds_against(unit.times, rows, unit.arrays.firing, near)
        for other in self.units.at(near[odds < -HELD_ODDS]):
            if other.unit_id == unit.owner_id:
                return None if any(self._tail_distances(unit, other)) else other
            if other.name < unit.name and self._are_fragments(
                Couple(unit, other, unit.times, other.times, self.sites), 0.0
            ):
                return other
        return None

    def _are_fragments(self, couple: Couple, moved_um: float, last: bool = False) -> bool:
        unit, other = couple.units
        if not (couple.are_fragments(moved_um) or (last and couple.are_likely_one())):
            return False
        if any(self._tail_distances(unit, other)):
            return False
        rivals = self.rivals(unit)  # two that are this close have had their contest, which counts their timing too
        return other.slot not in rivals.rows[rivals.distances < CLOSE] or moved_um > STEADY_UM

    def _tail_distances(self, unit: Unit, other: Unit) -> tuple[float, float]:
        mine, theirs = self.tails.get(unit.key), self.tails.get(other.key)
        if np.ptp(unit.notes["shift"]) > STEADY_UM:
            return 0.0, 0.0
        return tail_distance(mine, theirs, other.tail_count > 0, unit.energy), tail_distance(
            theirs, mine, unit.tail_count > 0, other.energy
        )
