"""What is compared of each unit: its pattern over the channels, its course in time, and its intervals."""

from typing import NamedTuple

import numpy as np

from ..._kernels import Array
from ..motion.shifting import motion_axis
from ..transform import WhiteningTransform
from ..units import Unit

#: The edges of the bins of a unit's intervals.
INTERVALS_S = np.array([0, 0.004, 0.007, 0.012, 0.025, 0.06, np.inf])
#: Its course is the first principal component of this many of its largest channels.
COURSE_CHANNELS = 4
#: What all units have in common is measured on this many of them.
SAMPLED_UNITS = 100


class Sample(NamedTuple):
    """What is known of one unit."""

    unit_id: int
    waveform: Array  # (the group's channels, samples): filtered, in the group's usual noise level
    noise_share: float  # of the waveform's energy
    times_s: Array  # rising


class GroupProfiles(NamedTuple):
    """The units of one group in one recording. There is at least one."""

    locations: Array  # (channels, 3) in µm
    are_good: Array  # (channels,)
    axis: int | None  # along which the tissue can be followed
    unit_ids: Array
    patterns: Array  # (units, channels): the size on each
    courses: Array  # (units, samples), of length 1
    interval_counts: Array  # (units, bins)
    noise_shares: Array

    def only(self, rows: Array) -> "GroupProfiles":
        return GroupProfiles(self.locations, self.are_good, self.axis, *(column[rows] for column in self[3:]))

    def sampled_rows(self) -> Array:
        """Spread evenly."""
        count = len(self.unit_ids)
        return np.linspace(0, count - 1, min(count, SAMPLED_UNITS)).round().astype(np.int64)

    @classmethod
    def of(cls, transform: WhiteningTransform, samples: list[Sample]) -> "GroupProfiles":
        return cls(
            transform.neighbourhoods.locations,
            transform.noise.whitener.scales > 0,
            motion_axis(transform.neighbourhoods),
            np.array([own.unit_id for own in samples], np.int64),
            np.array([np.linalg.norm(own.waveform, axis=1) for own in samples], np.float32),
            np.array([_course_of(own.waveform) for own in samples]),
            np.array([np.histogram(np.diff(own.times_s), INTERVALS_S)[0] for own in samples]),
            np.array([own.noise_share for own in samples]),
        )


def usual_level(transform: WhiteningTransform) -> float:
    """Of the noise. A change of gain leaves a waveform the same in this measure."""
    noise = transform.noise
    return float(np.median(noise.levels[noise.whitener.scales > 0]))


def sample_of(
    transform: WhiteningTransform, unit: Unit, unit_id: int, times_s: Array, template: Array | None = None
) -> Sample:
    """With the unit's template, or another on its neighbourhood."""
    filtered = transform.unwhiten(unit.template if template is None else template, unit.neighbourhood)
    waveform = np.zeros((len(transform.neighbourhoods.locations), filtered.shape[1]), np.float32)
    waveform[transform.neighbourhoods.channels[unit.neighbourhood]] = filtered / usual_level(transform)
    return Sample(unit_id, waveform, float(unit.noise_energy / unit.energy), times_s)


def _course_of(waveform: Array) -> Array:
    largest = waveform[np.argsort(-np.square(waveform).sum(axis=1))[:COURSE_CHANNELS]].astype(np.float64)
    course = np.linalg.svd(largest, full_matrices=False)[2][0]
    return course if course @ largest[0] > 0 else -course
