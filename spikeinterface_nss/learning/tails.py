"""How long a unit's spike lasts: what follows its trough is its own only if it follows every time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels import Array
from ..frontend.conditioner import Signal
from ..frontend.whitening import LAGS, whiten
from ..matching.bank import Bank
from ..matching.shapes import BEFORE, LENGTH, energy
from ..matching.tails import LONGEST_TAIL
from .templates import shrink
from .units import Unit

LATE = BEFORE + 12  # from this column on, 1 ms after the trough, another neuron's spike can pass for part of this one
LEAST_ENERGY = 15.0  # noise variances; less can neither be matched as a spike nor harm one
#: Less of another neuron's spike within a template, in noise variances and as a share, does not hide that neuron.
FOLLOWER_ENERGY, FOLLOWER_SHARE = 8.0, 0.02
STEADY = 0.2  # the most by which a part of one spike varies in size from time to time, beyond what noise adds
UNSTEADY = 0.4  # of their energy: late columns that vary by more hold another neuron's spike
#: Spikes that begin alike are of two kinds if their tails differ by these noise variances, and this share of the head.
DISTINCT_TAIL, DISTINCT_SHARE = 50.0, 0.15
LARGE = 120.0  # noise variances; a smaller spike's tail is lost in the noise
ENOUGH, MEMORY = 8, 64  # spikes: before a tail is judged, and that it is the mean of


def is_steady(stretches: Array) -> bool:
    """Whether ``stretches`` (spikes, width, columns) all hold their mean: not only some, or each at another time."""
    flat = stretches.reshape(len(stretches), -1)
    mean = flat.mean(axis=0)
    mean[np.square(mean) < 4 / len(flat)] = 0
    if (energy := float(np.square(mean).sum())) < LEAST_ENERGY:
        return True
    sizes = np.sort(np.einsum("sv,v->s", flat, mean)) / energy
    deviation = (sizes[-1 - len(sizes) // 5] - sizes[len(sizes) // 5]) / 1.68  # between the outer quintiles
    return bool(deviation**2 < STEADY**2 + 1.5 / energy)


@dataclass(frozen=True)
class Tail:
    neighbourhood: int
    stretches: Array  # (spikes, width, LONGEST_TAIL): after a few spikes, until there are enough to judge
    mean: Array  # (width, LONGEST_TAIL), or empty
    spikes: float = 0.0

    @classmethod
    def none(cls, neighbourhood: int = 0, width: int = 0) -> "Tail":
        return cls(
            neighbourhood, np.zeros((0, width, LONGEST_TAIL), np.float32), np.zeros((0, LONGEST_TAIL), np.float32)
        )

    def followed_by(self, stretches: Array) -> "Tail":
        """``stretches`` are what the matcher left after more spikes, with the tail so far put back."""
        stretches = np.concatenate([self.stretches, stretches])
        if len(stretches) < ENOUGH:
            return replace(self, stretches=stretches)
        parts = [part * is_steady(part) for part in np.split(stretches, LONGEST_TAIL // LENGTH, axis=2)]
        mean, count = np.concatenate(parts, axis=2).mean(axis=0), min(self.spikes + len(stretches), MEMORY)
        if len(self.mean):
            mean = self.mean + np.float32(min(len(stretches) / count, 1.0)) * (mean - self.mean)
        return Tail(self.neighbourhood, stretches[:0], mean, count)

    @cached_property
    def template(self) -> Array | None:
        if not len(self.mean):
            return None
        energy, error = shrink(self.mean, 1.3 / self.spikes, LONGEST_TAIL, tail := np.empty_like(self.mean))
        return tail if energy - 2 * error > LEAST_ENERGY else None


def duration_of(unit: Unit) -> int:
    """A template is cut short while another neuron's spike often follows within it, until that one has a unit."""
    late = unit.arrays.means[unit.slot, unit.arrays.anchors["time"][unit.slot, : unit.anchored].argmax(), :, LATE:]
    pattern = unit.template[:, BEFORE - 1] + unit.template[:, BEFORE]
    if len(late) > 2:  # what lies on its own pattern over the channels is no other neuron's
        late = late - np.outer(pattern, pattern @ late / (pattern @ pattern + 1e-6))
    size = float(np.square(late).sum()) - late.size / unit.support
    follows = size > FOLLOWER_ENERGY + FOLLOWER_SHARE * unit.energy and unit.late_excess > UNSTEADY * size
    return LATE if follows and unit.twin_id < 0 else LENGTH


def tail_distance(tail: Tail | None, other: Tail | None, searched: bool, head: float) -> float:
    """In noise levels, where only the first is large; otherwise 0.

    ``searched`` says if the other was looked for, and ``head`` is the energy of the first's template.
    """
    mine, theirs = (
        0.0 if item is None or item.template is None else float(energy(item.template)) for item in (tail, other)
    )
    return (
        mine**0.5
        if mine > max(DISTINCT_TAIL, DISTINCT_SHARE * head) and (theirs < mine / 4 if theirs else searched)
        else 0.0
    )


def lack_tail(signal: Signal, bank: Bank, entry: int, starts: Array) -> Array:
    """Which of an entry's matches, whose templates start at these columns, have under half of its tail after them."""
    lacking = np.zeros(len(starts), np.bool_)
    if (tail := bank.tails.get(entry)) is None:
        return lacking
    channels = bank.neighbourhoods.channels[bank.entries["neighbourhood"][entry]]
    filters, half = bank.noise.whitener.on(channels), np.square(tail).sum() / 2
    for index, first in enumerate((np.rint(starts).astype(int) + LENGTH - LAGS).tolist()):
        if first >= 0 and (stop := first + LAGS + tail.shape[1]) <= signal.body.shape[1]:
            lacking[index] = (whiten(filters, signal.body[channels, first:stop])[:, LAGS:] * tail).sum() < half
    return lacking
