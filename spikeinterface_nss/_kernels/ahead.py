"""Compiles kernels on the other cores, into Numba's cache, before they are called.

``kernels.json`` lists the kernels in the order of their first use, with their arguments' types and what needs them. It
only saves time: a kernel that it lacks is compiled when it is called.
"""

import json
import os
import subprocess
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._processes import become_helper, num_cores, start_helper
from .progress import keep_quiet, on_compiling
from .signatures import find, type_of

LIST_FILE = Path(__file__).with_name("kernels.json")
#: What a kernel may be needed for.
USES = ("offline bundle", "offline probe", "live bundle", "live probe")
#: Each helper holds a whole compiler in memory, and the slowest kernel sets a floor on the time.
MAX_HELPERS = 7
#: By which a helper's priority is lowered.
NICENESS = 5
#: A helper's exit code, if it has passed over a kernel.
SOME_FAILED = 3


def listed_kernels() -> list[dict[str, Any]]:
    return json.loads(LIST_FILE.read_bytes())


@contextmanager
def compiling_ahead(uses: Collection[str]) -> Iterator[None]:
    """If this process has to compile, helpers start on the kernels that it will need last."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        # Two processes must not cache different forms of one kernel at once: Numba may give them the same file.
        kernels = [kernel for kernel in listed_kernels() if len(kernel["signatures"]) == 1]
        names = [kernel["name"] for kernel in kernels if set(uses) & set(kernel["uses"])]
        with suppress(OSError):
            _start_helpers(names[::-1], min(num_cores() - 1, MAX_HELPERS), helpers)

    with _ending(helpers), on_compiling(start):
        yield


def compile_all() -> None:
    """All listed kernels, on all cores."""
    helpers: list[subprocess.Popen[bytes]] = []
    with _ending(helpers):
        _start_helpers([kernel["name"] for kernel in listed_kernels()], min(num_cores(), MAX_HELPERS), helpers)
        codes = [helper.wait() for helper in helpers]
    if SOME_FAILED in codes:
        raise OSError("Some kernels could not be compiled ahead. A sort compiles those that it needs, or says why not.")
    if any(codes):
        raise OSError(f"A process that was compiling ended with code {max(codes, key=abs)}.")


def _start_helpers(names: list[str], count: int, helpers: list["subprocess.Popen[bytes]"]) -> None:
    for index in range(min(count, len(names))):
        helpers.append(start_helper(__name__, *names[index::count], niceness=NICENESS))


@contextmanager
def _ending(helpers: list["subprocess.Popen[bytes]"]) -> Iterator[None]:
    try:
        yield
    finally:
        for helper in helpers:
            with helper:
                helper.kill()


def main(parent_pid: int, *names: str) -> None:
    """A helper."""
    become_helper(parent_pid)
    keep_quiet()
    signatures = {kernel["name"]: kernel["signatures"] for kernel in listed_kernels()}
    code = 0
    for name in names:
        for signature in signatures[name]:
            try:
                find(name).compile(tuple(type_of(item) for item in signature))
            except Exception:  # the list is out of date, or the cache cannot be written
                code = SOME_FAILED
    os._exit(code)
