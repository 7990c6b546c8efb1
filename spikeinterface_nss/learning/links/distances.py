"""How far the units of two recordings differ. Each distance is a share of the energy, and is (old units, new units)."""

from functools import cache

import numpy as np

from ..._kernels import Array
from ...matching.shapes import LENGTH, REACH
from ..model.distances import shape_and_size_distance
from ..motion.kriging import coefficients, covariances
from .profiles import SAMPLED_UNITS, GroupProfiles

#: Courses are compared at these lags, in working samples. A spike with two like lobes may be centred on either.
LAGS = np.arange(-5, 5.05, 0.1)
#: A neuron's spike is wider from further away, so they are also compared at these stretches.
STRETCHES = (0.94, 0.96, 0.98, 1.0, 1.02, 1.04, 1.06)
#: A stretch by 1 would add this to the distance.
STRETCH_COST = 0.3
#: The samples that are compared. Those at the ends depend on how the template was centred.
COMPARED = np.arange(4, 28)
#: A pattern can be told this far beyond the last contact.
BEYOND_UM = 5.0
#: Peaks that lie further apart are not one neuron's, whatever the shift.
FAR_UM = 220.0
#: So many units at like depths are compared at once.
UNITS_TOGETHER = 32


def nearby_course_distances(old: GroupProfiles, new: GroupProfiles) -> Array:
    """As ``course_distances``. But on a long probe, units that no shift could bring together are simply 1 apart."""
    if old.axis is None or len(old.unit_ids) <= SAMPLED_UNITS:
        return course_distances(old, new)
    old_um, new_um = (own.locations[own.patterns.argmax(axis=1), old.axis] for own in (old, new))
    distances = np.ones((len(old_um), len(new_um)))
    for rows in np.array_split(np.argsort(old_um), len(old_um) // UNITS_TOGETHER):
        columns = np.flatnonzero((new_um > old_um[rows].min() - FAR_UM) & (new_um < old_um[rows].max() + FAR_UM))
        if len(columns):
            distances[np.ix_(rows, columns)] = course_distances(old.only(rows), new.only(columns))
    return distances


def course_distances(old: GroupProfiles, new: GroupProfiles) -> Array:
    """Of either sign, since a spike may point up on some contacts and down on others."""
    targets = new.courses[:, COMPARED] / np.linalg.norm(new.courses[:, COMPARED], axis=1, keepdims=True)
    targets = targets.astype(np.float32)
    distances = np.ones((len(old.unit_ids), len(new.unit_ids)))
    for stretch in STRETCHES:
        moved = old.courses @ _interpolator(stretch)
        moved /= np.linalg.norm(moved, axis=2, keepdims=True) + 1e-12
        cosines = np.abs(moved.astype(np.float32) @ targets.T).max(axis=0).clip(0, 1)
        distances = np.minimum(distances, 1 - cosines**2 + STRETCH_COST * (stretch - 1) ** 2)
    return distances


@cache
def _interpolator(stretch: float) -> Array:
    """(lags, a course's samples, the compared samples)"""
    places = COMPARED.mean() + (COMPARED - COMPARED.mean()) * stretch + LAGS[:, None, None]
    gaps = places - np.arange(LENGTH)[:, None]
    return np.sinc(gaps) * np.sinc((gaps / REACH).clip(-1, 1))


def interval_distances(old: GroupProfiles, new: GroupProfiles) -> Array:
    """Hellinger's, squared."""
    counts = [own.interval_counts + 0.5 for own in (old, new)]
    first, second = (np.sqrt(own / own.sum(axis=1, keepdims=True)) for own in counts)
    return (1 - first @ second.T).clip(0)


def pattern_distances(old: GroupProfiles, new: GroupProfiles) -> Array:
    """On the same contacts, unmoved: on those that are good in both."""
    are_shared = old.are_good & new.are_good
    return _between(old.patterns[:, are_shared], new.patterns[:, are_shared])


def shifted_pattern_distances(old: GroupProfiles, new: GroupProfiles, shifts_um: Array) -> Array:
    """(shifts, old units, new units), on a probe. The old patterns are kriged to the new recording's good contacts."""
    sources = old.locations[old.are_good]
    weights = coefficients(sources, old.patterns[:, old.are_good].T).T.astype(np.float32)
    depths_um = old.locations[:, old.axis]
    found = []
    for shift_um in shifts_um.tolist():
        places = new.locations.copy()
        places[:, old.axis] -= shift_um
        is_inside = np.abs(places[:, old.axis] - places[:, old.axis].clip(depths_um.min(), depths_um.max())) < BEYOND_UM
        are_used = new.are_good & is_inside
        expected = (weights @ covariances(sources, places[are_used]).astype(np.float32)).clip(0)
        found.append(_between(expected, new.patterns[:, are_used]))
    return np.array(found)


def shift_errors(group: GroupProfiles, shift_um: float) -> Array:
    """What each pattern loses when it is kriged there and back. One that is narrower than the pitch loses much."""
    contacts = group.locations[group.are_good]
    patterns = group.patterns[:, group.are_good]
    places = contacts.copy()
    places[:, group.axis] -= shift_um
    there = coefficients(contacts, patterns.T).T @ covariances(contacts, places)
    back = coefficients(places, there.T).T @ covariances(places, contacts)
    depths_um = contacts[:, group.axis]
    is_inside = (depths_um + shift_um >= depths_um.min()) & (depths_um + shift_um <= depths_um.max())
    return np.square(back - patterns)[:, is_inside].sum(axis=1) / (np.square(patterns).sum(axis=1) + 1e-6)


def nearest_strangers(group: GroupProfiles) -> list[int | None]:
    """For each unit, the id of the other that is most like it."""
    if len(group.unit_ids) == 1:
        return [None]
    distances = pattern_distances(group, group) + course_distances(group, group)
    np.fill_diagonal(distances, np.inf)
    return group.unit_ids[distances.argmin(axis=1)].tolist()


def _between(first: Array, second: Array) -> Array:
    """Units that lie off the channels are as far apart as can be."""
    energies = [np.square(own, dtype=np.float64).sum(axis=1) + 1e-6 for own in (first, second)]
    return shape_and_size_distance((first @ second.T).astype(np.float64), energies[0][:, None], energies[1]).clip(0)
