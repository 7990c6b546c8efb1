"""Takes a socket's blocks as soon as they come, because only then is it known how far behind a run is."""

import time
from collections import deque

from .source import Chunk

MAX_BYTES = 256 << 20  # beyond this, blocks are left with the sender
MAX_EDGES = 10_000  # that are kept of the blocks in one skip
MAX_ROUNDS = 16  # of filling and emptying, in one skip; a sender that is still ahead then is no rig


class Backlog:
    """The part of a Source that knows what is waiting. Positions count samples from the start, lost ones too."""

    def __init__(self) -> None:
        self.waiting: deque[tuple[Chunk, int]] = deque()  # each with the position of its end
        self.bytes = self.received = self.taken = 0
        self.last: Chunk | None = None
        self.emptied = time.perf_counter(), 0  # when the socket last had nothing more, and the position then

    def receive(self, timeout_s: float) -> Chunk | None:
        raise NotImplementedError

    def read(self, timeout_s: float) -> Chunk | None:
        return self._pop() if self.waiting or self._pull(timeout_s) else None

    def unread(self) -> int:
        if self._fill() or self.last is None:
            return self.received - self.taken
        then, position = self.emptied  # what lies with the sender is judged by the clock
        return max(self.received, position + round((time.perf_counter() - then) * self.last.rate)) - self.taken

    def skip(self, kept: int) -> None:
        for _ in range(MAX_ROUNDS):
            is_all = self._fill()
            while len(self.waiting) > 1 and self.received - self.waiting[0][1] + len(self.waiting[0][0].samples) > kept:
                edges = self._pop().edges
                if edges:  # the lines' levels must not be lost with the samples
                    block, end = self.waiting[0]
                    self.waiting[0] = block._replace(edges=edges[-MAX_EDGES:] + block.edges), end
            if is_all:
                return

    def _fill(self) -> bool:
        """Returns whether that was all."""
        while self.bytes < MAX_BYTES:
            if not self._pull(0):
                return True
        return False

    def _pull(self, timeout_s: float) -> bool:
        block = self.receive(timeout_s)
        if block is None:
            self.emptied = time.perf_counter(), self.received
            return False
        lost = max(block.first - self.last.first - len(self.last.samples), 0) if self.last else 0
        self.last = block
        self.received = self.received + lost + len(block.samples)
        self.waiting.append((block, self.received))
        self.bytes += _size(block)
        return True

    def _pop(self) -> Chunk:
        block, self.taken = self.waiting.popleft()
        self.bytes -= _size(block)
        return block


def _size(block: Chunk) -> int:
    return block.samples.nbytes + 1000  # with its Python objects
