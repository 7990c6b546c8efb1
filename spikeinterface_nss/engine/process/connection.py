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

from ...storage.serialiser import Allocator, Message, write_message
from .messages import GREETING, receive

#: By which the learner's priority is lowered.
NICENESS = 10
#: The first request comes while the labeller is busiest, so the writing thread leaves it the GIL for this long.
PAUSE_S = 0.003
#: With the usual 64 kB, a whole probe's block would take a thousand turns of each side.
PIPE_BYTES = 1 << 20
#: The interpreter starts afresh, and never imports the user's script, which so needs no ``__main__`` guard. Such keys
#: as Ctrl-C are for the sorter's process to act on. On Linux a priority is a thread's, so it is set before a library
#: starts any.
_PROGRAM = f"""
import json, os, signal, sys
for name in "SIGINT", "SIGQUIT", "SIGBREAK":
    if hasattr(signal, name):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
if hasattr(os, "nice"):
    os.nice({NICENESS})
sys.path[:] = json.loads(sys.argv[2])
from {__package__}.child import main
main(int(sys.argv[1]))
"""
#: glibc then keeps freed memory for the next block, where it would return it and fault it in again.
_HEAP_SETTINGS = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 30)}
_WINDOWS_FLAGS = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0)

#: Is called on the writing thread when its turn comes, and may give a message.
Request = Callable[[], Message | None]


class ChildConnection:
    def __init__(self) -> None:
        self.owner_pid = os.getpid()
        paths = [os.path.abspath(path) for path in sys.path]
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(self.owner_pid), json.dumps(paths)],
            bufsize=PIPE_BYTES >> 4,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_HEAP_SETTINGS | dict(os.environ),
            creationflags=_WINDOWS_FLAGS,
        )
        assert self.process.stdin and self.process.stdout
        self.to_child = self.process.stdin
        self.from_child = self.process.stdout
        _widen(self.to_child)
        _widen(self.from_child)
        self.is_greeted = False
        self.requests: SimpleQueue[Request | None] = SimpleQueue()
        Thread(target=self._write, name="nss-to-learner", daemon=True).start()

    def receive(self, allocator: Allocator) -> Message:
        """For one thread, which calls ``close`` after the EOFError."""
        while not self.is_greeted:
            line = self.from_child.readline()
            if not line:
                raise EOFError
            self.is_greeted = line.endswith(GREETING)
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


def _widen(pipe: IO[bytes]) -> None:
    with suppress(ImportError, AttributeError, OSError):  # only Linux can
        import fcntl

        fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, PIPE_BYTES)
