"""Whether two units that look different are one neuron, because they take turns as only one neuron can."""

import numpy as np

from .._kernels import Array
from ..curation.refractory import FLANK_S, pairs, timing_odds
from ..matching.shapes import Neighbourhoods, best_lags
from .identity import course_distance
from .units import Unit

NEAR_UM = 55.0  # between the peak channels of two fragments: a step to the next contact but one
SAME_COURSE = 0.25  # of the energy; a neuron's spike changes this much in shape from one side of it to the other
#: The log odds for one neuron must be this high, since every two neighbours are tested again and again. Where more
#: speaks for one neuron, the odds against may reach the second, which allows one close pair.
FRAGMENT_ODDS, TURN_ODDS = 10.0, 6.0
WARY = 2  # times that each close pair counts, since a unit that is half another's neuron has few of them
#: Two units that take turns have under this share of at least so many pairs.
TURN_SHARE, TURN_PAIRS = 0.25, 30.0
MOVED_UM = 5.0  # without this much motion, neurons that are awake at different times are different neurons
LIKELY_ODDS = 4.5  # for one neuron, which will do where two templates are within SAME_COURSE and are tested once
IN_WAKE = 0.6  # of its spikes; then a template is bent that far by what the larger neuron's spike leaves
SAME_SHAPE, SAME_PATTERN = 0.06, 0.999  # of the energy, and a cosine: no two neurons are so alike on several channels


class Couple:
    """Two units, with their spikes over one stretch."""

    def __init__(self, unit: Unit, other: Unit, times: Array, others: Array, neighbourhoods: Neighbourhoods) -> None:
        self.units = unit, other
        self.shapes = unit.template, neighbourhoods.moved(other.template, other.neighbourhood, unit.neighbourhood)
        close, expected, flanking = pairs(times, others)
        seconds = max(times[-1], others[-1]) - min(times[0], others[0]) + 1e-3
        together = len(times) * len(others) * 2 * FLANK_S / seconds
        self.odds = timing_odds(WARY * close, expected)
        #: Of the pairs that chance would give.
        self.share = flanking / together if together > TURN_PAIRS and self.odds < TURN_ODDS else np.inf

    def are_fragments(self, moved_um: float) -> bool:
        """Given the distance over which the tissue ranged."""
        turns = moved_um > MOVED_UM and self.share < TURN_SHARE
        return (turns or self.odds < -FRAGMENT_ODDS) and course_distance(*self.shapes) < SAME_COURSE

    def are_likely_one(self) -> bool:
        """At the end of a recording: whether they are alike, and either their timing or their shapes say why."""
        if self.odds >= TURN_ODDS or (distance := self._distance()) >= SAME_COURSE:
            return False
        mine, theirs = (np.linalg.norm(shape, axis=1) for shape in self.shapes)
        same = len(mine) > 2 and mine @ theirs > SAME_PATTERN * np.linalg.norm(mine) * np.linalg.norm(theirs)
        in_wake = max(unit.notes["shadowed"].mean() for unit in self.units) > IN_WAKE
        return bool(self.odds < -LIKELY_ODDS or in_wake or (same and distance < SAME_SHAPE and self.odds < 0))

    def _distance(self) -> float:
        fit = max(float(best_lags(self.shapes[0], self.shapes[1][None])[1][0]), 0.0)
        return 1 - fit**2 / (self.units[0].size * self.units[1].size)
