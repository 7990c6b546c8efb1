"""Puts large arrays into the memory of earlier ones.

A whole probe's bank has over 100 MB, and so have a block's spikes. Faulting that in afresh, and giving it back, takes
the system five times as long as a copy does, in steps of milliseconds during which no label gets that core.
"""

import math
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import Lock
from typing import Any

import numpy as np

from .simd import LANES, Array, zeros

#: The allocator reuses smaller pieces by itself.
MIN_BYTES = 1 << 22
#: This many free pieces are kept, which is a few banks' worth.
MAX_FREE = 12
#: A piece is larger than needed by this factor, for a later bank with more units. That costs nothing until it is used.
GROWTH_FACTOR = 1.5
ALIGNMENT_BYTES = 4 * LANES


def allocate(shape: Sequence[int], dtype: Any) -> Array:
    """Fresh memory, which is aligned for the kernels if it holds float32."""
    return zeros(*shape, make=np.empty) if dtype == "<f4" else np.empty(shape, dtype)


def _give_back(returned: "weakref.ref[deque[Array]]", piece: Array) -> None:
    """The reference is weak, so that an array which outlives its recycler keeps no other piece alive."""
    pieces = returned()
    if pieces is not None:
        pieces.append(piece)


class Recycler:
    """Its arrays may be made, and may end, on any thread."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._free: list[Array] = []
        self._returned: deque[Array] = deque(maxlen=MAX_FREE)

    def allocate(self, shape: Sequence[int], dtype: Any) -> Array:
        """Its memory is used again once no view of it is left."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < MIN_BYTES:
            return allocate(shape, dtype)
        with self._lock:
            piece = self._piece(size + ALIGNMENT_BYTES)
        start = -piece.ctypes.data % ALIGNMENT_BYTES
        # NumPy follows no buffer to its owner, so every view refers to this array and not to the piece.
        whole = np.frombuffer(piece[start : start + size].data, np.uint8)
        weakref.finalize(whole, _give_back, weakref.ref(self._returned), piece)
        return whole.view(dtype).reshape(shape)

    def stock_up(self, sizes: Iterable[int]) -> None:
        """Fault in the memory for arrays of so many bytes."""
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


#: One for each ``recycling`` that is under way.
_recyclers: list[Recycler] = []


@contextmanager
def recycling() -> Iterator[None]:
    """Meanwhile, ``recycled`` uses memory again, on every thread. Afterwards that memory goes back to the system."""
    recycler = Recycler()
    _recyclers.append(recycler)
    try:
        yield
    finally:
        _recyclers.remove(recycler)


def recycled(*shape: int) -> Array:
    """Room for float32 values, which is not zeroed. It is used again once no view of it is left."""
    for recycler in _recyclers:
        return recycler.allocate(shape, "<f4")
    return allocate(shape, "<f4")
