"""Whether two units that look different are one neuron: by their spike times, or by what their difference is."""

import numpy as np

from ..._kernels import Array
from ...curation.artefacts import without_field_potential
from ...curation.refractory import FLANK_S, count_pairs, timing_odds
from ...matching.shapes import BUNDLE_CHANNELS, Neighbourhoods, advance, energy
from ..model.distances import best_product, course_distance
from ..transform import WhiteningTransform
from ..units import Unit

#: The peak channels of one neuron's units lie within this, which is a step to the next contact but one.
OVERSPLIT_UM = 55.0
#: A neuron's spike changes in shape by this share of its energy, from one side of it to the other.
MAX_DISTANCE = 0.25
#: Each close pair of spikes counts this many times, since a unit that is half another's neuron has few of them.
CLOSE_PAIR_WEIGHT = 2
#: The log odds for one neuron that suffice alone. They are high, since every two neighbours are tested.
SURE_ODDS = 10.0
#: The log odds for one neuron that suffice where the templates are alike too.
LIKELY_ODDS = 4.5
#: Where more speaks for one neuron, the log odds against it may reach this, which allows one close pair.
MAX_ODDS_AGAINST = 6.0
#: Two units take turns if they have under this share of the pairs of spikes that chance would give.
TURNS_SHARE = 0.25
#: Chance must give at least this many.
MIN_TURNS_PAIRS = 30.0
#: Without this much motion, neurons that fire at different times are different neurons.
MIN_MOTION_UM = 5.0
#: If this share of its spikes come just after larger ones, a template is bent by what those leave.
SHADOWED_SHARE = 0.6
#: No two neurons differ by under this share of the energy, if they also have the same pattern over the channels.
SAME_SHAPE = 0.06
#: Beside a field potential and their noise, one neuron's templates differ by under this share of the energy.
SAME_BUT_FOR_FIELD = 0.03
#: The cosine at which two patterns are the same.
SAME_PATTERN = 0.999


class UnitPair:
    """Two units, with their spike times over one stretch."""

    def __init__(
        self, unit: Unit, other: Unit, times_s: Array, other_times_s: Array, neighbourhoods: Neighbourhoods
    ) -> None:
        self.unit = unit
        self.other = other
        self.template = unit.template
        self.other_template = neighbourhoods.moved(other.template, other.neighbourhood, unit.neighbourhood)

        close, expected, flanking = count_pairs(times_s, other_times_s)
        self.odds_against = timing_odds(CLOSE_PAIR_WEIGHT * close, expected)
        duration_s = max(times_s[-1], other_times_s[-1]) - min(times_s[0], other_times_s[0]) + 1e-3
        by_chance = len(times_s) * len(other_times_s) * 2 * FLANK_S / duration_s
        self.seldom_meet = by_chance > MIN_TURNS_PAIRS and flanking / by_chance < TURNS_SHARE

    def take_turns(self, motion_um: float) -> bool:
        """As the tissue moves over ``motion_um``, or within a refractory period."""
        by_motion = motion_um > MIN_MOTION_UM and self.seldom_meet and self.odds_against < MAX_ODDS_AGAINST
        if not (by_motion or self.odds_against < -SURE_ODDS):
            return False
        return course_distance(self.template, self.other_template) < MAX_DISTANCE

    def are_alike(self) -> bool:
        """Whether they are, and either their timing or their shapes say why there are two."""
        if self.odds_against >= MAX_ODDS_AGAINST:
            return False
        distance, _ = self._distance()
        if distance >= MAX_DISTANCE:
            return False
        if self.odds_against < -LIKELY_ODDS:
            return True
        if max(unit.stored["shadowed"].mean() for unit in (self.unit, self.other)) > SHADOWED_SHARE:
            return True
        return bool(distance < SAME_SHAPE and self.odds_against < 0 and self._have_same_pattern())

    def differ_by_field_potential(self, transform: WhiteningTransform, freq_min: float) -> bool:
        """Whether one is the other's spike on a slow wave, as where a neuron fires in the troughs of ripples.

        On a few wires, what is left without that wave is too little to tell two neurons apart.
        """
        if len(self.template) <= BUNDLE_CHANNELS or self.odds_against > 0:
            return False
        distance, lag = self._distance()
        if distance >= MAX_DISTANCE:
            return False
        home = self.unit.neighbourhood
        channels = transform.neighbourhoods.channels
        is_shared = np.isin(channels[home], channels[self.other.neighbourhood])[:, None]
        difference = transform.unwhiten(advance(self.template, lag) - self.other_template, home) * is_shared
        rest = without_field_potential(difference, freq_min)
        if rest is None:
            return False
        excess = energy(transform.whiten(rest, home) * is_shared) - self.unit.noise_energy - self.other.noise_energy
        return bool(excess < SAME_BUT_FOR_FIELD * self.unit.energy)

    def _distance(self) -> tuple[float, int]:
        """Between the two shapes, as a share of their energy; and the advance of the first that lines them up."""
        product, lag = best_product(self.template, self.other_template)
        return 1 - product**2 / (self.unit.signal_energy * self.other.signal_energy), lag

    def _have_same_pattern(self) -> bool:
        first = np.linalg.norm(self.template, axis=1)
        second = np.linalg.norm(self.other_template, axis=1)
        return bool(len(first) > 2 and first @ second > SAME_PATTERN * np.linalg.norm(first) * np.linalg.norm(second))
