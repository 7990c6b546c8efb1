"""One target's thread. Whatever the target does, the sorter only ever puts a spike in its queue."""

import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from .. import timers
from ..source import Report
from ..tables import CsvTable
from . import outcomes
from .targets import NotAcquiring, Target

#: A target has this long to answer at the start.
FIRST_ANSWER_S = 3.0
#: Later, one that takes longer than this is down.
ANSWER_S = 0.5
#: One that is down is tried this often.
RETRY_S = 0.2
#: One whose rig is not acquiring is tried less often, since Open Ephys keeps each message for its next recording.
STOPPED_RETRY_S = 0.5
#: One that is up is checked this often.
ALIVE_S = 2.0


class Timing(NamedTuple):
    pulse_s: float
    dead_s: float  # from the start of one pulse to that of the next
    max_age_s: float
    max_rate_hz: float | None = None  # of each target; by default it follows from its units' habits

    def check(self) -> None:
        if not (math.isfinite(self.dead_s + self.max_age_s) and self.pulse_s <= self.dead_s):
            raise ValueError("The times of a trigger must be finite, and --dead-ms at least as long as --pulse-ms.")
        if self.max_rate_hz is not None and not self.max_rate_hz > 0:
            raise ValueError(f"--max-rate-hz must be over 0, and not {self.max_rate_hz}.")


class Spike(NamedTuple):
    unit: int
    segment: int
    sample: int
    signal_s: float  # from the start of the run
    clock_s: float  # the same moment, by time.perf_counter


class Pulser:
    def __init__(self, target: Target, timing: Timing, report: Report, is_armed: Callable[[int], bool]) -> None:
        """Sets the line low, or raises OSError. ``is_armed`` is asked of a unit at the last moment."""
        self.target = target
        self.timing = timing
        self.report = report
        self.is_armed = is_armed
        self.counts = Counter[str]()
        self.table: CsvTable | None = None
        self.spikes = queue.SimpleQueue[tuple[Spike, str | None] | None]()
        self.interruptions = queue.SimpleQueue[None]()  # unlike an Event, it is safe in a signal's handler
        self.in_pulse = threading.Lock()
        self.unit: int | None = None  # of the spike in hand
        self.is_halted = False  # no pulse may begin
        self.is_sending = False  # it has a spike whose pulse should go at once
        self.is_up = True
        self.is_stopped = False  # it is down because the rig is not acquiring
        self.may_be_high = False
        self.can_log = True
        self.rose_at = -math.inf
        self.checked_at = time.perf_counter()
        try:
            self._lower(FIRST_ANSWER_S, anew=True)
        except NotAcquiring as error:
            self.is_up = False
            self.is_stopped = True
            report("target down", f"{target.name} sends no pulses yet: {_why(error)}.")
        except OSError as error:
            target.close()
            raise OSError(f"The target {target.name} does not answer: {_why(error)}. {target.hint}") from None
        timers.has_fine_sleep()  # which takes a moment the first time
        self.thread = threading.Thread(target=self._run, name="nss-trigger", daemon=True)
        self.thread.start()

    def take(self, spike: Spike, refusal: str | None) -> None:
        """With a ``refusal``, the spike is only logged."""
        self.is_sending |= refusal is None and not self.in_pulse.locked()
        self.spikes.put((spike, refusal))

    def cut_if_disarmed(self) -> None:
        """End the pulse that is under way, if its unit may no longer trigger."""
        unit = self.unit
        if unit is not None and not self.is_armed(unit):
            self.interruptions.put(None)

    def halt(self) -> None:
        self.is_halted = True
        self.interruptions.put(None)

    def wait_until_low(self) -> None:
        """After ``halt``."""
        if self.in_pulse.acquire(timeout=2 * ANSWER_S):
            self.in_pulse.release()

    def end(self) -> None:
        """The line goes low, and the thread ends."""
        self.halt()
        self.spikes.put(None)

    def _run(self) -> None:
        try:
            while (item := self._next()) is not None:
                self.counts[self._handle(*item)] += 1
                self.is_sending &= not self.spikes.empty()
        finally:
            self.is_up = self.is_up and self._attempt(lambda: self._lower(ANSWER_S), quiet=True)
            is_low = self.is_up or self._attempt(lambda: self._lower(ANSWER_S, anew=True), quiet=True)
            if not is_low and (self.may_be_high or not self.is_stopped):
                message = f"Warning: {self.target.name} did not confirm that its line is low. Check the stimulator."
                self.report(message, message)
            self.target.close()

    def _next(self) -> tuple[Spike, str | None] | None:
        while True:
            retry_s = STOPPED_RETRY_S if self.is_stopped else RETRY_S
            due_s = self.checked_at + (ALIVE_S if self.is_up else retry_s) - time.perf_counter()
            if due_s > 0:
                with suppress(queue.Empty):
                    return self.spikes.get(timeout=due_s)
            if self.is_up:
                self.is_up = self._attempt(lambda: self.target.keep_alive(ANSWER_S))
            elif not self.spikes.empty():  # an attempt takes long, and the end of the run may be among them
                return self.spikes.get()
            elif self._attempt(lambda: self._lower(ANSWER_S, anew=True), quiet=True):
                self.is_up = True
                self.report("target back", f"{self.target.name} answers again, and its line is low.")

    def _handle(self, spike: Spike, refusal: str | None) -> str:
        """Returns the outcome. A pulse is logged before it is sent, so that none is ever sent without its row."""
        self.unit = spike.unit
        while not self.interruptions.empty():
            self.interruptions.get()
        if refusal is None and self._refusal(spike) is None:
            # Labels that come in a burst must not bring pulses closer together than their spikes were.
            timers.sleep_until(
                min(self.rose_at + self.timing.dead_s, spike.clock_s + self.timing.max_age_s), self.interruptions
            )
        refusal = refusal or self._refusal(spike)
        if refusal is None and time.perf_counter() < self.rose_at + self.timing.dead_s:
            refusal = outcomes.STALE
        row = self._row(spike, refusal or outcomes.SENT)
        offset = self.table.add([row]) if self.table else 0
        self.can_log = offset is not None
        if offset is None:
            self.report("not logged", "Warning: pulses are withheld, because they cannot be logged.")
            return refusal or outcomes.NOT_LOGGED
        if refusal:
            return refusal

        with self.in_pulse:
            outcome = self._refusal(spike) or self._pulse(spike)  # writing may have taken long
        if outcome != outcomes.SENT and self.table:
            self.table.amend(offset, (*row[:-1], outcome))
        return outcome

    def _row(self, spike: Spike, outcome: str) -> tuple[Any, ...]:
        age_ms = round(1e3 * (time.perf_counter() - spike.clock_s), 3)
        if outcome == outcomes.STALE:
            self.report(
                "stale trigger", f"Warning: a pulse was withheld, because its spike was too old: {age_ms:.0f} ms."
            )
        return spike.segment, spike.sample, spike.unit, self.target.name, age_ms, outcome

    def _refusal(self, spike: Spike) -> str | None:
        if self.is_halted:
            return outcomes.ENDED
        if not self.is_armed(spike.unit):
            return outcomes.DISARMED
        if not self.is_up:
            return outcomes.DOWN
        if time.perf_counter() - spike.clock_s > self.timing.max_age_s:
            return outcomes.STALE
        return None

    def _pulse(self, spike: Spike) -> str:
        self.may_be_high = True
        self.is_up = self._attempt(lambda: self.target.send(spike.unit, time.perf_counter() - spike.clock_s))
        self.is_sending = False
        if not self.is_up:
            return outcomes.DOWN
        self.rose_at = time.perf_counter()
        timers.sleep_until(self.rose_at + self.timing.pulse_s, self.interruptions)
        self.is_up = self._attempt(lambda: self._lower(ANSWER_S))
        return outcomes.SENT if self.is_up else outcomes.UNANSWERED

    def _lower(self, timeout_s: float, anew: bool = False) -> None:
        if anew:
            self.target.connect(timeout_s)
        self.target.send(None)
        self.target.confirm(timeout_s)
        self.may_be_high = False

    def _attempt(self, action: Callable[[], None], quiet: bool = False) -> bool:
        try:
            action()
        except OSError as error:
            self.is_stopped = isinstance(error, NotAcquiring)
            if not quiet:
                message = f"Warning: {self.target.name} failed: {_why(error)}. Triggers wait until it is back."
                self.report("target down", message)
            return False
        finally:
            self.checked_at = time.perf_counter()
        return True


def _why(error: OSError) -> str:
    return str(error.strerror or error).rstrip(".")
