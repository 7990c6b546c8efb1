"""The artefact of stimuli, as a sum over their edges.

A stimulus has two edges, its start and its stop, and each kind of edge has a waveform w. The signal is

    x(t) = Σₖ aₖ w(t − tₖ) + Σₖ bₖ · v(t − tₖ) + spikes + noise

where aₖ is the edge's strength, and v are a few ways in which its shape varies, among them its timing. So stimuli may
differ in length and in strength. All this is fitted to the signal's changes from sample to sample: there a step is
brief, and the field potential is small.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._kernels import Array

#: A waveform begins this long before its edge.
BEFORE_S = 0.5e-3
#: It ends this long after.
AFTER_S = 15e-3
#: The level that it leaves is then taken back over this long, which is too slow to pass the sorter's filter.
FADE_S = 40e-3
#: An edge may be this far from its given time.
MAX_LAG_S = 1e-3
#: Strength and shape are fitted within this of the waveform's steepest sample, so that evoked spikes do not count.
CORE_S = 0.6e-3
#: ``kind`` is 0 for a start, and 1 for a stop.
STIMULUS_EDGE = np.dtype([("segment", "i8"), ("sample", "i8"), ("kind", "i8")])


class Sizes(NamedTuple):
    """Those times, in samples."""

    rate: float
    before: int
    length: int
    fade: int
    max_lag: int
    core: int

    @classmethod
    def at(cls, rate: float) -> "Sizes":
        return cls(rate, *(round(rate * own_s) for own_s in (BEFORE_S, BEFORE_S + AFTER_S, FADE_S, MAX_LAG_S, CORE_S)))


class EdgeShape(NamedTuple):
    """One kind of edge."""

    basis: Array  # (components, length, channels): w, its slope, and then the other v; as changes, in noise levels
    core: slice  # of its samples
    spikes: Array  # (components, core, channels): what evoked spikes add there, in standard deviations


@dataclass
class Artefact:
    sizes: Sizes
    levels: Array  # (channels,): the noise of the signal's changes
    shapes: list[EdgeShape]  # for each kind
    edges: Array  # STIMULUS_EDGE, in order, at their fitted times
    weights: Array  # (edges, components)
    gaps: Array  # (gaps, 3): the segment, start and stop of stretches in which it cannot be subtracted

    @cached_property
    def _signals(self) -> list[Array]:
        """Each basis as the signal holds it."""
        fade = (1 + np.cos(np.linspace(0, np.pi, self.sizes.fade)))[:, None] / 2
        sums = [np.cumsum(shape.basis * self.levels, axis=1) for shape in self.shapes]
        return [np.concatenate([own, own[:, -1:] * fade], axis=1).astype(np.float32) for own in sums]

    @cached_property
    def _firsts(self) -> Array:
        """Where each edge's waveform begins, as a key that rises through the segments."""
        return key_of(self.edges["segment"], self.edges["sample"] - self.sizes.before)

    def subtract(self, samples: Array, segment: int, start: int) -> None:
        """From float32 ``samples``, in place. A sample's value does not depend on which others are read with it."""
        length = self.sizes.length + self.sizes.fade
        key = key_of(segment, start)
        for row in range(*self._firsts.searchsorted([key - length, key + len(samples)])):
            offset = int(self._firsts[row] - key)
            signals = self._signals[self.edges["kind"][row]][:, max(-offset, 0) : len(samples) - offset]
            for weight, signal in zip(self.weights[row], signals):
                samples[max(offset, 0) : offset + length] -= weight * signal


def key_of(segments: Array | int, samples: Array | int) -> Array:
    return (np.asarray(segments, np.int64) << 42) + samples
