"""Where a rig is now, by the clock. A stall on the way delays its samples, and the samples alone do not show that."""

import math
import time

#: A rig may run slow, or pause without a gap in its numbers. So while samples flow, this share of the time is forgiven.
FORGIVEN = 0.25


class RigClock:
    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.origin = math.inf  # when the rig had its sample 0
        self.heard = 0.0

    def hear(self, end: int, count: int) -> None:
        """So many more samples have come, and the rig is known to have reached ``end``."""
        now = time.monotonic()
        forgiven = FORGIVEN * min(now - self.heard, count / self.rate)
        self.origin = min(self.origin + forgiven, now - end / self.rate)
        self.heard = now

    def sample(self) -> float:
        return (time.monotonic() - self.origin) * self.rate
