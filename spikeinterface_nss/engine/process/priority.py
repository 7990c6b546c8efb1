"""Runs the learner's work at Linux's idle priority, while the machine has time to spare.

A thread that is only niced keeps its core for milliseconds after the labeller has woken; an idle one gives way at once.
But it starves on a busy machine, and cannot raise its priority again. So there is a thread of each kind.
"""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")
#: The machine has time to spare if this many cores were idle, or were used by this process.
SPARE_CORES = 0.6
#: That is measured over at least this long.
WINDOW_S = 0.5


def give_way() -> None:
    """Lower the calling thread for good, where the system can."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


class Priority:
    def __init__(self) -> None:
        self._idle = ThreadPoolExecutor(1, initializer=give_way)
        self._measured_at = time.monotonic()
        self._spare_s = _spare_s()
        self._has_spare = False

    def has_spare(self) -> bool:
        now = time.monotonic()
        if now - self._measured_at > WINDOW_S:
            spare_s = _spare_s()
            self._has_spare = spare_s - self._spare_s > SPARE_CORES * (now - self._measured_at)
            self._measured_at = now
            self._spare_s = spare_s
        return self._has_spare

    def run(self, work: Callable[[], Result], awaited: bool) -> Result:
        if self.has_spare() and not awaited:
            return self._idle.submit(work).result()
        return work()


def _spare_s() -> float:
    """The time so far for which this process's cores were idle or its own; 0 where that is unknown."""
    try:
        cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        with open("/proc/stat", encoding="ascii") as file:
            rows = [line.split(maxsplit=5) for line in file]
        return sum(int(row[4]) for row in rows if row[0] in cores) / os.sysconf("SC_CLK_TCK") + time.process_time()
    except (AttributeError, OSError, IndexError, ValueError):
        return 0.0
