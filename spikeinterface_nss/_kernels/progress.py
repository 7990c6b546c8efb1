"""Tells the user that kernels are being compiled, and counts the time that this takes."""

import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import event

NOTICE = "nss: compiling for this computer, which takes some seconds. Later runs start at once."
_PACKAGE = __name__.partition(".")[0]


class _Listener(event.Listener):
    """It also pauses the collector, which would look through the compiler's many objects again and again."""

    def __init__(self) -> None:
        self.spent_s = 0.0
        self.first_time = threading.Lock()  # taken once the user has been told
        self.actions: list[Callable[[], None]] = []
        self._depth = 0  # of compilations within one of ours
        self._began = 0.0
        self._was_collecting = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self._depth and not module.startswith(_PACKAGE):
            return
        self._depth += 1
        if self._depth > 1:
            return
        self._began = time.monotonic()
        self._was_collecting = gc.isenabled()
        gc.disable()
        if self.first_time.acquire(blocking=False) and sys.stderr:
            print(NOTICE, file=sys.stderr, flush=True)
        while self.actions:
            self.actions.pop()()

    def on_end(self, happening: Any) -> None:
        if self._depth == 1:
            self.spent_s += time.monotonic() - self._began
            if self._was_collecting:
                gc.enable()
        self._depth = max(self._depth - 1, 0)


_listener = _Listener()
event.register("numba:compile", _listener)


def keep_quiet() -> None:
    """For a helper process, whose parent tells the user."""
    _listener.first_time.acquire(blocking=False)


@contextmanager
def on_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call ``action`` when a kernel is first found not to be in the cache."""
    _listener.actions.append(action)
    try:
        yield
    finally:
        with suppress(ValueError):
            _listener.actions.remove(action)


def compiling_s() -> float:
    """The time that this process has spent compiling kernels."""
    return _listener.spent_s
