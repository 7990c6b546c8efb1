"""Whether a saved model describes the present signal.

One unit cannot tell. Another animal's neuron often fits it nearly as well as its own. But then most of the model's
other units get spikes that are not typical of them, so all the good units vote.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from ..._kernels import Array
from ...engine.output import LABELLED
from .fit import is_in_burst, is_typical
from .habits import Habits

#: The votes are on this much of the latest signal.
WINDOW_S = 4.0
#: The share of a unit's spikes that are typical, if they are its neuron's.
OWN_SHARE = 0.55
#: The share if they are a stranger's.
STRANGERS_SHARE = 0.2
#: A unit's vote is the log odds for its own neuron, within this range. A stranger may be just like that neuron.
VOTE_RANGE = (-3.0, 2.0)
#: The votes of a wrong model sum to less than this, so it takes two units.
WRONG = -4.5
#: A silence is a vote against the model, of this size, if the unit was hardly ever silent for so long.
SILENT_VOTE = -1.5
#: That is, for under this share of the time.
RARE_SILENCE = 0.01
#: Neurons may also stop together. So silence counts only until this far into a run.
SILENCE_COUNTS_S = 5.0
#: On a probe that has moved, many units fit poorly until they are learned again. So a vote against has this weight.
MOVED_WEIGHT = 0.2
#: Bursts of noise hide a unit's own spikes, and add others. So where they hold this share, no spike counts against it.
NOISY_SHARE = 0.1
#: Spikes between two counts beyond this many are passed over.
MAX_SPIKES = 1 << 14


class ModelCheck:
    def __init__(self, habits: Mapping[int, Habits], groups: Mapping[int, int]) -> None:
        """Both are by id, for the units that vote."""
        self.ids = np.array(sorted(habits), np.int64)
        self.habits = [habits[unit] for unit in self.ids.tolist()]
        self.rates_hz = np.array([own.rate_hz for own in self.habits])
        self.leeways = np.array([own.size_leeway() for own in self.habits])
        self.groups = np.array([groups[unit] for unit in self.ids.tolist()], np.int64)
        self.spikes = np.empty(MAX_SPIKES, LABELLED)
        self.num_spikes = 0
        self.counted_s = 0.0
        #: For each recent stretch: its start, and each unit's count of spikes and of typical ones.
        self.counts = deque[tuple[float, Array, Array]]()

    def take(self, spikes: Array) -> None:
        if self.num_spikes + len(spikes) <= MAX_SPIKES:
            self.spikes[self.num_spikes : self.num_spikes + len(spikes)] = spikes
            self.num_spikes += len(spikes)

    def forget(self) -> None:
        self.counts.clear()
        self.num_spikes = 0

    def wrong_groups(self, now_s: float, moved_groups: list[int]) -> list[int] | None:
        """The groups that the model does not describe; or None, if that is so of the whole."""
        self._count(now_s)
        votes = self._votes(now_s)
        votes[(votes < 0) & np.isin(self.groups, moved_groups)] *= MOVED_WEIGHT
        if votes.sum() < WRONG:
            return None
        # The more groups there are, the likelier it is that one of them is unlucky.
        by_group = np.bincount(self.groups, votes)
        return np.flatnonzero(by_group < WRONG - math.log(max(len(by_group), 1))).tolist()

    def _count(self, now_s: float) -> None:
        spikes = self.spikes[: self.num_spikes]
        are_drowned = is_in_burst(spikes["amplitude"], spikes["loudness"])
        is_noisy = are_drowned.sum() > NOISY_SHARE * len(spikes)
        spikes = spikes[np.isin(spikes["unit_id"], self.ids) & ~are_drowned]
        rows = self.ids.searchsorted(spikes["unit_id"])
        are_typical = is_typical(spikes["misfit"], spikes["size"], spikes["size_spread"] * self.leeways[rows])
        counts = np.bincount(rows, are_typical | (not is_noisy), len(self.ids))
        self.counts.append((self.counted_s, counts, np.bincount(rows, are_typical, len(self.ids))))
        self.num_spikes = 0
        self.counted_s = now_s
        while len(self.counts) > 1 and self.counts[0][0] < now_s - WINDOW_S:
            self.counts.popleft()

    def _votes(self, now_s: float) -> Array:
        span_s = now_s - self.counts[0][0]
        counts = np.sum([stretch[1] for stretch in self.counts], axis=0)
        typical = np.sum([stretch[2] for stretch in self.counts], axis=0)
        # Artefacts add spikes that are not typical, and take none away. So no more than the usual number count.
        others = (np.minimum(counts, self.rates_hz * span_s) - typical).clip(0)
        votes = typical * math.log(OWN_SHARE / STRANGERS_SHARE)
        votes += others * math.log((1 - OWN_SHARE) / (1 - STRANGERS_SHARE))
        if now_s < SILENCE_COUNTS_S and counts.any():
            for row in np.flatnonzero(counts == 0).tolist():
                votes[row] = SILENT_VOTE * (self.habits[row].share_silent(span_s) < RARE_SILENCE)
        return votes.clip(*VOTE_RANGE)
