"""One process that runs ``child.main``, and the thread that writes to it."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import IO

from .messages import GREETING, Message, receive, send
from .recycling import Recycler

NICENESS = 10
#: The first order comes while the labeller is busiest, so the writing thread leaves it the GIL for this long.
PAUSE_S = 0.003
PIPE_BYTES = 1 << 20  # with the usual 64 kB, a whole probe's block takes a thousand turns of each side
#: The interpreter starts afresh, and never imports the user's script, which so needs no ``__main__`` guard. Ctrl-C is
#: for the sorter's process to act on. On Linux a priority is a thread's, so it is set before a library starts any.
_PROGRAM = f"""
import json, os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
hasattr(os, "nice") and os.nice({NICENESS})
sys.path[:] = json.loads(sys.argv[2])
from {__package__}.child import main
main(int(sys.argv[1]))
"""
#: glibc then keeps freed memory for the next block, where it would return it and fault it in again.
_HEAP = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 30)}
_FLAGS = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0)

#: Is called when its turn comes, on the writing thread, and may give a message.
Order = Callable[[], Message | None]


class Link:
    def __init__(self) -> None:
        self.owner, paths = os.getpid(), [os.path.abspath(path) for path in sys.path]
        command = [sys.executable, "-c", _PROGRAM, str(self.owner), json.dumps(paths)]
        self.process = subprocess.Popen(
            command,
            PIPE_BYTES >> 4,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_HEAP | dict(os.environ),
            creationflags=_FLAGS,
        )
        assert self.process.stdin and self.process.stdout
        self.input, self.output, self.greeted = self.process.stdin, self.process.stdout, False
        for pipe in self.input, self.output:
            _widen(pipe)
        self.orders: SimpleQueue[Order | None] = SimpleQueue()
        Thread(target=self._write, name="nss-to-learner", daemon=True).start()

    def receive(self, memory: Recycler) -> Message:
        """For one thread, which calls ``close`` after the EOFError."""
        while not self.greeted:
            if not (line := self.output.readline()):
                raise EOFError
            self.greeted = line.endswith(GREETING)
        return receive(self.output, memory)

    def kill(self) -> None:
        if os.getpid() == self.owner:  # and not a fork of it
            self.process.kill()

    def close(self) -> int:
        """Returns the exit code."""
        self.kill()
        self.orders.put(None)
        self.output.close()
        return self.process.wait()

    def _next(self) -> Order | None:
        was_idle, order = self.orders.empty(), self.orders.get()
        if was_idle:
            time.sleep(PAUSE_S)
        return order

    def _write(self) -> None:
        try:
            with suppress(OSError), self.input:
                while order := self._next():
                    if message := order():
                        send(self.input, *message)
        finally:
            self.kill()


def _widen(pipe: IO[bytes]) -> None:
    with suppress(ImportError, AttributeError, OSError):  # only Linux can
        import fcntl

        fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, PIPE_BYTES)
