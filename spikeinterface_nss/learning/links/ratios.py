"""A distance is evidence as far as it is likelier for one neuron on two days than for two neurons."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from .distances import course_distances, interval_distances, pattern_distances
from .profiles import GroupProfiles

#: The log of one neuron's distance is logistic about its usual value, with this scale.
SPREAD = 0.55
#: Strangers are measured at the distance within which this share of their pairs lie.
NEAR_SHARE = 0.2
#: The usual distance there counts as much as this many pairs.
PRIOR_PAIRS = 5


class Measure(NamedTuple):
    distances: Callable[[GroupProfiles, GroupProfiles], Array]
    changes: Array  # the usual distances between a neuron's two days that are tried
    power: float  # the share of the strangers within a small distance grows as this power of it
    usual_near: float  # the distance at NEAR_SHARE, where there are too few strangers to measure it
    is_local: bool = False  # on a probe, only a unit's neighbours are near it
    lapses: float = 0.0  # the share of the neurons that change past all recognition by this measure


PATTERN = Measure(pattern_distances, np.array([0.0007, 0.002, 0.006, 0.02, 0.06, 0.18]), 1.5, 0.1, is_local=True)
COURSE = Measure(course_distances, np.array([0.0003, 0.001, 0.003, 0.01]), 1.5, 0.015, lapses=0.05)
INTERVALS = Measure(interval_distances, np.array([0.002, 0.01, 0.05]), 1.0, 0.01, lapses=0.05)


class Strangers(NamedTuple):
    """This ``share`` of the pairs of different neurons lie within the ``distance``."""

    measure: Measure
    distance: float
    share: float

    @classmethod
    def among(cls, measure: Measure, distances: Array, num_units: int) -> "Strangers":
        """From the ``distances`` between the units within each recording."""
        share = min(NEAR_SHARE, num_units / max(len(distances), 1)) if measure.is_local else NEAR_SHARE
        logs = np.log([np.quantile(distances, share) + 1e-5 if len(distances) else 1, measure.usual_near])
        return cls(measure, float(np.exp(np.average(logs, weights=[len(distances), PRIOR_PAIRS]))), share)

    def log_ratios(self, distances: Array, noise: Array) -> Array:
        """(changes, *distances.shape): of their likelihoods for one neuron and for two.

        ``noise`` is what that alone would give. A nearer unit is never less likely.
        """
        usual = np.add.outer(self.measure.changes, noise)
        distances = np.maximum(distances, usual)
        deviations = np.log(distances / usual) / SPREAD
        own = -deviations - 2 * np.log1p(np.exp(-deviations)) - np.log(SPREAD)
        within = np.minimum(self.share * (distances / self.distance) ** self.measure.power, 1)
        ratios = np.exp(own) / (self.measure.power * within)
        return np.log((1 - self.measure.lapses) * ratios + self.measure.lapses)


def distances_within(measure: Measure, groups: Iterable[GroupProfiles]) -> Array:
    """Between each two units of one group, which are two neurons."""
    if not measure.is_local:
        groups = [own.only(own.sampled_rows()) for own in groups]
    return np.concatenate([[], *(measure.distances(own, own)[np.triu_indices(len(own.unit_ids), 1)] for own in groups)])
