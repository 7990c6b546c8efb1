"""Receives the learner's large arrays into the memory of earlier ones.

A whole probe's update has over 100 MB. Faulting that in afresh, and giving it back, takes the system five times as long
as the copy does, in steps of milliseconds during which no label gets that core.
"""

import math
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._kernels import LANES, Array, empty

#: The allocator reuses smaller pieces by itself.
MIN_BYTES = 1 << 22
#: This many free pieces are kept, which is a few banks' worth.
MAX_FREE = 12
#: A piece is larger than needed by this factor, for a later bank with more units. That costs nothing until it is used.
GROWTH_FACTOR = 1.5
ALIGNMENT_BYTES = 4 * LANES


def allocate(shape: Sequence[int], dtype: Any) -> Array:
    """Fresh memory, which is aligned for the kernels if it holds float32."""
    return empty(*shape) if dtype == "<f4" else np.empty(shape, dtype)


class Recycler:
    """For one thread, though its arrays may end on any."""

    def __init__(self) -> None:
        self._free: list[Array] = []
        self._returned: deque[Array] = deque(maxlen=MAX_FREE)

    def allocate(self, shape: Sequence[int], dtype: Any) -> Array:
        """Its memory is used again once no view of it is left."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < MIN_BYTES:
            return allocate(shape, dtype)
        piece = self._piece(size + ALIGNMENT_BYTES)
        start = -piece.ctypes.data % ALIGNMENT_BYTES
        # NumPy follows no buffer to its owner, so every view refers to this array and not to the piece.
        whole = np.frombuffer(piece[start : start + size].data, np.uint8)
        weakref.finalize(whole, self._returned.append, piece)
        return whole.view(dtype).reshape(shape)

    def stock_up(self, sizes: Iterable[int]) -> None:
        """Fault in the memory for arrays of so many bytes. This may be called on another thread."""
        for size in sizes:
            if size >= MIN_BYTES:
                piece = np.empty(round(GROWTH_FACTOR * size), np.uint8)
                piece[:size] = 0
                self._returned.append(piece)

    def _piece(self, size: int) -> Array:
        while self._returned:
            self._free = [*self._free, self._returned.popleft()][-MAX_FREE:]
        fitting = [(len(piece), index) for index, piece in enumerate(self._free) if size <= len(piece) <= 3 * size]
        if not fitting:
            return np.empty(round(GROWTH_FACTOR * size), np.uint8)
        _, smallest = min(fitting)
        return self._free.pop(smallest)
