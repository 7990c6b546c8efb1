"""Receives the learner's large arrays into the memory of earlier ones.

A whole probe's lesson has over 100 MB. Faulting that in afresh, and giving it back, takes the system five times as long
as the copy does, in steps of milliseconds during which no label gets that core.
"""

import math
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._kernels import LANES, Array, zeros

LARGE_BYTES = 1 << 22  # the allocator reuses smaller pieces by itself
KEPT, GROWTH = 12, 1.5  # free pieces; and the room in each for a later bank with more units, which is free until used
ALIGNMENT = 4 * LANES


def fresh(shape: Sequence[int], dtype: Any) -> Array:
    return zeros(*shape, make=np.empty) if dtype == "<f4" else np.empty(shape, dtype)


class Recycler:
    """For one thread, though its arrays may end on any."""

    def __init__(self) -> None:
        self._free, self._returned = list[Array](), deque[Array](maxlen=KEPT)

    def empty(self, shape: Sequence[int], dtype: Any) -> Array:
        """Its memory is used again once no view of it is left."""
        if (size := math.prod(shape) * np.dtype(dtype).itemsize) < LARGE_BYTES:
            return fresh(shape, dtype)
        piece = self._piece(size + ALIGNMENT)
        start = -piece.ctypes.data % ALIGNMENT
        # NumPy follows no buffer to its owner, so every view refers to this array and not to the piece.
        whole = np.frombuffer(piece[start : start + size].data, np.uint8)
        weakref.finalize(whole, self._returned.append, piece)
        return whole.view(dtype).reshape(shape)

    def stock_up(self, sizes: Iterable[int]) -> None:
        """Fault in the memory for arrays of so many bytes. This may be called on another thread."""
        for size in (size for size in sizes if size >= LARGE_BYTES):
            piece = np.empty(round(GROWTH * size), np.uint8)
            piece[:size] = 0
            self._returned.append(piece)

    def _piece(self, size: int) -> Array:
        while self._returned:
            self._free = [*self._free, self._returned.popleft()][-KEPT:]
        fitting = [(len(piece), index) for index, piece in enumerate(self._free) if size <= len(piece) <= 3 * size]
        return self._free.pop(min(fitting)[1]) if fitting else np.empty(round(GROWTH * size), np.uint8)
