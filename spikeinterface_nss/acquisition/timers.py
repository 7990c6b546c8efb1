"""Waits that end on time, also on Windows.

There, a wait on a lock, an event or a queue ends only at a tick of 15.6 ms. So does ``time.sleep`` before Python 3.11,
and ``time.monotonic`` moves in such steps before 3.13. A live run therefore reads ``time.perf_counter``.
"""

import ctypes
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from queue import Empty, SimpleQueue

#: A wait on a queue may end this late.
TICK_S = 0.02
#: The last part of a wait is made of sleeps of this length.
STEP_S = 5e-4
#: Where even such a sleep takes longer than this, the thread only yields, and keeps a core busy.
FINE_S = 1.2e-3
#: How long another Python thread may keep the sorting one waiting. On Windows, less than 1 ms would make it spin.
SWITCH_S = 1.001e-3 if sys.platform == "win32" else 1e-4


@contextmanager
def prompt() -> Iterator[None]:
    """Within it, threads take turns quickly, and Windows is asked to tick each millisecond. It may decline."""
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_S)
    if sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)
    try:
        yield
    finally:
        sys.setswitchinterval(interval_s)
        if sys.platform == "win32":
            ctypes.windll.winmm.timeEndPeriod(1)


@cache
def has_fine_sleep() -> bool:
    def slept_s() -> float:
        began = time.perf_counter()
        time.sleep(STEP_S)
        return time.perf_counter() - began

    return sorted(slept_s() for _ in range(5))[1] < FINE_S


def sleep_until(clock_s: float, interruptions: SimpleQueue[None]) -> None:
    """Until ``time.perf_counter`` reads ``clock_s``, or something is put in the queue."""
    while (left_s := clock_s - time.perf_counter()) > 0 and interruptions.empty():
        if left_s > 2 * TICK_S:
            with suppress(Empty):
                return interruptions.get(timeout=left_s - TICK_S)
        elif not has_fine_sleep():
            time.sleep(0)
        else:
            time.sleep(left_s if left_s < 4 * STEP_S else 2 * STEP_S)
