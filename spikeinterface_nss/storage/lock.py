"""Keeps two processes from working in one sorter folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

LOCK_FILE = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lets go when the process ends, however it ends. One thread may take the lock twice."""
    lock = FileLock(folder.resolve() / LOCK_FILE, timeout=0, is_singleton=True)
    try:
        lock.acquire()
    except Timeout:
        raise BlockingIOError(f"Another process is at work in {folder}. Wait for it, or stop it.") from None
    except NotImplementedError:  # some network file systems have no locks
        pass
    try:
        yield
    finally:
        if lock.lock_counter <= 1:
            with suppress(OSError):  # while it is held, so that nobody holds a file that is gone
                (folder / LOCK_FILE).unlink()
        lock.release()
