"""All that the learner knows of one group of channels. The functions in this folder read and change it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._kernels import LANES, Array
from ..frontend.noise import Noise
from ..matching.shapes import Neighbourhoods
from .links.profiles import GroupProfiles
from .model.feature_noise import whitening_of
from .model.split_test import MIN_SEPARATION
from .model.tails import Tail
from .motion.tracking import MotionTracker
from .transform import WhiteningTransform
from .units import UnitTable
from .waveforms import Waveforms


class UnitChange(NamedTuple):
    """Something that the user is told of. The engine adds the sample at which it takes effect."""

    kind: str  # "birth", "split", "merge", "retirement" or "jump"
    unit_id: int
    other_id: int


class SplitRecord(NamedTuple):
    """How a unit's past is to be shared with a unit that was split from it."""

    keys: tuple[int, int]  # the parent's and the child's
    neighbourhood: int
    components: Array
    times_s: Array  # of the parent's stored spikes
    child_shares: Array  # of the spikes, around those times
    offsets: tuple[Array, Array]  # the parent's and the child's features at those times, less those of the whole


class MergeRecord(NamedTuple):
    gone_key: int
    kept_key: int


class NewEvents(NamedTuple):
    """The end of a neighbourhood's unassigned events, among which no birth has been looked for yet."""

    num_events: int
    shift_um: float  # the displacement there, for which the templates stand


@dataclass
class LearnerState:
    neighbourhoods: Neighbourhoods
    noise: Noise | None = None  # None until enough signal has been seen
    clock_s: float = 0.0  # the signal seen so far

    # The units.
    units: UnitTable = field(init=False)
    tails: dict[int, Tail] = field(default_factory=dict)  # by key, for a unit that has one or is being searched for one
    next_key: int = 0
    next_id: int = 0

    # Waveforms that may become units.
    unassigned: dict[int, Waveforms] = field(default_factory=dict)  # by neighbourhood: events that no unit explains
    new_events: dict[int, NewEvents] = field(default_factory=dict)  # by neighbourhood
    probation: dict[int, Waveforms] = field(default_factory=dict)  # by key: the last matches of a unit that is asleep

    # The noise.
    refit_at_s: float = 0.0  # when the noise model is fitted again
    feature_noise: Array = field(default_factory=lambda: np.eye(LANES))  # its covariance among a channel's features
    feature_whitening: Array = field(init=False)  # the inverse root of that

    # Motion.
    tracker: MotionTracker | None = None  # None where the contacts cannot show motion
    usual_misfit: float = np.inf  # of large spikes; a rise is the sign of a jump
    jumped_at_s: float = -np.inf  # when the probe last jumped
    shift_error_share: float = 1.0  # of the expected error of shifting, that a saved model's units have shown
    is_pulsating: bool = False  # the tissue moves with the heartbeat and breath
    pulsation_due_s: float = 0.0  # when to look for that again

    # In a run from a saved model.
    saved: GroupProfiles | None = None  # its units, as they were
    began_s: float = 0.0  # when this run began
    links_due_s: float = 0.0  # live: when to compare the units with them again

    # What is different about snippets.
    takes_snippets: bool = False  # their detector has aligned them, and has cut off the small ones
    sees_short_intervals: bool = True  # False if that detector's dead time looks like a refractory period
    min_separation: float = MIN_SEPARATION  # of two neurons, for a split

    # What has happened lately.
    changes: list[UnitChange] = field(default_factory=list)  # until the engine collects them
    lineage: list[SplitRecord | MergeRecord] = field(default_factory=list)  # of the last block, for the history
    block_counts: dict[int, int] = field(default_factory=dict)  # by key: the last block's spikes, for the history
    is_behind: bool = False  # the last block's reviews ran out of time

    _transform: WhiteningTransform | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        self.units = UnitTable(self.neighbourhoods)
        self.feature_whitening = whitening_of(self.feature_noise)

    @property
    def transform(self) -> WhiteningTransform:
        """For the present noise model, which must exist."""
        assert self.noise is not None
        if self._transform is None or self._transform.noise is not self.noise:
            self._transform = WhiteningTransform(self.noise, self.neighbourhoods)
        return self._transform

    @property
    def has_one_neighbourhood(self) -> bool:
        """As a tetrode has."""
        return len(self.neighbourhoods.channels) == 1


def collect_changes(state: LearnerState) -> list[UnitChange]:
    """The changes since the last call."""
    changes = state.changes
    state.changes = []
    return changes
