"""A file in which the first pass leaves what the second needs, so that memory does not grow with time."""

import os
import tempfile
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import Array

#: The file of a stopped sort is checked in pieces of this size.
CHECKED_BYTES = 1 << 24


class SpoolEntry(NamedTuple):
    """Where some arrays lie in the file, and their shapes and types."""

    offset: int
    layouts: list[tuple[tuple[int, ...], np.dtype]]


class SpoolEnd(NamedTuple):
    """How much the file holds, and its CRC-32."""

    size: int = 0
    checksum: int = 0


class Spool:
    """All groups share one. Without a ``path`` it has no name, and goes when it is closed."""

    def __init__(self, path: Path | None, kept: SpoolEnd) -> None:
        self.file: Any = open(path, "a+b") if path else tempfile.TemporaryFile()  # noqa: SIM115
        self.lock = threading.Lock()
        self.checksum = 0
        self.file.seek(0)
        for offset in range(0, kept.size, CHECKED_BYTES):
            self.checksum = zlib.crc32(self.file.read(min(CHECKED_BYTES, kept.size - offset)), self.checksum)
        if SpoolEnd(self.file.tell(), self.checksum) != kept:
            self.file.close()
            raise ValueError(f"{path} is damaged or cut short, so this sort cannot be resumed. Start it anew.")
        self.file.truncate(kept.size)

    def sync(self) -> SpoolEnd:
        """Returns once all of it is on the disk."""
        self.file.flush()
        os.fsync(self.file.fileno())
        return SpoolEnd(self.file.seek(0, os.SEEK_END), self.checksum)

    def put(self, arrays: Iterable[Array]) -> SpoolEntry:
        with self.lock:
            entry = SpoolEntry(self.file.seek(0, os.SEEK_END), [])
            for array in arrays:
                data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
                self.file.write(data)
                self.checksum = zlib.crc32(data, self.checksum)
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
