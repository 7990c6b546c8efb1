"""How long a unit's spike lasts: what follows its trough is its own only if it follows every time.

A tail is the part of a long spike that lies beyond its template.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._kernels import Array, add_scaled, dot, inner, kernel, rescale
from ..._kernels.algebra import nth_smallest
from ...frontend.conditioner import Signal
from ...frontend.whitening import LAGS, whiten
from ...matching.bank import Bank
from ...matching.shapes import BEFORE, LENGTH, energy
from ...matching.tails import LONGEST_TAIL
from ..units import Unit
from .templates import shrink

#: From this sample of a template on, 1 ms after the trough, another neuron's spike can pass for part of this one.
LATE_SAMPLE = BEFORE + 12
#: With less energy than this in a template's late samples, another neuron's spike is not hidden by it.
FOLLOWER_ENERGY = 8.0
#: This share of the template's energy is added to that.
FOLLOWER_SHARE = 0.02
#: Late samples that vary by more than this share of their energy hold another neuron's spike.
UNSTEADY_SHARE = 0.4

#: Only units of more energy are searched for a tail. A smaller spike's tail is lost in the noise.
TAILED_UNIT_ENERGY = 120.0
#: A tail of less energy can neither be matched as a spike nor harm one.
MIN_TAIL_ENERGY = 15.0
#: The most by which the size of a spike's own tail varies, as a share and beyond what noise adds.
STEADY_SPREAD = 0.2
#: A tail is judged on this many spikes at a time.
JUDGED_SPIKES = 8
#: It is the mean of about this many.
TAIL_MEMORY_SPIKES = 64
#: Spikes that begin alike are of two kinds if only one kind has a tail of this energy.
DISTINCT_TAIL_ENERGY = 50.0
#: That tail must also have this share of its template's energy.
DISTINCT_TAIL_SHARE = 0.15

#: The outer quintiles of a Gaussian lie this many standard deviations apart.
_QUINTILE_RANGE = 1.68


@dataclass(frozen=True)
class Tail:
    neighbourhood: int
    stretches: Array  # (spikes, width, LONGEST_TAIL): what followed a few spikes, until there are enough to judge
    mean: Array  # (width, LONGEST_TAIL); empty until the first have been judged
    num_spikes: float = 0.0  # in the mean

    @classmethod
    def empty(cls, neighbourhood: int, width: int) -> "Tail":
        stretches = np.zeros((0, width, LONGEST_TAIL), np.float32)
        return cls(neighbourhood, stretches, np.zeros((0, LONGEST_TAIL), np.float32))

    def updated(self, stretches: Array) -> "Tail":
        """``stretches`` are the residual after more spikes, with the tail so far put back."""
        stretches = np.concatenate([self.stretches, stretches])
        if len(stretches) < JUDGED_SPIKES:
            return replace(self, stretches=stretches)
        mean = _steady_mean(stretches)
        num_spikes = min(self.num_spikes + len(stretches), TAIL_MEMORY_SPIKES)
        if len(self.mean):
            gain = np.float32(min(len(stretches) / num_spikes, 1.0))
            mean = self.mean + gain * (mean - self.mean)
        return Tail(self.neighbourhood, stretches[:0], mean, num_spikes)

    @cached_property
    def template(self) -> Array | None:
        """What the matcher subtracts; or None, if the mean is only noise."""
        if not len(self.mean):
            return None
        template = np.empty_like(self.mean)
        whole_energy, noise_energy = shrink(self.mean, 1.3 / self.num_spikes, LONGEST_TAIL, template)
        return template if whole_energy - 2 * noise_energy > MIN_TAIL_ENERGY else None


@kernel
def _steady_mean(stretches: Array) -> Array:
    """Of ``stretches`` (spikes, width, LONGEST_TAIL). It is 0 in each piece of a template's length that is unsteady."""
    count, width, _ = stretches.shape
    size = width * LONGEST_TAIL
    mean = np.zeros((width, LONGEST_TAIL), np.float32)
    for i in range(count):
        add_scaled(mean, 0, stretches, i * size, size, 1 / count)
    clear = np.empty((width, LONGEST_TAIL), np.float32)  # what stands out of the noise
    for row in range(width):
        for t in range(LONGEST_TAIL):
            clear[row, t] = mean[row, t] * (mean[row, t] * mean[row, t] >= 4 / count)
    sizes = np.empty(count)
    for start in range(0, LONGEST_TAIL, LENGTH):
        if not _is_steady(stretches, clear, start, sizes):
            for at in range(start, size, LONGEST_TAIL):
                rescale(mean, at, LENGTH, 0.0)
    return mean


@inner
def _is_steady(stretches: Array, mean: Array, start: int, sizes: Array) -> bool:
    """Whether all of the pieces from ``start`` hold their mean: not only some, or each at another time."""
    mean_energy = 0.0
    for at in range(start, mean.size, LONGEST_TAIL):
        mean_energy += dot(mean, at, mean, at, LENGTH)
    if mean_energy < MIN_TAIL_ENERGY:
        return True
    for i in range(len(sizes)):
        sizes[i] = 0
        for at in range(start, mean.size, LONGEST_TAIL):
            sizes[i] += dot(stretches, i * mean.size + at, mean, at, LENGTH) / mean_energy
    quintile = len(sizes) // 5
    lower = nth_smallest(sizes, quintile)
    spread = (nth_smallest(sizes, len(sizes) - 1 - quintile) - lower) / _QUINTILE_RANGE
    return spread * spread < STEADY_SPREAD * STEADY_SPREAD + 1.5 / mean_energy


def duration_of(unit: Unit) -> int:
    """A template is cut short while another neuron's spike often follows within it, until that one has a unit."""
    newest_anchor = unit.anchors["time_s"].argmax()
    late = unit.arrays.means[unit.slot, newest_anchor, :, LATE_SAMPLE:]
    if len(late) > 2:  # what lies on its own pattern over the channels is no other neuron's
        pattern = unit.template[:, BEFORE - 1] + unit.template[:, BEFORE]
        late = late - np.outer(pattern, pattern @ late / (pattern @ pattern + 1e-6))
    late_energy = float(np.square(late).sum()) - late.size / unit.template_spikes
    is_large = late_energy > FOLLOWER_ENERGY + FOLLOWER_SHARE * unit.energy
    is_unsteady = unit.late_excess > UNSTEADY_SHARE * late_energy
    return LATE_SAMPLE if is_large and is_unsteady and unit.twin_id < 0 else LENGTH


def tail_distance(tail: Tail | None, other: Tail | None, was_other_searched: bool, template_energy: float) -> float:
    """The size of a ``tail`` in noise levels, if it is large and the ``other`` unit lacks it; otherwise 0."""
    own_energy = _tail_energy(tail)
    if not own_energy > max(DISTINCT_TAIL_ENERGY, DISTINCT_TAIL_SHARE * template_energy):
        return 0.0
    other_energy = _tail_energy(other)
    other_lacks_it = other_energy < own_energy / 4 if other_energy else was_other_searched
    return own_energy**0.5 if other_lacks_it else 0.0


def _tail_energy(tail: Tail | None) -> float:
    if tail is None or tail.template is None:
        return 0.0
    return float(energy(tail.template))


def lack_tail(signal: Signal, bank: Bank, entry: int, starts: Array) -> Array:
    """Which of an entry's matches, whose templates start at these columns, have under half of its tail after them."""
    lacking = np.zeros(len(starts), np.bool_)
    tail = bank.tails.get(entry)
    if tail is None:
        return lacking
    channels = bank.neighbourhoods.channels[bank.entries["neighbourhood"][entry]]
    filters = bank.noise.whitener.on(channels)
    half_energy = np.square(tail).sum() / 2
    firsts = np.rint(starts).astype(int) + LENGTH - LAGS
    for index, first in enumerate(firsts.tolist()):
        stop = first + LAGS + tail.shape[1]
        if first >= 0 and stop <= signal.body.shape[1]:
            after = whiten(filters, signal.body[channels, first:stop])[:, LAGS:]
            lacking[index] = (after * tail).sum() < half_energy
    return lacking
