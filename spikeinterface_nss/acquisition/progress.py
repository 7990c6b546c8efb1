"""Publishes what a decoder needs beside the spikes: how far they are complete, what was left out, and TTL edges."""

from collections.abc import Iterable, Sequence
from typing import Any

from .publisher import Publisher
from .source import Edge

#: The clock is published whenever the labels pass a multiple of this much signal.
CLOCK_S = 0.01
#: These messages are of no unit.
NO_UNIT = -1


class ProgressPublisher:
    """Samples are the rig's numbers."""

    def __init__(self, publisher: Publisher, rate: float) -> None:
        self.publisher = publisher
        self.step = CLOCK_S * rate
        self.last = (-1, 0.0)  # the segment and the step of the last clock
        self.gaps: dict[Any, list[list[int]]] = {}  # by group, since then

    def send_edges(self, segment: int, edges: Iterable[Edge]) -> None:
        for sample, device, line, state in edges:
            self._send("ttl", segment, sample, device=device, line=line, state=state)

    def send_gap(self, segment: int, start: int, stop: int, groups: Sequence[Any] | None = None) -> None:
        """Of these groups, or of all."""
        self._send("gap", segment, start, stop=stop, groups=groups)

    def note_gap(self, group: Any, start: int, stop: int) -> None:
        """It is sent before the next clock."""
        spans = self.gaps.setdefault(group, [])
        if spans and start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], stop)
        else:
            spans.append([start, stop])

    def advance(self, segment: int, complete: int, is_last: bool = False) -> None:
        """Every spike before the sample ``complete`` has been published."""
        place = segment, complete // self.step
        if place <= self.last and not is_last:
            return
        self.last = place
        groups_of: dict[tuple[int, int], list[Any]] = {}
        for group, spans in self.gaps.items():
            for start, stop in spans:
                groups_of.setdefault((start, stop), []).append(group)
        self.gaps = {}
        for (start, stop), groups in sorted(groups_of.items()):
            self.send_gap(segment, start, stop, groups)
        self._send("clock", segment, complete)

    def _send(self, subject: str, segment: int, sample: int, **fields: Any) -> None:
        self.publisher.send(subject, NO_UNIT, segment=segment, sample_index=sample, **fields)
