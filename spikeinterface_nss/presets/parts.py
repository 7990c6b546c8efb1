"""What every preset is given for one group of channels, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from ..frontend.layout import Group
from ..parameters import Settings

#: A spike as an engine gives it. ``time`` is in input samples, and rises; ``cost`` counts the network's own spikes.
#: ``misfit`` is as in a LABEL, or 0 where the network alone has found the spike.
FOUND = np.dtype([("time", "f8"), ("unit", "i8"), ("amplitude", "f4"), ("cost", "i4"), ("misfit", "f4")])
#: A group's chores, such as a change of bank, take 0.3 ms each. Groups do them so many at a time, so many ticks apart.
TOGETHER, APART_TICKS, MOST_STAGGER = 4, 37, 900
_NO_SPIKES = np.zeros(0, FOUND)


class Event(NamedTuple):
    """A change in the set of units."""

    kind: str  # "birth", "split", "merge", "retirement", or "jump" of the probe, which has no unit
    sample_index: int
    unit_id: int  # the unit that begins (birth, split) or ends (merge, retirement)
    other_id: int  # the unit that it was split from or merged into, or -1


class UnitSummary(NamedTuple):
    unit: int
    peak_channel: int  # within the group
    snr: float
    isolation: float
    verdict: Verdict = Verdict()


@dataclass
class GroupOutput:
    """What came of some samples. Times count from the last flush; units and channels are the group's own."""

    spikes: Array = field(default_factory=lambda: _NO_SPIKES)
    events: list[Event] = field(default_factory=list)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # stretches left out: start and stop
    bad_channels: list[tuple[int, str]] = field(default_factory=list)  # channel and what is wrong with it
    motion: list[tuple[int, Array]] = field(default_factory=list)  # a sample, and the displacement at the knots
    verdicts: list[tuple[int, int, Verdict]] = field(default_factory=list)  # that changed: sample, unit and verdict
    mains_hz: int = 0  # 50 or 60, if hum was found; or the frequency of a steady tone
    gain_steps: list[tuple[int, float]] = field(default_factory=list)  # a sample, and the factor
    inputs: list[tuple[int, Array]] = field(default_factory=list)  # if tapped: each spike's network, and its input


@dataclass(frozen=True)
class GroupContext:
    """What an engine is given, and does not keep in its state."""

    settings: Settings
    sampling_frequency: float
    group: Group
    tap: bool = False
    at_hand: bool = False  # a look at a recording: its pieces are the sorter's own choice, and may be divided further
    index: int = 0  # of the group, among the sorter's

    @property
    def stagger(self) -> int:
        """Ticks by which the group's chores are moved, so that those of a hundred groups never hold a label up."""
        return self.index // TOGETHER * APART_TICKS % MOST_STAGGER


def gap_edges(valid: Array, first_tick: int, open_since: int) -> tuple[list[tuple[int, int]], int]:
    """The gaps, in ticks, that end within ``valid``; and the start of one that is still open, or -1."""
    if open_since < 0 and b"\0" not in valid.tobytes():
        return [], -1
    edges = (first_tick + np.flatnonzero(np.diff(valid, prepend=open_since < 0))).tolist()
    edges = edges if open_since < 0 else [open_since, *edges]
    return list(zip(edges[::2], edges[1::2])), edges[-1] if len(edges) % 2 else -1
