"""A unit's review: it is compared with its rivals, and with itself as two; and then it is named and judged."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import erf

from .._kernels import LANES, Array
from ..curation.reasons import Reason
from ..matching.shapes import AMPLITUDE_PRECISION, BEFORE
from ..parameters import Settings
from . import memory
from .background import least_sizes, score_at_birth
from .feature_noise import whitening_of
from .identity import CARRIED_SHARE, MOST_CHANGE, find_forebear
from .joining import join_swaying_anew, release_if_other
from .judging import give_verdict, is_faint, label, reassess, why_artefact
from .m_step import cost_of, shrinkage_of
from .motion.pulsation import differ_by_a_shift
from .overlaps import SETTLED, is_needed
from .population import CLOSE, RIVAL_UM, Population
from .split_test import FEWEST, WANDERS, Conditions, Contest, Spikes
from .tails import duration_of
from .templates import SURE_SHARE, centre_on_peak, remake
from .units import FIRST_NOISE_ID, Unit

#: The least separation of two neurons. Nearer ones cannot be told from one that varies.
NEAREST = 1.35
#: Templates within this squared distance may be one neuron's.
DOUBTFUL = 16.0
#: This share of their energy is added to that.
DOUBTFUL_SHARE = 0.06
#: Within this squared distance, only a tail tells two kinds of spike apart for sure.
TWINS = 64.0
#: The columns around a template's peak.
MIDDLE = slice(BEFORE - 5, BEFORE + 10)
#: With under this share of its energy there, it is part of a spike, and would tear other units' spikes in two.
MIDDLE_SHARE = 0.35
#: A template of less energy could match nothing.
FAINT_ENERGY = 14.0
#: For this long after a jump of the probe, any new unit may be an old one that was carried badly.
UNSETTLED_S = 30.0
#: A unit with an id and this many spikes is no overlap of two others.
SECURE_SPIKES = 16


@dataclass
class Reviewer(Population):
    doubt_share: float = 1.0  # of the expected error of carrying, that the units of a saved model have shown
    nearest: float = NEAREST
    colour: Array = field(default_factory=lambda: np.eye(LANES))  # the noise's covariance among a channel's features

    @cached_property
    def whitening(self) -> Array:
        return whitening_of(self.colour)

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.whitening, self.sees_gaps)

    def review(self, unit: Unit, settings: Settings, last: bool = False) -> None:
        if unit not in self.units:
            return None
        if unit.asleep:
            unit.reviewed_count, unit.reviewed_at = unit.count, self.clock
            return give_verdict(self, unit)
        if unit.count > unit.made_count or duration_of(unit) != unit.duration:
            unit.duration = duration_of(unit)
            remake(unit, self.transform)
        self.recentre(unit)
        if self.inherit(unit) or self.merge_with_rival(unit):
            return None  # and it stays due
        unit.reviewed_count, unit.reviewed_at = unit.count, self.clock
        if self.must_go(unit):
            return self.remove(unit)
        if not last:
            self.divide(unit)
        release_if_other(self, unit)
        return label(self, unit, settings, last)

    def recentre(self, unit: Unit) -> None:
        if centre_on_peak(unit, self.transform, not self.takes_snippets) and self.tails.pop(unit.key, None) is not None:
            unit.tail_count = 0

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
        has_jumped = unit.name >= FIRST_NOISE_ID and self.clock - UNSETTLED_S < self.jumped_at <= unit.born
        quiet = self.units.at(near[quiet | has_jumped])
        jumped_at = self.jumped_at if has_jumped else None
        if not (found := find_forebear(unit, quiet, self.transform, self.clock, self.doubt_share, jumped_at)):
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
            other, tails = self.units[slot], self.tail_distances(unit, self.units[slot])
            distance = max(distance - unit.error - other.error, 0.0)
            doubtful = distance < DOUBTFUL + DOUBTFUL_SHARE * min(unit.energy, other.energy)
            if min(unit.count, other.count) > SETTLED:  # they have been compared before, or have only drifted close
                doubtful &= distance < CLOSE + DOUBTFUL_SHARE / 3 * unit.energy
            if distance < TWINS and tails[0] and unit.twin_id < 0:
                unit.twin_id = other.unit_id
            if doubtful and not (any(tails) or other.asleep or (unit.adopted and other.adopted)):
                contest = self.compare(unit, other, lag, distance < CLOSE)
                if not contest.is_two(NEAREST, are_units=max(unit.name, other.name) < FIRST_NOISE_ID):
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
        return Spikes(values, notes, unit.components @ unit.template, wanders, self.conditions).contest(theirs, 2)

    def must_go(self, unit: Unit) -> bool:
        """Retirement: the unit is part of a spike, adds nothing to the score, or is two other units' spikes at once."""
        if unit.twin_id >= 0 or unit.adopted or (unit.is_proven and unit.doubt > SURE_SHARE * unit.energy):
            return False
        middle = float(np.square(unit.template[:, MIDDLE]).sum())
        if unit.peak == 0 or unit.energy < FAINT_ENERGY or middle < MIDDLE_SHARE * unit.energy:
            return True
        unit.stray_hz = self.stray_hz(unit)
        if unit.born == self.clock and not (unit.parent_id >= 0 and is_faint(unit)):  # which keeps hash from its parent
            unit.score = score_at_birth(unit.size, unit.remembered, unit.usual_rate, unit.stray_hz)
        return bool(unit.score < 0 and not (unit.unit_id < 0 and unit.is_proven)) or self._is_overlap(unit)

    def _is_overlap(self, unit: Unit) -> bool:
        if unit.is_part or (unit.reason != Reason.ON_TRIAL and unit.count > SECURE_SPIKES):
            return False
        others = [other for other in self.units.at(self.near(unit, RIVAL_UM)) if not (other.asleep or other.is_part)]
        return not is_needed(unit, others, self.neighbourhoods)

    def divide(self, unit: Unit) -> None:
        """Split off neurons until the unit, and each of them, is one."""
        if (
            unit.is_part
            or (spikes := self.learn_variation(unit)) is None
            or not self.units.has_room(unit.neighbourhood)
        ):
            return
        contest = spikes.best_split()
        unit.hidden = contest.hidden_share(self.nearest)
        if contest.is_two(self.nearest) and not unit.adopted:
            child = self.split(unit, contest)
            if self.must_go(child):
                self.remove(child)
            else:
                self.divide(child)
            self.divide(unit)
        elif unit.hidden > 0.01 and self.is_swaying and differ_by_a_shift(unit, contest.second, self.transform):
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
        for unit in self.units:  # the score has had no time to retire one that only takes a rival's spikes
            is_failed_split = unit.reason == Reason.HASH and unit.parent_id >= 0 and not is_faint(unit)
            if is_failed_split and unit.tally["lost_to_rivals"] > unit.tally["lost_to_noise"]:
                self.remove(unit)
        if settings.motion:
            join_swaying_anew(self)
        self.conclude()

    def assess(self, settings: Settings) -> None:
        """Judge every unit as it stands, and change none."""
        for unit in self.units:
            remake(unit, self.transform)
            self.recentre(unit)
            self.learn_variation(unit)
        for unit in self.units:
            reassess(self, unit, keep_tally=True)
            if (reason := why_artefact(unit, self.transform, settings, last=True)) is not None:
                self.take_id(unit, reason)
            elif self._is_overlap(unit):
                self.take_id(unit, Reason.PART)
            elif unit.unit_id < 0:
                self.give_id(unit)
            give_verdict(self, unit, of_present=False)
        self.conclude()

    def learn_variation(self, unit: Unit) -> Spikes | None:
        """How its spikes vary and drift. Returns them, if they are enough to tell."""
        if unit.remembered <= 2 * FEWEST:
            return None
        wanders = np.array([unit.wander])
        if unit.remembered > 4 * FEWEST:
            wanders = WANDERS[np.abs(np.log(WANDERS / unit.wander)) < 3]
        template = unit.components @ unit.template
        spikes = Spikes(memory.deviations(unit), unit.notes, template, wanders, self.conditions)
        size_variance, unit.width_variance, unit.place_variance = spikes.variation()
        unit.amplitude_precision = 1 / max(size_variance, 1 / AMPLITUDE_PRECISION)
        unit.wander = spikes.wander
        return spikes

    def conclude(self) -> None:
        """Bring up to date what the bank needs."""
        rows, slots, column = self.units.rows, self.units.slots, self.units.column
        rows["cost"][slots] = cost_of(column("rate"))
        rows["variation"][slots] = (column("width_variance") + column("place_variance")) * column("energy")
        if not self.takes_snippets:  # whose detector has left the background out
            rows["least_size"][slots] = least_sizes(
                rows[["energy", "error", "amplitude_precision", "usual_rate"]][slots]
            )
        rows["shrinkage"][slots] = shrinkage_of(column("sizes"))
        margins = np.sqrt((column("energy") - column("error")).clip(0)) - np.sqrt(2 * cost_of(column("usual_rate")))
        rows["isolation"][slots] = erf(np.minimum(column("separation") / 2, margins).clip(0) / np.sqrt(2))
