"""Counts a live run's problems, and tells each kind without flooding the terminal."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

#: A kind of problem is told at most this often, and always counted.
REPEAT_S = 5.0


class Problem(NamedTuple):
    message: str  # the latest of its kind
    occurrences: int
    age_s: float  # since it last occurred


class Problems:
    """A ``Report``, for any thread."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        self.tell = tell
        self.counts: Counter[str] = Counter()
        self.told_at: dict[str, float] = {}
        self.latest: dict[str, tuple[str, float]] = {}
        self.printer = ThreadPoolExecutor(1, "nss-terminal")  # a terminal can be slow, or paused

    def __call__(self, kind: str, message: str) -> None:
        now = time.perf_counter()
        self.counts[kind] += 1
        self.latest[kind] = message, now
        if now - self.told_at.get(kind, -REPEAT_S) >= REPEAT_S:
            self.told_at[kind] = now
            self.printer.submit(self.tell, message)

    def so_far(self) -> list[Problem]:
        """One of each kind, the most recent first."""
        now = time.perf_counter()
        found = [Problem(message, self.counts[kind], now - then) for kind, (message, then) in list(self.latest.items())]
        return sorted(found, key=lambda problem: problem.age_s)

    def close(self) -> None:
        self.printer.shutdown()
