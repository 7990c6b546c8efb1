"""A file in which the first pass leaves what the second needs, so that memory does not grow with time."""

import os
import tempfile
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Array


class SpoolEntry(NamedTuple):
    """Where some arrays lie in the file, and their shapes and types."""

    offset: int
    layouts: list[tuple[tuple[int, ...], np.dtype]]


class Spool:
    """All groups share one. Without a ``path`` it has no name, and goes when it is closed."""

    def __init__(self, path: Path | None = None, kept_bytes: int = 0) -> None:
        self.file: Any = open(path, "a+b") if path else tempfile.TemporaryFile()  # noqa: SIM115
        self.lock = threading.Lock()
        if self.file.seek(0, os.SEEK_END) < kept_bytes:
            self.file.close()
            raise ValueError(f"{path} has been cut short, so this sort cannot be resumed. Start it anew.")
        self.file.truncate(kept_bytes)

    def sync(self) -> int:
        """Returns its size, once all of it is on the disk."""
        self.file.flush()
        os.fsync(self.file.fileno())
        return self.file.seek(0, os.SEEK_END)

    def put(self, arrays: Iterable[Array]) -> SpoolEntry:
        with self.lock:
            entry = SpoolEntry(self.file.seek(0, os.SEEK_END), [])
            for array in arrays:
                self.file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
                entry.layouts.append((array.shape, array.dtype))
        return entry

    def get(self, entry: SpoolEntry) -> list[Array]:
        arrays = [np.empty(*layout) for layout in entry.layouts]
        with self.lock:
            self.file.seek(entry.offset)
            for array in arrays:
                self.file.readinto(array.reshape(-1).view(np.uint8).data)
        return arrays

    def close(self) -> None:
        self.file.close()
