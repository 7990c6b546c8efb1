"""Sources on disk: a binary file that is still growing, and a finished recording replayed at its own pace."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._kernels import Array
from .source import Chunk, Edge

POLL_S = 1e-3
NUMBERS_LAG_S = 2.0  # sample numbers that are later than this, in signal or by the clock, are not waited for
#: Numbers that break more often than this are no clock.
MAX_BREAKS = 8
#: That is, in this many samples.
BREAKS_SPAN_SAMPLES = 8000
READ_VALUES = 1 << 18


class GrowingFile:
    """Interleaved int16 frames, from the start of the file. A block ends where the rig's sample numbers break."""

    names = None

    def __init__(
        self, path: Path, rate: float, width: int, numbers: Callable[[], Array], is_finished: Callable[[int], bool]
    ) -> None:
        """``numbers`` gives the rig's sample numbers, as far as they have been written; or only the first."""
        self.file = open(path, "rb", buffering=0)  # noqa: SIM115
        self.rate = rate
        self.width = width
        self.read_numbers = numbers
        self.numbers = np.zeros(0, np.int64)
        self.is_finished = is_finished
        self.position = self.shift = 0  # the next frame; and from that to the rig's number
        self.unnumbered_since = np.inf

    def read(self, timeout_s: float) -> Chunk | None:
        frame = 2 * self.width
        deadline = time.perf_counter() + timeout_s
        while not (count := self._numbered(min(self.unread(), max(1, READ_VALUES // self.width)))):
            if time.perf_counter() >= deadline:
                if timeout_s and not self.unread() and self.is_finished(self._size()):
                    raise EOFError
                return None
            time.sleep(POLL_S)
        self.file.seek(self.position * frame)
        samples = np.frombuffer(self.file.read(count * frame), "<i2").reshape(-1, self.width)
        self.position += len(samples)
        return Chunk(samples, self.position - len(samples) + self.shift, self.rate)

    def unread(self) -> int:
        return max(self._size() // (2 * self.width) - self.position, 0)

    def skip(self, kept: int) -> None:
        self.position += max(self.unread() - kept, 0)

    def _size(self) -> int:
        return os.fstat(self.file.fileno()).st_size

    def _numbered(self, count: int) -> int:
        """How many of the next ``count`` frames are known to run on from ``position`` + ``shift``, which this sets."""
        if not count:
            return 0
        if len(self.numbers) != 1 and len(self.numbers) < self.position + count:
            self.numbers = self.read_numbers()
        if len(self.numbers):
            known = min(self.position, len(self.numbers) - 1)
            self.shift = int(self.numbers[known]) - known
        if len(self.numbers) == 1:
            return count
        numbers = self.numbers[self.position : self.position + count]
        if len(numbers):
            self.unnumbered_since = np.inf
            breaks = np.flatnonzero(np.diff(numbers) != 1)
            if not len(breaks):
                return len(numbers)
            if np.count_nonzero(np.diff(self.numbers[self.position :][:BREAKS_SPAN_SAMPLES]) != 1) <= MAX_BREAKS:
                return int(breaks[0]) + 1
            self.numbers = np.array([self.shift], np.int64)
            return count
        self.unnumbered_since = min(self.unnumbered_since, time.perf_counter())
        return count * (max(time.perf_counter() - self.unnumbered_since, self.unread() / self.rate) > NUMBERS_LAG_S)

    def close(self) -> None:
        self.file.close()


class Replay:
    """Each block becomes ready when its last sample would have been recorded."""

    names = None

    def __init__(self, recording: Any, block_s: float, speed: float, edges: Array) -> None:
        """``edges`` are those of its TTL lines, in order."""
        self.due = 0.0
        self.pace = speed * recording.sampling_frequency  # samples a second
        self.size = max(1, round(block_s * recording.sampling_frequency))
        self.blocks = self._blocks(recording, self.size, edges)
        self.left = recording.get_total_samples()
        self.next: Chunk | None = None
        self.skipped: tuple[Edge, ...] = ()  # the edges of blocks that were let go

    def read(self, timeout_s: float) -> Chunk | None:
        if self.next is None:
            block = next(self.blocks, None)
            if block is None:
                raise EOFError
            self.next = block
            self.due = (self.due or time.perf_counter()) + len(block.samples) / self.pace
        wait = self.due - time.perf_counter()
        if wait > 0:
            time.sleep(min(wait, timeout_s))
        if wait > timeout_s:
            return None
        block = self.next
        self.next = None
        self.left -= len(block.samples)
        if self.skipped:
            block = block._replace(edges=self.skipped + block.edges)
            self.skipped = ()
        return block

    def unread(self) -> int:
        due = (time.perf_counter() - self.due) * self.pace + (len(self.next.samples) if self.next else 0)
        return min(max(int(due), 0) // self.size * self.size, self.left) if self.due else 0

    def skip(self, kept: int) -> None:
        for _ in range((self.unread() - max(kept, self.size)) // self.size):
            block = self.read(0)
            self.skipped = block.edges if block else self.skipped

    def close(self) -> None:
        """The recording belongs to the caller."""

    @staticmethod
    def _blocks(recording: Any, size: int, edges: Array) -> Iterator[Chunk]:
        rate = recording.sampling_frequency
        step = size * max(1, READ_VALUES // 8 // recording.get_num_channels() // size)
        for segment in range(recording.get_num_segments()):
            length = recording.get_num_samples(segment)
            start_s = float(recording.get_start_time(segment))
            own = edges[edges["segment_index"] == segment]
            waiting = deque(Edge(*row[1:]) for row in own.tolist())
            for start in range(0, length, step):
                traces = recording.get_traces(segment, start, min(start + step, length))
                for offset in range(0, len(traces), size):
                    due = []
                    while waiting and waiting[0].sample_index < start + offset + size:
                        due.append(waiting.popleft())
                    time_s = start_s + (start + offset) / rate
                    yield Chunk(traces[offset : offset + size], start + offset, rate, (*due,), time_s)
