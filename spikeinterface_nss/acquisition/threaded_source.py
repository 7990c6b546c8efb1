"""A source whose reads block, and so have a thread of their own."""

import queue
import threading
from collections.abc import Iterator

from .backlog import Backlog
from .source import Chunk

#: Beyond this many, samples are left with the rig.
MAX_QUEUED_CHUNKS = 64
#: The thread notices within this time that it is to stop.
WAIT_S = 0.1


class ThreadedSource(Backlog):
    """A subclass gives ``blocks``, which must notice ``stopped`` soon. An error that it raises ends the run."""

    names: list[str] | None = None

    def __init__(self) -> None:
        super().__init__()
        self.stopped = threading.Event()
        self.queue = queue.Queue[Chunk | Exception](MAX_QUEUED_CHUNKS)
        self.thread = threading.Thread(target=self._run, name="nss-source", daemon=True)

    def blocks(self) -> Iterator[Chunk]:
        raise NotImplementedError

    def receive(self, timeout_s: float) -> Chunk | None:
        if self.thread.ident is None:
            self.thread.start()
        if not timeout_s and self.queue.empty():
            return None
        try:
            item = self.queue.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if isinstance(item, Exception):
            raise item
        return item

    def close(self) -> None:
        self.stopped.set()
        if self.thread.ident is not None:
            self.thread.join(10 * WAIT_S)

    def _run(self) -> None:
        try:
            for block in self.blocks():
                self._put(block)
        except Exception as error:
            self._put(error)

    def _put(self, item: Chunk | Exception) -> None:
        while not self.stopped.is_set():
            try:
                return self.queue.put(item, timeout=WAIT_S)
            except queue.Full:
                continue
