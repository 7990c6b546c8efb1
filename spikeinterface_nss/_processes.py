"""Starts the package's helper processes, and sets them up from within."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from threading import Thread
from typing import IO, Any

#: With the usual 64 kB, a whole probe's block would take a thousand turns of each side.
PIPE_BYTES = 1 << 20
#: A helper looks this often whether its parent still lives.
PARENT_CHECK_S = 0.1
#: A helper's first words, after whatever its interpreter prints as it starts.
GREETING = b"nss helper\n"
#: The interpreter starts afresh, and never imports the user's script, which so needs no ``__main__`` guard. Such keys
#: as Ctrl-C are for the sorter's process to act on. On Linux a priority is a thread's, so it is set before a library
#: starts any.
_PROGRAM = """
import json, os, signal, sys
for name in "SIGINT", "SIGQUIT", "SIGBREAK":
    if hasattr(signal, name):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
if hasattr(os, "nice"):
    os.nice({niceness})
sys.path[:] = json.loads(sys.argv[2])
from {module} import main
main(int(sys.argv[1]), *sys.argv[3:])
"""
#: glibc then keeps freed memory for the next block, where it would return it and fault it in again.
_HEAP_SETTINGS = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 30)}


def num_cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_helper(module: str, *arguments: str, niceness: int = 0) -> "subprocess.Popen[bytes]":
    """It runs ``main(parent_pid, *arguments)`` of the module, with a pipe in each direction."""
    paths = [os.path.abspath(path) for path in sys.path]
    program = _PROGRAM.format(module=module, niceness=niceness)
    flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    if niceness:
        flags |= getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)
    process = subprocess.Popen(
        [sys.executable, "-c", program, str(os.getpid()), json.dumps(paths), *arguments],
        bufsize=PIPE_BYTES >> 4,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_HEAP_SETTINGS | dict(os.environ),
        creationflags=flags,
    )
    _widen(process.stdin)
    _widen(process.stdout)
    return process


def await_greeting(from_helper: IO[bytes]) -> None:
    """Raises EOFError if the helper ends first."""
    while not (line := from_helper.readline()).endswith(GREETING):
        if not line:
            raise EOFError


def become_helper(parent_pid: int) -> IO[bytes]:
    """From now on this process ends with its parent. Returns the pipe to the parent."""
    output = os.fdopen(os.dup(sys.stdout.fileno()), "wb", 1 << 16)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # a stray print would garble the messages
    if os.name == "posix":
        Thread(target=_exit_with_parent, args=[parent_pid], daemon=True).start()
    output.write(GREETING)
    return output


def _exit_with_parent(parent_pid: int) -> None:
    """The pipe closes when the parent ends, unless a fork of the parent still holds it."""
    while os.getppid() == parent_pid:
        time.sleep(PARENT_CHECK_S)
    os._exit(0)


def _widen(pipe: Any) -> None:
    with suppress(ImportError, AttributeError, OSError):  # only Linux can
        import fcntl

        fcntl.fcntl(pipe.fileno(), fcntl.F_SETPIPE_SZ, PIPE_BYTES)
