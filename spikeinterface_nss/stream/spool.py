"""A nameless file in which the first look leaves what the second needs, so that memory does not grow with time."""

import os
import tempfile
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._simd import Array


class Receipt(NamedTuple):
    offset: int
    layouts: list[tuple[tuple[int, ...], np.dtype]]


class Spool:
    """All groups share one. It lies in ``folder``, or with the system's temporary files, and goes when it is closed."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self.file, self.lock = tempfile.TemporaryFile(dir=folder), threading.Lock()  # noqa: SIM115

    def put(self, arrays: Iterable[Array]) -> Receipt:
        with self.lock:
            receipt = Receipt(self.file.seek(0, os.SEEK_END), [])
            for array in arrays:
                self.file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
                receipt.layouts.append((array.shape, array.dtype))
        return receipt

    def get(self, receipt: Receipt) -> list[Array]:
        arrays = [np.empty(*layout) for layout in receipt.layouts]
        with self.lock:
            self.file.seek(receipt.offset)
            for array in arrays:
                self.file.readinto(array.reshape(-1).view(np.uint8).data)
        return arrays

    def close(self) -> None:
        self.file.close()
