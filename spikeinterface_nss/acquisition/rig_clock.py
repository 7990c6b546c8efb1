"""Where a rig is now, by the clock. A stall on the way delays its samples, and the samples alone do not show that."""

import math
import time

#: A rig's crystal and the computer's each err by under 100 parts in a million. So a rig may lag by this share.
MAX_DRIFT = 3e-4


class RigClock:
    def __init__(self, rate: float) -> None:
        self.rate = rate
        self.origin = math.inf  # when the rig had its sample 0
        self.heard = 0.0

    def hear(self, end: int) -> None:
        """The rig is known to have reached the sample ``end``."""
        now = time.perf_counter()
        self.origin = min(self.origin + MAX_DRIFT * (now - self.heard), now - end / self.rate)
        self.heard = now

    def sample(self) -> float:
        return (time.perf_counter() - self.origin) * self.rate
