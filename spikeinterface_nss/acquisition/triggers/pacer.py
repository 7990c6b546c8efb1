"""How often one target may be pulsed. Times are seconds of signal."""

import math
from collections import deque

from . import outcomes
from .echoes import EchoWatch


class Pacer:
    def __init__(self, pulse_s: float, dead_s: float) -> None:
        self.dead_s = dead_s
        self.max_rate_hz = math.inf
        self.spike_s = -math.inf  # that sent the last pulse
        self.pulses = deque[float]()
        self.echoes = EchoWatch(pulse_s)

    def is_dead(self, time_s: float) -> bool:
        return abs(time_s - self.spike_s) < self.dead_s

    def refusal(self, unit: int, time_s: float, age_s: float) -> str | None:
        """The outcome, if a spike outside the dead time is not to trigger. Otherwise its pulse is counted."""
        pulse_s = time_s + age_s
        if self._is_at_cap(pulse_s):
            return outcomes.RATE_CAP
        if not self.echoes.lets_pass(unit, time_s, pulse_s):
            return outcomes.ECHO_TEST
        self.spike_s = time_s
        self.pulses.append(pulse_s)
        return None

    def _is_at_cap(self, pulse_s: float) -> bool:
        """A cap of 20 Hz allows 20 pulses in any second, and one of 0.1 Hz allows one in any 10 s."""
        window_s = max(1 / self.max_rate_hz, 1.0)
        while self.pulses and self.pulses[0] <= pulse_s - window_s:
            self.pulses.popleft()
        return len(self.pulses) + 1 > max(self.max_rate_hz, 1.0)
