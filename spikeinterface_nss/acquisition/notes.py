"""What a live run keeps beside its spikes, in a form that costs no more to save as the run grows."""

from collections import deque
from typing import Any

import numpy as np

from .._kernels import Array
from ..engine.model import Model
from ..storage.result import EVENT, gap_dtype

MAX_POINTS = 2000  # of the motion; beyond that, it is thinned
MAX_NOTES = 20_000  # events, and gaps, that are kept with the result


class Notes:
    """The sorting thread appends rows to the three queues, and one other thread at a time calls ``tables``."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.events, self.gaps, self.motion = (deque[Any]() for _ in range(3))
        self._events = b""
        self._gaps = b""
        self._points = list[bytes]()

    def tables(self, units: Array) -> tuple[Array, Array, Array]:
        """The events, gaps and motion so far."""
        self._events = _extended(self._events, self.events, EVENT)
        self._gaps = _extended(self._gaps, self.gaps, gap_dtype(units))
        self._points += [self.model.motion([point]).tobytes() for point in _taken(self.motion)]
        self._points = self._points[::2] if len(self._points) > MAX_POINTS else self._points
        motion = np.frombuffer(b"".join(self._points), self.model.motion([]).dtype)
        return np.frombuffer(self._events, EVENT), np.frombuffer(self._gaps, gap_dtype(units)), motion


def _taken(queue: deque[Any]) -> list[Any]:
    return [queue.popleft() for _ in range(len(queue))]


def _extended(table: bytes, queue: deque[Any], dtype: np.dtype) -> bytes:
    return (table + np.array(_taken(queue), dtype).tobytes())[-MAX_NOTES * dtype.itemsize :]
