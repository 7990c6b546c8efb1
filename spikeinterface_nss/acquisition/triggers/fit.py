"""Whether one spike is like its unit's usual spikes, and whether the unit's recent spikes still are."""

import math
from collections import deque
from statistics import median
from typing import Any, NamedTuple

from . import outcomes
from .habits import Habits

#: A spike may leave this much more energy than is usual, in standard deviations. One in 300 of a neuron's own does.
MAX_MISFIT = 2.5
#: Its size may be this many standard deviations under and over the usual. Overlaps make spikes larger.
SIZE_RANGE = (-3.0, 4.0)
#: The noise is a burst if it has this many times its usual variance.
BURST_LOUDNESS = 1.5
#: A spike that has this many of the burst's own noise levels stands clear of it.
CLEAR_OF_BURST = 5.0
#: A typical spike has less misfit than this. About six in ten of a neuron's own spikes are typical.
TYPICAL_MISFIT = 0.2
#: Its size is within this many standard deviations.
TYPICAL_SIZE = 1.5
#: If this many of a unit's last labels fit poorly, something else is passing for it.
IMPOSTORS = 4
#: They are counted among this many labels.
IMPOSTORS_AMONG = 20
#: The impostor soon gets a unit of its own, but is still mistaken where it overlaps. That is feared for this long.
WARY_S = 20.0
#: A spike then needs a typical size, and less misfit than this.
WARY_MISFIT = 0.7
#: If the labels then also come at this many times the unit's usual rate, most are false, and none triggers.
CROWDED_FACTOR = 3.0

#: After this many spikes in a row that are all too small, or all too large, the next such one does not trigger.
DOUBTED_SPIKES = 2
#: A unit has changed if this many of its last spikes are.
RESIZED_SPIKES = 7
#: They are counted among this many.
RESIZED_AMONG = 9
#: They must span this long, which the shrinking spikes of a burst do not.
RESIZED_S = 1.0
#: Sizes, and the template's peak, may change by this factor at once.
MAX_STEP = 1.25
#: A change of the template within this long is at once. The learner takes some seconds to follow a step.
STEP_S = 10.0
#: It has also changed if none of this many spikes in a row is typical.
UNLIKE_SPIKES = 24
#: They must span this long, and as many of its usual intervals as half their number.
UNLIKE_S = 3.0
#: It can no longer be told from the noise if that grows by this factor at once.
MAX_NOISE_STEP = 2.0


class Fit(NamedTuple):
    """A row of LABELLED."""

    sample_index: int
    unit_id: int
    amplitude: float
    network_spikes: int
    misfit: float
    size: float
    size_spread: float  # 0 if the sorter measures no fit
    loudness: float

    @property
    def size_deviation(self) -> float:
        return (self.size - 1) / self.size_spread

    @property
    def is_poor(self) -> bool:
        return not (self.misfit < MAX_MISFIT and SIZE_RANGE[0] < self.size_deviation < SIZE_RANGE[1])


def is_in_burst(amplitude: Any, loudness: Any) -> Any:
    """Of one spike, or of arrays."""
    return (loudness > BURST_LOUDNESS) & (amplitude < CLEAR_OF_BURST * loudness**0.5)


def is_typical(misfit: Any, size: Any, size_spread: Any) -> Any:
    """Of one spike, or of arrays."""
    return (misfit < TYPICAL_MISFIT) & (abs(size - 1) < TYPICAL_SIZE * size_spread)


class SizeNote(NamedTuple):
    time_s: float
    size: float
    side: int  # -1 if it is too small, 1 if it is too large, and else 0


class UnitWatch:
    """Follows one unit that has a trigger. Times are seconds of signal."""

    def __init__(self, habits: Habits) -> None:
        self.size_leeway = habits.size_leeway()
        self.interval_s = 1 / max(habits.rate_hz, 0.1)
        self.wary_until_s = -math.inf
        self.were_poor = deque[bool](maxlen=IMPOSTORS_AMONG)
        self.times_s = deque[float](maxlen=IMPOSTORS_AMONG)
        self.sizes = deque[SizeNote](maxlen=RESIZED_AMONG)
        self.resized_since_s = math.inf
        self.num_unlike = 0  # spikes since the last typical one
        self.unlike_s = (0.0, 0.0)  # the times of the first and the last of them
        self.peaks = deque[tuple[float, float, float]]()  # time, the template's peak, and the noise level

    def fault_of(self, spike: Fit, time_s: float) -> str | None:
        """The outcome, if this spike is not to trigger."""
        if not spike.size_spread:
            return None
        if is_in_burst(spike.amplitude, spike.loudness):
            return outcomes.NOISE_BURST
        spike = spike._replace(size_spread=spike.size_spread * self.size_leeway)
        if spike.loudness < BURST_LOUDNESS:
            self._note(spike, time_s)
        if sum(self.were_poor) >= IMPOSTORS:
            self.wary_until_s = time_s + WARY_S
        is_doubted = time_s < self.wary_until_s and self._may_be_impostor(spike)
        sides = [note.side for note in self.sizes][-1 - DOUBTED_SPIKES :]
        return outcomes.POOR_FIT if spike.is_poor or is_doubted or abs(sum(sides)) > DOUBTED_SPIKES else None

    def note_peak(self, peak: float, noise_level: float, time_s: float) -> None:
        self.peaks.append((time_s, peak, noise_level))
        while self.peaks[0][0] < time_s - STEP_S:
            self.peaks.popleft()

    def forget_changes(self) -> None:
        self.sizes.clear()
        self.num_unlike = 0
        self.peaks.clear()

    def change(self) -> str | None:
        """How the unit has changed abruptly, if it has. A peak must have been noted."""
        _, old_peak, old_level = self.peaks[0]
        _, peak, level = self.peaks[-1]
        if level > MAX_NOISE_STEP * old_level:
            return f"the noise on its channel has grown {level / old_level:.1f} times"
        is_resized = abs(sum(note.side for note in self.sizes)) >= RESIZED_SPIKES
        if not is_resized:
            self.resized_since_s = math.inf
        else:
            self.resized_since_s = min(self.resized_since_s, next(note.time_s for note in self.sizes if note.side))
        if is_resized and self.sizes[-1].time_s - self.resized_since_s > RESIZED_S:
            factor = median(note.size for note in self.sizes)
            return f"its spikes have changed abruptly, to {factor:.2f} times their size"
        if old_peak and self._is_step(peak / old_peak):
            return f"its waveform has changed abruptly, to {peak / old_peak:.2f} times its size"
        needed_s = max(UNLIKE_S, UNLIKE_SPIKES / 2 * self.interval_s)
        if self.num_unlike >= UNLIKE_SPIKES and self.unlike_s[1] - self.unlike_s[0] > needed_s:
            return f"its spikes have changed, and none of the last {self.num_unlike} has its usual shape"
        return None

    def _is_step(self, factor: float) -> bool:
        return abs(math.log(max(factor, 1e-9))) > self.size_leeway * math.log(MAX_STEP)

    def _may_be_impostor(self, spike: Fit) -> bool:
        if CROWDED_FACTOR * (self.times_s[-1] - self.times_s[0]) < (len(self.times_s) - 1) * self.interval_s:
            self.sizes.clear()  # they say nothing of the neuron
            return True
        return spike.misfit > WARY_MISFIT or abs(spike.size_deviation) > TYPICAL_SIZE

    def _note(self, spike: Fit, time_s: float) -> None:
        typical = is_typical(spike.misfit, spike.size, spike.size_spread)
        self.times_s.append(time_s)
        self.were_poor.append(spike.misfit > MAX_MISFIT)
        self.unlike_s = self.unlike_s[0] if self.num_unlike else time_s, time_s
        self.num_unlike = 0 if typical else self.num_unlike + 1

        if spike.misfit < MAX_MISFIT:  # otherwise it is something else, whose size says nothing
            is_off = abs(spike.size_deviation) > TYPICAL_SIZE and self._is_step(spike.size)
            self.sizes.append(SizeNote(time_s, spike.size, is_off * (1 if spike.size > 1 else -1)))
