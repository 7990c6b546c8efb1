"""The odds that each unit of one recording is each unit of another.

What one neuron changes by is not known beforehand, and neither is the share of the units that came back. So the odds
are averaged over a grid of those, each point weighted by how well it explains all the units together. At one point no
unit came back, as with another animal. The groups share all of this but the change of their patterns, since one tetrode
may have been moved alone.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, logsumexp, softmax

from ..._kernels import Array
from .assignment import MIN_ODDS, assign
from .distances import (
    interval_distances,
    nearby_course_distances,
    pattern_distances,
    shift_errors,
    shifted_pattern_distances,
)
from .profiles import GroupProfiles
from .ratios import COURSE, INTERVALS, PATTERN, Strangers, distances_within

MEASURES = COURSE, INTERVALS, PATTERN
#: The shares of the units that may have come back.
SHARES = np.array([0.35, 0.6, 0.8, 0.92])
#: At least this share of a recording's units is expected to be new.
MIN_NEW_SHARE = 0.1
#: So is this number more.
MIN_NEW_UNITS = 0.2
#: Before they are compared, the probability that two recordings share any neurons. It is set low, since a false link
#: costs more than a missed one. With more than a few units, their evidence far outweighs it.
SAME_IMPLANT = 0.2
#: A course has this part of a template's share of noise.
COURSE_NOISE = 1 / 4
#: A pattern has this part.
PATTERN_NOISE = 1 / 8

#: The probe's shifts that are tried first.
SHIFTS_UM = np.arange(-150.0, 151, 6)
#: Around the best of those, each end of the probe is tried at these steps.
STEPS_UM = np.arange(-16.0, 17, 2)
#: The log-likelihood that it costs to take the ends as 10 µm apart.
BENDING_COST = 2.0
#: Only the best shift is used, so its likelihood is divided by this many independent shifts that were tried.
SHIFT_CHOICES = 15

# A whole probe has a thousand units, and a live run must not wait for all their pairs.
#: The grid is weighed by about this many pairs, which are each unit's likeliest.
MAX_PAIRS = 2500
#: Each unit keeps at least this many.
MIN_PARTNERS = 3


class Profiles(NamedTuple):
    """One recording's."""

    groups: dict[str, GroupProfiles]  # those that have units
    within: list[Array]  # by each of MEASURES, the distances between its own units

    @classmethod
    def of(cls, groups: dict[str, GroupProfiles]) -> "Profiles":
        return cls(groups, [distances_within(measure, groups.values()) for measure in MEASURES])


class GroupComparison(NamedTuple):
    log_odds: Array  # (old units, new units): of being one neuron against both staying alone, on one implant
    change: float  # the usual distance between a neuron's patterns
    shift_um: float  # NaN where the contacts cannot show one


class Comparison(NamedTuple):
    groups: dict[str, GroupComparison]
    same_implant: float  # the probability that the recordings share any neurons
    log_ratio: float  # of the likelihoods that they do and that they do not


class _Evidence(NamedTuple):
    """Of one group. The first four are parts of the log odds, each for the points on one axis of the grid."""

    by_share: Array  # (shares,)
    by_course: Array  # (courses, old units, new units)
    by_intervals: Array  # (intervals, old units, new units)
    by_pattern: Array  # (patterns, old units, new units)
    log_likelihoods: Array  # (shares, courses, intervals, patterns), over that of no unit having come back
    shift_um: float


def compare(old: Profiles, new: Profiles, prior: float = SAME_IMPLANT) -> Comparison:
    keys = [key for key in old.groups if key in new.groups and _are_comparable(old.groups[key], new.groups[key])]
    if not keys:
        return Comparison({}, 0.0, 0.0)
    num_units = sum(len(group.unit_ids) for own in (old, new) for group in own.groups.values())
    strangers = [
        Strangers.among(measure, np.concatenate(within), num_units)
        for measure, *within in zip(MEASURES, old.within, new.within)
    ]
    evidence = [_weigh(old.groups[key], new.groups[key], *strangers) for key in keys]
    total = np.sum([_log_mean(own.log_likelihoods, -1) for own in evidence], axis=0)
    log_ratio = float(_log_mean(total, None))

    found = {}
    for key, own in zip(keys, evidence):
        weights = softmax(total)[..., None] * softmax(own.log_likelihoods, axis=-1)
        marginals = [np.einsum(weights, range(4), [axis]) for axis in range(4)]
        log_odds = np.sum(np.broadcast_arrays(*map(np.tensordot, marginals, own[:4], [1] * 4)), axis=0)
        change = float(np.exp(marginals[3] @ np.log(PATTERN.changes)))
        found[key] = GroupComparison(log_odds.astype(np.float32), change, own.shift_um)
    return Comparison(found, float(expit(log_ratio + logit(prior))), log_ratio)


def _are_comparable(old: GroupProfiles, new: GroupProfiles) -> bool:
    """A probe may have lost contacts. Wires are known only by their order."""
    if old.axis is None:
        return len(old.are_good) == len(new.are_good)
    return new.axis == old.axis


def _log_mean(logs: Array, axis: int | None) -> Array:
    return logsumexp(logs, axis=axis) - np.log(logs.size if axis is None else logs.shape[axis])


def _weigh(
    old: GroupProfiles, new: GroupProfiles, courses: Strangers, intervals: Strangers, patterns: Strangers
) -> _Evidence:
    noise = np.add.outer(old.noise_shares, new.noise_shares)
    by_course = courses.log_ratios(nearby_course_distances(old, new), COURSE_NOISE * noise)
    by_intervals = intervals.log_ratios(interval_distances(old, new), np.add.outer(*map(_counting_noise, (old, new))))
    errors = PATTERN_NOISE * noise
    if old.axis is None:
        distances, shift_um = pattern_distances(old, new), np.nan
    else:
        distances, shift_um = _aligned_distances(old, new, patterns, _log_mean(by_course, 0))
        errors += np.add.outer(shift_errors(old, shift_um), shift_errors(new, -shift_um))
    by_pattern = patterns.log_ratios(distances, errors)

    num_old, num_new = noise.shape
    expected_new = np.maximum(num_new - SHARES * num_old, MIN_NEW_SHARE * num_new + MIN_NEW_UNITS)
    by_share = logit(SHARES) - np.log(expected_new)
    none_paired = num_old * np.log(1 - SHARES) + num_new * np.log(expected_new / num_new) + num_new - expected_new
    logs = _log_totals(by_share, by_course, by_intervals, by_pattern) + none_paired[:, None, None, None]
    if old.axis is not None:
        logs -= np.log(SHIFT_CHOICES)
    return _Evidence(by_share, by_course, by_intervals, by_pattern, logs, shift_um)


def _counting_noise(group: GroupProfiles) -> Array:
    """What each unit's finite number of intervals adds to Hellinger's distance."""
    return group.interval_counts.shape[1] / 8 / (group.interval_counts.sum(axis=1) + 1)


def _log_totals(by_share: Array, *parts: Array) -> Array:
    """At each point of the grid, of the odds of all assignments together against pairing no unit."""
    best = by_share.max() + np.sum([part.max(axis=0) for part in parts], axis=0)
    num_partners = min(max(MAX_PAIRS // len(best), MIN_PARTNERS), best.shape[1])
    least = np.partition(best, -num_partners, axis=1)[:, -num_partners, None]
    rows, columns = np.nonzero((best >= least) & (best > np.log(MIN_ODDS)))
    course, interval, pattern = (part[:, rows, columns] for part in parts)
    logs = by_share[:, None, None, None, None] + course[:, None, None] + interval[:, None] + pattern
    grid = logs.shape[:-1]
    odds = np.ascontiguousarray(np.exp(logs).reshape(np.prod(grid), len(rows)).T)
    return assign(rows, columns, odds).log_totals.reshape(grid)


def _aligned_distances(
    old: GroupProfiles, new: GroupProfiles, patterns: Strangers, by_course: Array
) -> tuple[Array, float]:
    """The patterns' distances at the shift under which the old units best find partners, and its mean."""

    def fits(distances: Array, by_course: Array) -> Array:
        """(shifts, old units)"""
        nearest = distances.argmin(axis=2)[..., None]
        courses = np.take_along_axis(np.broadcast_to(by_course, distances.shape), nearest, axis=2)[..., 0]
        distances = np.take_along_axis(distances, nearest, axis=2)[..., 0]
        ratios = _log_mean(patterns.log_ratios(distances, np.zeros(distances.shape)), 0)
        return np.logaddexp(0, ratios + courses - np.log(len(new.unit_ids)))

    some = old.sampled_rows()
    rigid_fits = fits(shifted_pattern_distances(old.only(some), new, SHIFTS_UM), by_course[some])
    rigid_um = SHIFTS_UM[rigid_fits.sum(axis=1).argmax()]
    distances = shifted_pattern_distances(old, new, rigid_um + STEPS_UM)
    depths_um = old.locations[:, old.axis]
    heights = (depths_um[old.patterns.argmax(axis=1)] - depths_um.min()) / np.ptp(depths_um)
    lows, highs = np.indices((len(STEPS_UM),) * 2).reshape(2, -1)
    steps = np.rint(lows[:, None] + np.outer(highs - lows, heights)).astype(int)
    units = np.arange(len(heights))
    costs = BENDING_COST * np.sqrt(np.abs(STEPS_UM[highs] - STEPS_UM[lows]) / 10)
    best = steps[(fits(distances, by_course)[steps, units].sum(axis=1) - costs).argmax()]
    return distances[best, units], float(rigid_um + STEPS_UM[best].mean())
