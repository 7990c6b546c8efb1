"""A file in which the first pass leaves what the second needs, so that memory does not grow with time."""

import os
import tempfile
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd
from zlib_ng import zlib_ng

from ..._kernels import Array

#: The file of a stopped sort is checked in pieces of this size.
CHECKED_BYTES = 1 << 24
#: Features are mostly noise of a few steps, which the quickest compression packs as tightly as any.
_CODEC = Zstd(level=1)


class Packed(NamedTuple):
    """Some arrays, compressed."""

    pieces: list[Array]  # of bytes
    layouts: list[tuple[tuple[int, ...], np.dtype]]  # the shape and type of each

    @classmethod
    def of(cls, arrays: Iterable[Array]) -> "Packed":
        packed = cls([], [])
        for array in arrays:
            data = _CODEC.encode(np.ascontiguousarray(array).reshape(-1).view(np.uint8)) if array.size else b""
            packed.pieces.append(np.frombuffer(data, np.uint8))
            packed.layouts.append((array.shape, array.dtype))
        return packed


class SpoolEntry(NamedTuple):
    """Where some arrays lie in the file, and their shapes and types."""

    offset: int
    sizes: list[int]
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
            self.checksum = zlib_ng.crc32(self.file.read(min(CHECKED_BYTES, kept.size - offset)), self.checksum)
        if SpoolEnd(self.file.tell(), self.checksum) != kept:
            self.file.close()
            raise ValueError(f"{path} is damaged or cut short, so this sort cannot be resumed. Start it anew.")
        self.file.truncate(kept.size)

    def sync(self) -> SpoolEnd:
        """Returns once all of it is on the disk."""
        self.file.flush()
        os.fsync(self.file.fileno())
        return SpoolEnd(self.file.seek(0, os.SEEK_END), self.checksum)

    def put(self, packed: Packed) -> SpoolEntry:
        with self.lock:
            offset = self.file.seek(0, os.SEEK_END)
            for piece in packed.pieces:
                self.file.write(piece.data)
                self.checksum = zlib_ng.crc32(piece.data, self.checksum)
        return SpoolEntry(offset, [len(piece) for piece in packed.pieces], packed.layouts)

    def get(self, entry: SpoolEntry) -> list[Array]:
        with self.lock:
            self.file.seek(entry.offset)
            pieces = [self.file.read(size) for size in entry.sizes]
        arrays = [np.empty(*layout) for layout in entry.layouts]
        for piece, array in zip(pieces, arrays):
            if piece:
                _CODEC.decode(piece, array.reshape(-1).view(np.uint8))
        return arrays

    def close(self) -> None:
        self.file.close()
