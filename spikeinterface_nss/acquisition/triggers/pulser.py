"""One target's thread. Whatever the target does, the sorter only ever puts a spike in its queue."""

import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ..source import Report
from .targets import Target

#: A target has this long to answer at the start.
FIRST_ANSWER_S = 3.0
#: Later, one that takes longer than this is down.
ANSWER_S = 0.5
#: One that is down is tried this often.
RETRY_S = 0.2
#: One that is up is checked this often.
ALIVE_S = 2.0
#: What became of a spike, as the log has it.
SENT = "sent"
UNANSWERED = "unanswered"
STALE = "too old"
DEAD = "dead time"
DOWN = "target down"
ENDED = "run ended"


class Timing(NamedTuple):
    pulse_s: float
    dead_s: float  # from the start of one pulse to that of the next
    max_age_s: float


class Spike(NamedTuple):
    unit: int
    segment: int
    sample: int
    signal_s: float  # on the rig's clock
    clock_s: float  # the same moment, by time.monotonic


class Pulser:
    def __init__(self, target: Target, timing: Timing, report: Report) -> None:
        """Sets the line low, or raises OSError."""
        self.target = target
        self.timing = timing
        self.report = report
        self.counts = Counter[str]()
        self.log: Callable[[Spike, float, str], None] = lambda *_: None  # with its age in seconds, and the outcome
        self.spikes = queue.SimpleQueue[Spike | None]()
        self.ending = threading.Event()
        self.last = (-1, 0.0)
        self.rose_at = -math.inf
        self.checked_at = time.monotonic()
        self.is_up = True
        try:
            self._lower(FIRST_ANSWER_S, anew=True)
        except OSError as error:
            target.close()
            raise OSError(f"The target {target.name} does not answer: {_why(error)}. {target.hint}") from None
        self.thread = threading.Thread(target=self._run, name="nss-trigger", daemon=True)
        self.thread.start()

    def end(self) -> None:
        """The line goes low, and the thread ends."""
        self.ending.set()
        self.spikes.put(None)

    def _run(self) -> None:
        try:
            while (spike := self._next()) is not None:
                outcome, age_s = self._pulse(spike)
                self.counts[outcome] += 1
                self.log(spike, age_s, outcome)
        finally:
            self.is_up = self.is_up and self._attempt(lambda: self._lower(ANSWER_S), quiet=True)
            if not (self.is_up or self._attempt(lambda: self._lower(ANSWER_S, anew=True), quiet=True)):
                self._tell(f"Warning: {self.target.name} did not confirm that its line is low. Check the stimulator.")
            self.target.close()

    def _next(self) -> Spike | None:
        while True:
            due_s = self.checked_at + (ALIVE_S if self.is_up else RETRY_S) - time.monotonic()
            try:
                return self.spikes.get(timeout=max(due_s, 0.0))
            except queue.Empty:
                if self.is_up:
                    self.is_up = self._attempt(lambda: self.target.keep_alive(ANSWER_S))
                elif self._attempt(lambda: self._lower(ANSWER_S, anew=True), quiet=True):
                    self.is_up = True
                    self.report("target back", f"{self.target.name} answers again, and its line is low.")

    def _pulse(self, spike: Spike) -> tuple[str, float]:
        pulse_s, dead_s, max_age_s = self.timing
        is_dead = spike.segment == self.last[0] and abs(spike.signal_s - self.last[1]) < dead_s
        # Labels that come in a burst must not bring pulses closer together than their spikes were.
        wait_s = self.rose_at + dead_s - time.monotonic()
        if not is_dead and wait_s > 0:
            self.ending.wait(min(wait_s, spike.clock_s + max_age_s - time.monotonic()))
        now = time.monotonic()
        age_s = now - spike.clock_s
        if self.ending.is_set() or not self.is_up or is_dead:
            return ENDED if self.ending.is_set() else DEAD if is_dead else DOWN, age_s
        if age_s > max_age_s or now < self.rose_at + dead_s:
            self.report("stale trigger", f"A trigger was withheld, because its spike was {1e3 * age_s:.0f} ms old.")
            return STALE, age_s
        self.is_up = self._attempt(lambda: self.target.send(spike.unit))
        if not self.is_up:
            return DOWN, age_s
        self.last = (spike.segment, spike.signal_s)
        self.rose_at = time.monotonic()
        self.ending.wait(pulse_s)
        self.is_up = self._attempt(lambda: self._lower(ANSWER_S))
        return SENT if self.is_up else UNANSWERED, age_s

    def _lower(self, timeout_s: float, anew: bool = False) -> None:
        if anew:
            self.target.connect(timeout_s)
        self.target.send(None)
        self.target.confirm(timeout_s)

    def _attempt(self, action: Callable[[], None], quiet: bool = False) -> bool:
        try:
            action()
        except OSError as error:
            if not quiet:
                self.report("target down", f"{self.target.name} failed: {_why(error)}. Triggers wait until it answers.")
            return False
        finally:
            self.checked_at = time.monotonic()
        return True

    def _tell(self, message: str) -> None:
        self.report(message, message)


def _why(error: OSError) -> str:
    return str(error.strerror or error).rstrip(".")
