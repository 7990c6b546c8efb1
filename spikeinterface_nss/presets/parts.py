"""What every preset is given for one group of channels, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels import Array
from ..curation.verdict import Verdict
from ..frontend.layout import Group
from ..frontend.noise import Noise
from ..matching.classification import FIT
from ..parameters import Settings

#: A spike as an engine gives it.
FOUND = np.dtype(
    [
        ("time", "f8"),  # in input samples; it rises
        ("unit", "i8"),
        ("amplitude", "f4"),  # in noise levels
        ("cost", "i4"),  # the network's own spikes
        *FIT,
    ]
)
#: A group's periodic work, such as a change of bank, takes 0.3 ms. This many groups do theirs at the same tick.
GROUPS_TOGETHER = 4
#: The next ones do it this much later.
STAGGER_STEP_TICKS = 37
#: No group does it later than this.
MAX_STAGGER_TICKS = 900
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
    changed_channels: list[tuple[int, int, float]] = field(default_factory=list)  # sample, channel and factor
    implant_log_ratio: float | None = None  # for the saved model's being of this implant, if that was just weighed
    inputs: list[tuple[int, Array]] = field(default_factory=list)  # if tapped: each spike's network, and its input

    def note_noise_change(self, sample: int, old: Noise | None, new: Noise) -> None:
        if old is None or old is new:
            return
        if new.gain != old.gain:
            self.gain_steps.append((sample, new.gain / old.gain))
        self.changed_channels += [(sample, channel, factor) for channel, factor in new.changed_channels(old)]


@dataclass(frozen=True)
class GroupContext:
    """What an engine is given, and does not keep in its state."""

    settings: Settings
    sampling_frequency: float
    group: Group
    tap: bool = False  # keep each spike's input to its network
    at_hand: bool = False  # true offline, where the sorter may divide a piece among threads
    index: int = 0  # of the group, among the sorter's

    @property
    def stagger(self) -> int:
        """Ticks by which the group's periodic work is delayed, so that a hundred groups never hold a label up."""
        return self.index // GROUPS_TOGETHER * STAGGER_STEP_TICKS % MAX_STAGGER_TICKS


def gap_edges(valid: Array, first_tick: int, open_since: int) -> tuple[list[tuple[int, int]], int]:
    """The gaps, in ticks, that end within ``valid``; and the start of one that is still open, or -1."""
    if open_since < 0 and b"\0" not in valid.tobytes():
        return [], -1
    edges = (first_tick + np.flatnonzero(np.diff(valid, prepend=open_since < 0))).tolist()
    if open_since >= 0:
        edges.insert(0, open_since)
    return list(zip(edges[::2], edges[1::2])), edges[-1] if len(edges) % 2 else -1
