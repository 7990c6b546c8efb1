"""The digital inputs of an NI card or a OneBox. They have a clock of their own, which SpikeGLX maps to the probe's."""

import time

from ..source import Edge
from ..ttl import Words
from .connection import CommandConnection, Refused
from .streams import StreamInfo, count_of

#: The map from one stream's samples to another's is asked for this often.
MAP_S = 1.0
#: The digital lines are fetched this often, unless one of them blanks the signal.
POLL_S = 0.05
WAIT_S = 0.02  # that a block may then be held back, until the card has caught up with the probe
FETCH_S = 1.0


class Inputs:
    def __init__(self, own: StreamInfo, probe: StreamInfo, blanks: bool) -> None:
        self.own = own
        self.probe = probe
        self.blanks = blanks
        self.words = [Words(16 * index, own.name) for index in range(len(own.words))]
        self.begin()

    def begin(self) -> None:
        """With a new run."""
        self.next: int | None = None
        self.waiting = list[Edge]()
        self.mapped_at = -MAP_S
        self.polled_at = 0.0
        self.offset = 0.0

    def edges(self, link: CommandConnection, start: int, end: int) -> tuple[Edge, ...]:
        """Those before the probe's sample ``end`` that have not been given yet, in the probe's samples."""
        now = time.perf_counter()
        scale = self.probe.rate / self.own.rate
        if now - self.mapped_at > MAP_S:
            try:
                there = link.numbers(f"MAPSAMPLE {self.own.address} {start} {self.probe.address}")[0]
            except Refused:  # then the two presents have to do
                there = max(count_of(link, self.own) - (count_of(link, self.probe) - start) / scale, 0)
            self.mapped_at = now
            self.offset = start - there * scale
            self.next = int(there) if self.next is None else self.next
        assert self.next is not None
        while (self.blanks or now - self.polled_at > POLL_S) and self.next * scale + self.offset < end:
            self.polled_at = now
            count = count_of(link, self.own)
            if count > self.next:
                self._fetch(link, count, scale)
            elif self.blanks:
                time.sleep(WAIT_S / 40)
            if time.perf_counter() > now + WAIT_S:
                break
        due = tuple(edge for edge in self.waiting if edge.sample_index < end)
        self.waiting = self.waiting[len(due) :]
        return due

    def _fetch(self, link: CommandConnection, count: int, scale: float) -> None:
        subset = "".join(f"{word}#" for word in self.own.words)
        most = min(round(FETCH_S * self.own.rate), 1 << 20)
        try:
            samples, first = link.fetch(self.own.address, self.next or 0, most, subset, len(self.words))
        except Refused as refusal:
            if "too late" not in str(refusal).lower():
                raise
            self.next = count
            return
        found = [
            edge for words, column in zip(self.words, samples.view("<u2").T) for edge in words.edges(column, first)
        ]
        self.waiting += [e._replace(sample_index=round(e.sample_index * scale + self.offset)) for e in sorted(found)]
        self.next = first + len(samples)
