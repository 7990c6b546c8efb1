"""Reads a source until it ends, and does the housekeeping between blocks."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Event

import numpy as np

from . import timers
from .session import Session
from .source import Chunk, Report, Source

WAIT_S = 0.1
CHECKPOINT_S = 1.0
GATHERED_S = 0.05  # blocks that are already waiting are sorted together, which is how a run catches up
BEHIND_S = 1.0
KEPT_SHARE = 0.25  # of the longest delay; a skip keeps the samples that are newer than this


@dataclass
class Status:
    """The last second, for the terminal and the page."""

    seconds: float = 0.0  # of signal, in all
    rates: dict[int, float] = field(default_factory=dict)  # Hz, by unit
    age_s: float = 0.0  # of the oldest spike that was published, or of the oldest sample that is waiting
    dropped: int = 0


@dataclass
class Loop:
    source: Source
    begin: Callable[[Chunk], Session]
    report: Report
    shows: Sequence[Callable[[Status], None]]
    stop: Event
    duration_s: float | None = None  # of signal
    idle_s: float | None = None  # without samples, once some have come
    save_every_s: float = 60.0

    def run(self) -> Session | None:
        self.session: Session | None = None
        self.status = Status()
        self.seen = (0.0, Counter[int]())
        self.next: Chunk | None = None  # that was read, and does not follow on from those before it
        self.heard = self.checked = self.saved = time.perf_counter()
        self.saved_s = 0.0  # of signal
        try:
            with timers.prompt():
                while self._step():
                    pass
        finally:
            gc.unfreeze()
            if self.session:
                self.session.close()
        return self.session

    def _step(self) -> bool:
        try:
            self._catch_up()
            block = self._gather()
        except EOFError:
            return False
        if block is not None:
            self._sort(block)
        if self.session:
            self.session.announcer.announce()
            self._save(self.session)
        if self.session and time.perf_counter() - self.checked > CHECKPOINT_S:
            self._keep_house(self.session)
        idle = (
            self.session
            and self.idle_s is not None
            and block is None
            and time.perf_counter() - self.heard > self.idle_s
        )
        return not (self.stop.is_set() or idle or self.status.seconds >= (self.duration_s or np.inf) - 1e-9)

    def _unread(self) -> int:
        return self.source.unread() + (len(self.next.samples) if self.next else 0)

    def _catch_up(self) -> None:
        """Skip to the present, if the run is too far behind. The session then finds a gap."""
        session = self.session
        if session is None or session.max_age_s == np.inf:
            return
        before = self._unread()
        if before > session.max_age_s * session.rate:
            self.next = self.next if self.next and self.next.edges else None
            self.source.skip(max(round(KEPT_SHARE * session.max_age_s * session.rate), 1))
            if self._unread() < before:
                self.report(
                    "skip", f"The run was {1e3 * before / session.rate:.0f} ms behind, and skipped to the present."
                )

    def _gather(self) -> Chunk | None:
        first = self.next or self.source.read(0)
        self.next = None
        if first is None:
            return self.source.read(WAIT_S)
        parts = [first.samples]
        edges = first.edges
        end = first.first + len(first.samples)
        while end - first.first < GATHERED_S * first.rate:
            try:
                block = self.source.read(0)
            except EOFError:  # the next read says so again
                break
            if block is None:
                break
            if (block.first, block.rate, block.samples.shape[1]) != (end, first.rate, first.samples.shape[1]):
                self.next = block
                break
            parts.append(block.samples)
            edges = edges + block.edges
            end = end + len(block.samples)
        return first._replace(samples=np.concatenate(parts), edges=edges) if len(parts) > 1 else first

    def _sort(self, block: Chunk) -> None:
        session = self.session
        if session is None:
            self.session = session = self.begin(block)
            session.unread = self._unread
            gc.freeze()  # or a full collection would look through every library's objects, for tens of milliseconds
        if self.duration_s is not None:
            block = block._replace(
                samples=block.samples[: round((self.duration_s - self.status.seconds) * session.rate) or 1]
            )
        session.take(block)
        self.heard = time.perf_counter()
        self.status.seconds += len(block.samples) / session.rate

    def _save(self, session: Session) -> None:
        """A run from no units also saves as soon as it has some; and while more are born, whenever it has doubled."""
        waited_s = time.perf_counter() - self.saved
        seconds = self.status.seconds
        is_growing = session.has_new_units and not session.began_with_units
        is_due = waited_s > self.save_every_s or (is_growing and seconds >= 2 * self.saved_s)
        if is_due and session.recorder.save_model(session.runner):
            self.saved = time.perf_counter()
            self.saved_s = max(seconds, CHECKPOINT_S)
            session.has_new_units = False

    def _keep_house(self, session: Session) -> None:
        """All that takes time is left to the recorder's thread."""
        self.checked = time.perf_counter()
        then, before = self.seen
        counts = session.counts.copy()
        status = self.status
        behind_s = self._unread() / session.rate
        status.dropped = session.dropped
        status.age_s = max(session.oldest_s, behind_s)
        session.oldest_s = 0.0

        def show() -> None:
            units = session.model.present_ids()
            span = max(status.seconds - then, 1e-3)
            status.rates = {unit: (counts[unit] - before[unit]) / span for unit in units}
            for display in self.shows:
                display(status)

        session.recorder.checkpoint(session.result)
        session.recorder.later("status", show)
        if behind_s > BEHIND_S:
            self.report("behind", f"The run is {behind_s:.1f} s behind. --max-delay-ms would skip to the present.")
        self.status = Status(status.seconds)
        self.seen = (status.seconds, counts)
