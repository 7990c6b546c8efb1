"""One process that runs ``child.main``, and the thread that writes to it."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

from ..._processes import await_greeting, start_helper
from ...storage.serialiser import Allocator, Message, write_message
from .messages import receive

#: By which the learner's priority is lowered.
NICENESS = 10
#: The first request comes while the labeller is busiest, so the writing thread leaves it the GIL for this long.
PAUSE_S = 0.003

#: Is called on the writing thread when its turn comes, and may give a message.
Request = Callable[[], Message | None]


class ChildConnection:
    def __init__(self) -> None:
        self.owner_pid = os.getpid()
        self.process = start_helper(f"{__package__}.child", niceness=NICENESS)
        assert self.process.stdin and self.process.stdout
        self.to_child = self.process.stdin
        self.from_child = self.process.stdout
        self.is_greeted = False
        self.requests: SimpleQueue[Request | None] = SimpleQueue()
        Thread(target=self._write, name="nss-to-learner", daemon=True).start()

    def receive(self, allocator: Allocator) -> Message:
        """For one thread, which calls ``close`` after the EOFError."""
        if not self.is_greeted:
            await_greeting(self.from_child)
            self.is_greeted = True
        return receive(self.from_child, allocator)

    def kill(self) -> None:
        if os.getpid() == self.owner_pid:  # and not a fork of it
            self.process.kill()

    def close(self) -> int:
        """Returns the exit code."""
        self.kill()
        self.requests.put(None)
        self.from_child.close()
        return self.process.wait()

    def _next_request(self) -> Request | None:
        was_idle = self.requests.empty()
        request = self.requests.get()
        if was_idle:
            time.sleep(PAUSE_S)
        return request

    def _write(self) -> None:
        try:
            with suppress(OSError), self.to_child:
                for request in iter(self._next_request, None):
                    message = request()
                    if message:
                        write_message(self.to_child, *message)
        finally:
            self.kill()
