"""Finds out whether a target's pulses cause the spikes that trigger them.

A stimulus's artefact can look just like a spike, so only its timing gives it away: it follows the pulse at a fixed
lag. But so does the next spike of a burst. So such a lag starts an experiment, in which pulses are withheld at random.
A neuron's own rhythm goes on without the pulse, and an echo does not.
"""

import math
import random
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc

from ..._kernels import Array
from .habits import Habits

#: A lag is fixed if it stays within a window of this length. The rig's blocks make it jitter.
WINDOW_S = 0.01
#: Windows begin this far apart.
STEP_S = 0.004
#: They reach this far beyond a pulse's end.
MAX_LAG_S = 1.0
#: Spikes are looked for after this many of the last pulses.
KEPT_PULSES = 32
#: This many of each unit's last spikes are kept for that.
KEPT_SPIKES = 512
#: A review looks at this many units, which take turns, so that it delays no pulse for long.
UNITS_EACH_REVIEW = 2
#: At least this many pulses must be followed in one window.
MIN_FOLLOWED = 5
#: The unit's habits must make that less likely than this.
SURPRISE = 3e-6
#: They are taken to fill a window at least this often.
MIN_CHANCE = 0.02
#: Once an experiment has shown that the unit has changed its habits, they are taken to fill it this often.
CLEARED_CHANCE = 0.5
#: No new one then begins for this long. That doubles each time.
REST_S = 5.0
#: It is an echo if sent pulses are followed more often than withheld ones, and that is less likely than this by chance.
PROOF = 3e-4
#: It is none if this many withheld pulses are followed, and over half as often as sent ones.
DISPROOF = 3
#: It is none if so many trials have shown neither.
MAX_TRIALS = 60


class Echo(NamedTuple):
    unit: int
    start_s: float  # of its window, after a pulse began


class Trials(NamedTuple):
    total: int
    followed: int

    @property
    def share(self) -> float:
        return self.followed / max(self.total, 1)


@dataclass
class Experiment:
    echo: Echo  # that is suspected
    sent: list[float] = field(default_factory=list)  # times of pulses
    withheld: list[float] = field(default_factory=list)  # times at which they would have been sent


class EchoWatch:
    """Of one target. Times are seconds of signal."""

    def __init__(self, pulse_s: float) -> None:
        self.starts_s = np.arange(0, pulse_s + MAX_LAG_S, STEP_S * max(pulse_s / MAX_LAG_S / 4, 1))
        self.pulses = deque[float](maxlen=KEPT_PULSES)
        self.age_s = 0.0  # of the last pulse's spike
        self.spikes = defaultdict[int, deque[float]](lambda: deque(maxlen=KEPT_SPIKES))
        self.new_units: dict[int, None] = {}  # that have fired since they were last looked at; the longest due first
        self.last_unit = -1  # that sent a pulse
        self.experiment: Experiment | None = None
        self.chance = MIN_CHANCE
        self.rest_s = REST_S
        self.rests_until_s = -math.inf
        self.coin = random.Random(0)

    def hear(self, unit: int, time_s: float) -> None:
        """A spike that could trigger, on any target."""
        self.spikes[unit].append(time_s)
        self.new_units[unit] = None

    def lets_pass(self, unit: int, time_s: float, pulse_s: float) -> bool:
        """Whether a spike may send a pulse at the time ``pulse_s``. If so, the pulse must be sent."""
        experiment = self.experiment
        if experiment:
            start_s = experiment.echo.start_s
            if unit == experiment.echo.unit and any(0 <= time_s - own - start_s < WINDOW_S for own in self.pulses):
                return False
            if self.coin.random() < 0.5:
                experiment.withheld.append(pulse_s)
                return False
            experiment.sent.append(pulse_s)
        self.pulses.append(pulse_s)
        self.age_s = pulse_s - time_s
        self.last_unit = unit
        return True

    def review(self, now_s: float, habits_of: Callable[[int], Habits]) -> Echo | None:
        """Returns an echo once it is proved. All spikes before ``now_s`` must have been heard."""
        if self.experiment:
            return self._conclude(self.experiment, now_s)
        if len(self.pulses) >= MIN_FOLLOWED and now_s > self.rests_until_s:
            for unit in sorted(self.new_units, key=lambda unit: unit != self.last_unit)[:UNITS_EACH_REVIEW]:
                del self.new_units[unit]
                suspected = self._suspect(unit, habits_of(unit))
                if suspected:
                    self.experiment = Experiment(suspected)
                    break
        return None

    def _suspect(self, unit: int, habits: Habits) -> Echo | None:
        """The earliest window that holds too many of its spikes. In a runaway, later ones hold echoes of echoes."""
        counts = self._count_followed(unit, np.array(self.pulses), self.starts_s)
        num_pulses = len(self.pulses)
        least_chance = max(self.chance, -math.expm1(-habits.rate_hz * WINDOW_S))
        are_surprising = _binomial_tail(np.arange(num_pulses + 1), num_pulses, least_chance) < SURPRISE
        is_suspect = (counts >= MIN_FOLLOWED) & are_surprising[counts]
        together = habits.burst_spikes() if is_suspect.any() else 1.0  # so many pulses are one piece of evidence
        for window in np.flatnonzero(is_suspect).tolist():
            start_s = self.starts_s[window] + self.age_s
            chance = max(habits.share_followed(start_s, start_s + WINDOW_S), self.chance)
            if _binomial_tail(counts[window] / together, num_pulses / together, chance) < SURPRISE:
                near = counts[window : window + round(WINDOW_S / STEP_S)]
                fullest = np.flatnonzero(near == near.max())
                return Echo(unit, float(self.starts_s[window + fullest[len(fullest) // 2]]))
        return None

    def _count_followed(self, unit: int, pulses_s: Array, starts_s: Array) -> Array:
        """For each window: after how many of the pulses the unit has a spike there."""
        times_s = np.array(self.spikes[unit])
        edges_s = pulses_s[:, None] + starts_s
        return np.sum(times_s.searchsorted(edges_s + WINDOW_S) > times_s.searchsorted(edges_s), axis=0)

    def _conclude(self, experiment: Experiment, now_s: float) -> Echo | None:
        unit, start_s = experiment.echo

        def count(times_s: list[float]) -> Trials:
            over = np.array([time_s for time_s in times_s if time_s + start_s + WINDOW_S < now_s])
            return Trials(len(over), int(self._count_followed(unit, over, np.array([start_s]))[0]))

        sent = count(experiment.sent)
        withheld = count(experiment.withheld)
        is_proved = _chance_of_difference(sent, withheld) < PROOF
        is_disproved = withheld.followed >= DISPROOF and 2 * withheld.share > sent.share
        if not (is_proved or is_disproved or sent.total + withheld.total >= MAX_TRIALS):
            return None
        self.experiment = None
        self.pulses.clear()
        if is_disproved:
            self.chance = CLEARED_CHANCE
            self.rests_until_s = now_s + self.rest_s
            self.rest_s *= 2
        return experiment.echo if is_proved else None


def _binomial_tail(count: Any, total: float, chance: float) -> Any:
    """The chance of at least ``count`` in ``total``. They need not be whole."""
    return betainc(np.maximum(count, 1e-9), total - count + 1, chance)


def _chance_of_difference(sent: Trials, withheld: Trials) -> float:
    """Fisher's exact test: that chance alone would put so many of the followed trials among the sent ones."""
    followed = sent.followed + withheld.followed
    ways = [math.comb(sent.total, n) * math.comb(withheld.total, followed - n) for n in range(followed + 1)]
    return sum(ways[sent.followed :]) / sum(ways)
