"""What Windows does in its own way. Each function does the usual thing on other systems."""

import ctypes
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

#: A file that another program has open cannot be replaced. That is tried again for this long.
REPLACE_S = 5.0
RETRY_S = 0.02
BELOW_NORMAL_PRIORITY = 0x4000
IDLE_PRIORITY = 0x40
#: The console's window is closed, the user logs off, or the computer shuts down.
CLOSING_EVENTS = 2, 5, 6


def replace(source: Path, target: Path) -> None:
    """``os.replace``. A viewer, a virus scanner or a backup holds a file only for a moment."""
    deadline = time.monotonic() + REPLACE_S
    while True:
        try:
            return os.replace(source, target)
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(RETRY_S)


def command_line(words: Sequence[str]) -> str:
    """As a user would type them: in PowerShell or cmd, or else in a POSIX shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\=-]+", word) else _quoted(word) for word in words)


def _quoted(word: str) -> str:
    """PowerShell expands a $ between double quotes, and cmd knows no single ones."""
    if "$" in word or "`" in word:
        return "'" + word.replace("'", "''") + "'"
    return subprocess.list2cmdline([" " + word]).replace('" ', '"', 1)


def lower_priority(priority: int) -> None:
    """Of this process, on Windows alone."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetPriorityClass(ctypes.c_void_p(-1), priority)


def kill_with_children(pid: int) -> None:
    """On POSIX, the process must lead a group."""
    if sys.platform == "win32":
        with suppress(OSError):
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        with suppress(OSError):
            os.kill(pid, signal.SIGTERM)
    else:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


@contextmanager
def before_console_closes(action: Callable[[], None]) -> Iterator[None]:
    """The ``action`` runs on another thread. Windows ends the process when it returns, or after about 5 s."""
    if sys.platform == "win32":

        @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
        def handler(event: int) -> bool:
            if event in CLOSING_EVENTS:
                action()
            return event in CLOSING_EVENTS

        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
    else:
        yield
